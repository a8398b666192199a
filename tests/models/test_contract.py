"""What every model promises."""

import math
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import irstorch as it
from irstorch.models import told_of
from irstorch.models.registry import LEARNED, MODELS, NEED_PATHS
from irstorch.physics.bound import chunking
from tests.helpers import (
    SMALL,
    build,
    close,
    radiated,
    rate,
    sample,
    scaled,
    shuffled_and_padded,
    with_gradients,
)

pytestmark = pytest.mark.parametrize("name", MODELS)
OFDM = replace(SMALL, subcarriers=3)
SYSTEMS = {
    "narrowband": SMALL,
    "ofdm": OFDM,
    "few_bit": replace(OFDM, irs_bits=1, analog_bits=3),
    "irs_bits_only": replace(SMALL, irs_bits=2),
    "one_antenna": it.System(
        tx=(1, 1), rx=(1, 1), irs=(1, 1), tx_chains=1, rx_chains=1, streams=1, power_dbm=90
    ),
    "all_chains": it.System(tx=(4, 1), rx=(2, 2), irs=(2, 9), power_dbm=80, spacing=0.3),
}


def identical_angles(channel):
    def flatten(paths):
        return it.Paths(
            paths.gain, *(torch.full_like(paths.aod_az, x) for x in (0.3, 1.1, 0.7, 2.0)), paths.delay
        )

    return it.Channel(*map(flatten, channel))


AWKWARD = {
    "no_direct_link": lambda c: scaled(c, tr=0),
    "no_direct_paths": lambda c: c._replace(tr=it.Paths(*(x[:, :0] for x in c.tr))),
    "no_reflection": lambda c: scaled(c, ti=0),
    "all_zero": lambda c: scaled(c, tr=0, ti=0, ir=0),
    "identical_angles": identical_angles,
    "one_path_each": lambda c: it.Channel(*(it.Paths(*(x[:, :1] for x in paths)) for paths in c)),
    "batch_of_one": lambda c: c.take(slice(1)),
}


def check_design(name, design, channel, system):
    count, streams = channel.samples, system.streams
    assert design.irs.shape == (count, math.prod(system.irs))
    assert design.baseband_precoder.shape == (count, system.subcarriers, system.tx_chains, streams)
    assert design.baseband_combiner.shape == (count, system.subcarriers, system.rx_chains, streams)
    assert all(part.isfinite().all() for part in design)
    it.check_design(design, system)
    assert ((design.irs.abs() - int(name != "no_irs")).abs() < 1e-5).all()
    for beams, shape in ((design.analog_precoder, system.tx), (design.analog_combiner, system.rx)):
        assert ((beams.abs() * math.prod(shape) ** 0.5 - 1).abs() < 1e-5).all()
    watts = 10 ** (torch.as_tensor(system.power_dbm).reshape(-1, 1) / 10 - 3) / system.subcarriers
    assert ((radiated(design) / watts - 1).abs() < 1e-4).all()
    hybrid, digital = (
        it.spectral_efficiency(design, channel, system),
        it.digital_rate(design.irs, channel, system),
    )
    assert (hybrid >= 0).all()
    assert (hybrid <= digital * (1 + 2e-5) + 1e-12).all()
    return hybrid


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_design_keeps_to_the_hardware(name, system, dtype):
    channel = sample(5, dtype=dtype, paths=(5, 3, 4))
    with torch.inference_mode():
        design = build(name)(channel, system)
    assert {part.dtype for part in design} == {dtype.to_complex()}
    assert (check_design(name, design, channel, system) > 0).all()
    grids = ((design.irs, system.irs_bits), *((design[i], system.analog_bits) for i in (1, 3)))
    for part, bits in grids:
        cells = part.angle() * 2 ** (bits or 0) / (2 * math.pi)
        assert bits is None or (cells - cells.round()).abs().max() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("system", [it.System(), OFDM], ids=["paper", "ofdm"])
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_awkward_channels_give_finite_rates_and_gradients(name, case, system, dtype):
    channel, leaves = with_gradients(AWKWARD[case](sample(3, dtype=dtype)))
    model = build(name)
    rates = check_design(name, model(channel, system), channel, system)
    rates.sum().backward()
    assert channel.ti.gain.grad is not None
    assert all(x.grad.isfinite().all() for x in (*leaves, *model.parameters()) if x.grad is not None)
    silent = case == "all_zero" or (name == "no_irs" and case.startswith("no_direct"))
    assert (rates == 0).all() if silent else (rates > 0).all()


@pytest.mark.parametrize("power_dbm", [-40, 0, 80, 100])
@pytest.mark.slow
def test_single_precision_holds_at_any_power(name, power_dbm):
    system, model = it.System(power_dbm=power_dbm), build(name)
    channel, leaves = with_gradients(sample(4, dtype=torch.float32))
    design = model(channel, system)
    rates = check_design(name, design, channel, system)
    rates.sum().backward()
    assert all(x.grad.isfinite().all() for x in (*leaves, *model.parameters()) if x.grad is not None)
    exact = it.spectral_efficiency(design, channel.to(torch.float64), system)
    assert ((rates / exact - 1).abs() < 1e-3).all()
    if name != "active" or power_dbm < 80:  # there its probes chase nulls; test_pilots.py replays them
        # Below an SNR of about -70 dB, the square of a gradient in single precision counts as zero.
        close(rates, rate(model, sample(4), system), 1e-2, atol=2e-9)


@pytest.mark.parametrize("paths", [1, (5, 3, 4)])
@pytest.mark.parametrize("system", [SMALL, OFDM], ids=["narrowband", "ofdm"])
@pytest.mark.slow
def test_order_and_padding_of_paths_change_nothing(name, system, paths):
    channel, model = sample(paths=paths), build(name)
    close(rate(model, shuffled_and_padded(channel), system), rate(model, channel, system), 1e-5)


@pytest.mark.slow
def test_samples_do_not_affect_each_other(name, monkeypatch):
    powers, model = torch.tensor([60.0, 70.0, 80.0]), build(name)
    channel = scaled(sample(3), **dict.fromkeys(("tr", "ti", "ir"), torch.tensor([[1], [0], [1]])))
    alone = [
        rate(model, channel.take(slice(i, i + 1)), replace(OFDM, power_dbm=float(p)))
        for i, p in enumerate(powers)
    ]
    system = replace(OFDM, power_dbm=powers)
    close(rate(model, channel, system), torch.cat(alone), 1e-6)
    monkeypatch.setattr(chunking, "_CPU_CHUNK_BYTES", 2 * chunking.working_bytes(channel, system))
    close(rate(model, channel, system), torch.cat(alone), 1e-6)


def test_state_dict_restores_the_model(name):
    model, channel = build(name), sample()
    assert bool(model.state_dict()) == bool(list(model.parameters())) == (name in LEARNED)
    copy = (
        MODELS[name](**model.arguments | ({"slots": 3} if hasattr(model, "acquire") else {}))
        if name in LEARNED
        else build(name)
    )
    copy.load_state_dict(model.state_dict())
    assert torch.equal(rate(copy, channel, SMALL), rate(model, channel, SMALL))


@pytest.mark.parametrize("system", [SMALL, SYSTEMS["few_bit"]], ids=["narrowband", "few_bit_ofdm"])
@pytest.mark.slow
def test_runs_on_the_meta_device(name, system):
    """Meta tensors hold no values, so this fails on any read-back, value-dependent branch or stray device."""
    channel = it.SalehValenzuela().sample(2, device="meta")
    short = {"mo": {}, "converged": {}, "unfolded": {"search_steps": 1}}
    model = MODELS[name](steps=1, **short[name]) if name in short else build(name)
    design = model.to("meta")(channel, replace(system, power_dbm=torch.empty(2, device="meta")))
    outputs = (
        *design,
        it.spectral_efficiency(design, channel, system),
        it.digital_rate(design.irs, channel, system),
    )
    assert all(part.is_meta and len(part) == 2 for part in outputs)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def recorded_sizes(name, channel, system):
    model = told_of(build(name), angle_error_deg=5)
    rate(model, channel, system)
    with Recorder() as recorder:
        rate(model, channel, system)
    return recorder.sizes


def test_no_irs_sized_matrix_is_formed(name):
    if name in ("bayesian_pursuit", "active", "site_codebook", "ls", "lmmse"):
        pytest.skip("it keeps a table of pairs of directions, or the whole cascade")
    assert max(recorded_sizes(name, sample(1), it.System(irs=(32, 32)))) < 32 * 32 * 64 / 2


@pytest.mark.slow
def test_there_is_no_loop_over_channels_or_subcarriers(name):
    few = recorded_sizes(name, sample(2), replace(SMALL, subcarriers=8))
    assert len(recorded_sizes(name, sample(7), replace(SMALL, subcarriers=19))) == len(few)


@pytest.mark.parametrize("system", [SMALL, SYSTEMS["few_bit"]], ids=["narrowband", "few_bit_ofdm"])
@pytest.mark.slow
def test_dense_channels_work_or_are_refused_by_name(name, system):
    dense = sample().dense(system)
    if name in NEED_PATHS:
        with pytest.raises(
            ValueError, match=f"{MODELS[name].__name__} needs path angles.*Subspace, Converged"
        ):
            build(name)(dense, system)
    else:
        assert (check_design(name, build(name)(dense, system), dense, system) > 0).all()
        nothing = it.DenseChannel(*(0 * matrix for matrix in dense))
        assert (check_design(name, build(name)(nothing, system), nothing, system) == 0).all()


def test_the_default_dtype_does_not_matter(name):
    channel, model = sample(2, dtype=torch.float32), build(name)
    expected = rate(model, channel, SMALL)
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(rate(model, channel, SMALL), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_autocast_moves_nothing(name):
    channel, model = sample(3, dtype=torch.float32), build(name)

    def design():
        return (
            model.acquire(it.Sounder(channel, SMALL, 5))
            if hasattr(model, "acquire")
            else model(channel, SMALL)
        )

    with torch.autocast("cpu"):
        low = design()
    assert all(map(torch.equal, low, design()))


@pytest.mark.parametrize("seed", range(3))
def test_idle_outputs_point_one_way_in_any_precision(name, seed):
    """One path in each link leaves fewer modes than streams, and fewer streams than RX chains."""
    if name not in ("expert", "random_irs", "no_irs", "subspace"):
        pytest.skip("it has a baseband of its own, or goes on from one of these")
    channel, system = (
        sample(40, seed, paths=1),
        replace(SMALL, rx_chains=4, streams=3, subcarriers=1 + seed % 2),
    )
    exact = rate(build(name), channel, system)
    assert ((rate(build(name), channel.to(torch.float32), system) / exact - 1).abs() < 1e-3).all()
