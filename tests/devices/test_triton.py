"""The Triton kernels against float64: on a GPU if there is one, and otherwise in Triton's interpreter."""

import os
import random
import subprocess
import sys
from dataclasses import replace
from functools import partial

import pytest
import torch

import irstorch as it
from irstorch.benchmark import numpy_reference
from irstorch.benchmark.counting import count, count_launches
from irstorch.benchmark.workloads import design_and_score
from irstorch.native import backends, guard
from irstorch.numerics import linalg
from irstorch.physics.propagation.channel import map_tensors
from tests.helpers import (
    ROOT,
    SMALL,
    close,
    close_as_vector,
    radiated,
    reference,
    reference_channels,
    sample,
    scaled,
    shuffled_and_padded,
)

pytest.importorskip("triton")
from irstorch.native.gpu import launches

DEVICE = torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device
EXPERT = ["steer", "baseband"]
RATE = ["combiner_basis", "effective_channel", "log_det"]
PAPER, OFDM = it.System(), replace(SMALL, subcarriers=3)


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Selects the kernels, and lists those that ran."""
    seen, describe = [], launches._launch
    with it.backend("triton"):
        guard.active("triton", DEVICE)  # the first call compares the two paths, with kernels of its own
        monkeypatch.setattr(
            launches, "_launch", lambda kernel, *rest: seen.append(kernel.__name__) or describe(kernel, *rest)
        )
        yield seen


def single(count=4, seed=0, **settings):
    return sample(count, seed, torch.float32, **settings)


def on_device(batch):
    return map_tensors(batch, lambda x: x.to(DEVICE))


def design_and_rate(channel, system):
    design = it.Expert()(on_device(channel), system)
    return map_tensors(design, torch.Tensor.cpu), rate_of(design, channel, system)


def rate_of(design, channel, system):
    return it.spectral_efficiency(on_device(design), on_device(channel), system).cpu()


def exact(channel, system, design=None):
    """PyTorch's path in float64 on the CPU, which scores on matrices."""
    with it.backend("torch"):
        channel = channel.to(torch.float64)
        return it.spectral_efficiency(design or it.Expert()(channel, system), channel.dense(system), system)


def check_expert(channel, system, tolerance=1e-4):
    design, rates = design_and_rate(channel, system)
    it.check_design(design, system)
    watts = 10 ** (torch.as_tensor(system.power_dbm).reshape(-1, 1) / 10 - 3) / system.subcarriers
    assert ((radiated(design) / watts - 1).abs() < 1e-4).all()
    close(rates, exact(channel, system), tolerance, atol=1e-12)
    close(rates, exact(channel, system, design), tolerance, atol=1e-12)
    return design, rates


def case(seed):
    """A system of odd sizes, with up to 16 paths a link, and a power for each sample."""
    chance = random.Random(seed)
    tx, rx, irs = ((chance.randint(low, 9), chance.randint(1, 10)) for low in (5, 5, 1))
    chains = [chance.randint(1, 5) for _ in range(2)]
    streams, subcarriers = chance.randint(1, min(chains)), chance.choice((1, 1, 2, 3))
    pitches = {"spacing": chance.uniform(0.3, 0.7), "irs_spacing": (chance.uniform(0.3, 0.7), 0.5)}
    count = chance.choice((1, 3, 17))
    system = it.System(tx, rx, irs, *chains, streams, subcarriers, **pitches)
    channel = scaled(single(count, seed, paths=tuple(chance.randint(1, 13) for _ in range(3))), ti=30)
    channel = shuffled_and_padded(channel, seed) if seed % 2 else channel
    return channel, replace(system, power_dbm=torch.linspace(40, 70, count))


@pytest.mark.parametrize("seed", range(10))
def test_random_sizes(seed, calls):
    channel, system = case(seed)
    design, _ = check_expert(channel, system)
    assert calls == EXPERT + RATE
    with it.backend("torch"):
        theirs = it.Expert()(channel.to(torch.float64), system)
    close(design.irs, theirs.irs, 1e-4)
    mine, theirs = (x.analog_precoder[:, None] @ x.baseband_precoder for x in (design, theirs))
    close_as_vector(mine, theirs, 1e-3)


@pytest.mark.parametrize("power_dbm", [40, 60])
def test_the_reference_rates(power_dbm):
    system, channel = it.System(power_dbm=power_dbm), reference_channels(torch.float32)
    rates = design_and_rate(channel, system)[1]
    close(rates, reference("expert", power_dbm), 5e-5)
    close(
        rates[:4], [numpy_reference.expert_rate(x, system) for x in numpy_reference.split(channel)[:4]], 5e-5
    )


@pytest.mark.parametrize("system", [PAPER, it.System(subcarriers=2, irs_pattern=1.0)], ids=["paper", "ofdm"])
def test_ray_traced_paths(system, calls):
    channel = it.load_channels(ROOT / "irstorch/data/munich.npz").take(slice(0, 400, 10))
    design, rates = design_and_rate(channel, system)
    assert calls == EXPERT + RATE
    with it.backend("torch"):
        close(rates, it.spectral_efficiency(design, channel, system), 1e-3)
    # Two rays may lie so close that only float64 counts their beams as two.
    smallest = torch.linalg.svdvals(design.analog_combiner.cdouble())[:, -1]
    is_clear = (smallest > 1e-5) | (smallest < 1e-10)
    assert is_clear.sum() >= 28
    close(rates[is_clear], exact(channel, system)[is_clear], 1e-3)


@pytest.mark.parametrize("gap", [0, 1e-4, 1e-3, 1e-2])
@pytest.mark.parametrize("power_dbm", [40, 80])
def test_nearly_equal_beams(gap, power_dbm):
    def twins(paths):
        gains, *rest = (x.repeat(1, 2) for x in paths)
        gains[:, 2:] *= 0.7j
        for angles in rest[:4]:
            angles[:, 2:] += gap
        return it.Paths(gains, *rest)

    check_expert(it.Channel(*map(twins, single(8, paths=2))), it.System(power_dbm=power_dbm), 2e-3)


@pytest.mark.parametrize("power_dbm", [-40, 80, 100, 120])
def test_any_snr(power_dbm):
    check_expert(single(16), it.System(power_dbm=power_dbm), 2e-4)


@pytest.mark.parametrize("system", [PAPER, OFDM], ids=["paper", "ofdm"])
def test_zero_links_and_too_few_paths(system):
    masks = torch.tensor([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 1], [1, 1, 1]]).T[..., None]
    channel = scaled(single(6, paths=1), **dict(zip(("tr", "ti", "ir"), masks, strict=True)))
    rates = check_expert(channel, system)[1]
    assert (rates == 0).tolist() == [True, False, False, False, True, False]
    check_expert(map_tensors(channel, lambda x: x[:, :0]), system)


@pytest.mark.slow
def test_the_largest_tiles(calls):
    system = it.System((8, 4), (5, 5), (3, 20), 16, 9, 5, power_dbm=90)
    check_expert(scaled(single(2, paths=32), ti=30), system)
    assert calls == EXPERT + RATE


@pytest.mark.parametrize("seed", range(4))
def test_the_rate_of_any_design(seed, calls):
    """Its combiner has any scale, a repeated beam and a zero output."""
    channel, system = case(seed)
    system = replace(system, rx_chains=4, tx_chains=3, streams=3)
    with it.backend("torch"):
        design = map_tensors(it.Expert()(channel, system), lambda x: torch.randn_like(x) / 4)
    design.analog_combiner[..., 3] = design.analog_combiner[..., 1]
    design.baseband_combiner[..., seed % 3] *= seed % 2
    design = design._replace(analog_combiner=design.analog_combiner * 10.0 ** (10 * seed - 20))
    close(rate_of(design, channel, system), exact(channel, system, design), 1e-4)
    assert calls == RATE


def test_views_lazy_conjugates_and_missing_delays_are_read_as_their_values():
    channel = single(5, paths=(3, 2, 4))
    design, rates = design_and_rate(channel, SMALL)

    def awkward(x):
        strided = torch.stack([x, x], -1).to(DEVICE).movedim(0, -1).contiguous().movedim(-1, 0)[..., 0]
        return strided.conj().resolve_conj().conj()

    channel = channel._replace(ti=channel.ti._replace(delay=None))
    assert torch.equal(rate_of(map_tensors(design, awkward), map_tensors(channel, awkward), SMALL), rates)


def test_a_bound_channel_holds_its_own_copy():
    channel = on_device(single(paths=(3, 2, 4)))
    bound, before = it.bind(channel, OFDM), map_tensors(channel, torch.clone)
    channel.tr.gain.zero_()
    for mine, theirs in zip(bound.channel, before, strict=True):
        assert all(map(torch.equal, mine, theirs))
    close(it.Expert().rate(bound, OFDM).cpu(), exact(before.to("cpu"), OFDM), 1e-4)


@pytest.mark.parametrize("field", ["gain", "aod_az", "delay"])
@pytest.mark.filterwarnings("ignore:All-NaN")
def test_a_sample_depends_on_no_other_even_if_that_is_not_finite(field):
    channel = single(5)
    good = design_and_rate(channel, OFDM)[1]
    getattr(channel.ir, field)[1:3, 1] = torch.tensor([torch.nan, torch.inf])
    spoiled = design_and_rate(channel, OFDM)[1]
    assert spoiled[1:3].isnan().all()
    assert torch.equal(spoiled[[0, 3, 4]], good[[0, 3, 4]])


@pytest.mark.parametrize("system", [SMALL, OFDM], ids=["narrowband", "ofdm"])
def test_the_expert_and_its_rate_take_at_most_eight_launches(system, calls, monkeypatch):
    work = partial(design_and_score, it.Expert(), on_device(single()), system)
    if DEVICE.type == "cuda":
        launched = count_launches(work, DEVICE)
    else:  # the kernels are only listed, since the interpreter has operations of its own
        monkeypatch.setattr(torch._C, "_len_torch_dispatch_stack", lambda: 0)  # or the counter turns them off
        monkeypatch.setattr(launches.expert.steer.__class__, "run", lambda *_, **__: None)
        counts = count(work)
        assert counts.host_reads == counts.host_copies == 0
        launched = counts.operations + len(calls) // 2
    assert launched == 7 + (system.subcarriers > 1)


DECLINED = {
    "rounded IRS": (replace(SMALL, irs_bits=2), 4, RATE),
    "rounded beams": (replace(SMALL, analog_bits=2), 4, RATE),
    "subarrays": (replace(SMALL, tx_analog="sub_connected"), 4, RATE),
    "a lossy surface": (replace(SMALL, surface=it.surfaces.Lossy()), 4, RATE),
    "an active surface": (replace(SMALL, surface=it.surfaces.Active(20, -90)), 4, EXPERT),
    "squint": (replace(OFDM, squint=True), 4, []),
    "many paths": (SMALL, 33, []),
}


@pytest.mark.parametrize(("system", "paths", "served"), DECLINED.values(), ids=DECLINED)
def test_pytorch_runs_what_they_decline(system, paths, served, calls):
    channel = single(3, paths=paths)
    close(design_and_rate(channel, system)[1], exact(channel, system), 1e-3)
    assert set(calls) - {"eigh"} == set(served)


def test_gradients_are_left_to_pytorch(calls):
    channel = on_device(single())
    design = it.Expert()(channel, SMALL)

    def gradients():
        irs, gain = design.irs.clone().requires_grad_(), channel.tr.gain.clone().requires_grad_()
        loss = it.spectral_efficiency(design._replace(irs=irs), channel, SMALL)
        loss = loss + it.Expert().rate(channel._replace(tr=channel.tr._replace(gain=gain)), SMALL)
        return torch.autograd.grad(loss.sum(), [irs, gain])

    mine = gradients()
    assert calls == [*EXPERT, "eigh"]
    with it.backend("torch"):
        for own, theirs in zip(mine, gradients(), strict=True):
            close_as_vector(own, theirs, 1e-3)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, pytest.param(32, marks=pytest.mark.slow)])
def test_the_eigensolver(size, calls):
    """On any scale: full rank, a range of 140 dB, rank one, equal values, and zero."""
    factors = torch.randn(6, size, size, dtype=torch.cdouble)
    factors[1] *= torch.logspace(0, -7, size)
    factors[2, :, 1:] = 0
    factors[3] = torch.linalg.qr(factors[3]).Q * (1 + (torch.arange(size) % 2))
    factors[4] = 0
    matrices = factors @ factors.mH * torch.tensor([1, 1e20, 1e-20, 1, 1, 1e-34])[:, None, None]
    values, vectors = (x.cpu() for x in linalg.eigh(matrices.to(DEVICE)))
    assert calls == ["eigh"]
    for own, basis, matrix in zip(values, vectors, matrices, strict=True):
        close_as_vector(own, torch.linalg.eigvalsh(matrix), 5e-14)
        close_as_vector((basis * own) @ basis.mH, matrix, 1e-13)
        close_as_vector(basis.mH @ basis, torch.eye(size), 1e-13)


def test_the_eigensolver_has_its_derivatives(calls):
    def projector(factor):
        values, vectors = linalg.leading_eigen(factor @ factor.mH, 1)
        return (vectors * values[..., None]) @ vectors.mH

    factor = torch.randn(1, 2, 2, dtype=torch.cdouble, device=DEVICE, requires_grad=True)
    assert torch.autograd.gradcheck(projector, factor, fast_mode=True, check_batched_grad=False)
    assert torch.autograd.gradgradcheck(projector, factor, fast_mode=True)
    assert set(calls) == {"eigh"}


@pytest.mark.parametrize("subcarriers", [1, 2])
@pytest.mark.slow
def test_the_searches_and_a_training_step_call_no_other_solver(subcarriers, monkeypatch):
    channel, system = on_device(single(2, paths=2)), replace(SMALL, subcarriers=subcarriers)
    models = it.pretrained("unfolded").to(DEVICE), it.Converged(steps=2, starts=2)

    def work():
        rates = torch.stack([model.rate(channel, system) for model in models])
        return rates, *torch.autograd.grad(rates.sum(), [*models[0].update.parameters()])

    with it.backend("torch"):
        theirs = work()
    monkeypatch.setattr(torch.linalg, "eigh", None)
    monkeypatch.setattr(torch.linalg, "eigvalsh", None)
    monkeypatch.setattr(torch.linalg, "svd", None)
    mine = work()
    close(mine[0], theirs[0], 1e-4)
    close_as_vector(*(torch.cat([x.flatten() for x in own[1:]]) for own in (mine, theirs)), 2e-2)


def wrong_rate(*arguments, honest=launches.design_rate):
    return 1.01 * honest(*arguments)


def no_compiler(*_):
    raise RuntimeError("no compiler")


@pytest.mark.parametrize(
    ("fault", "cause"), [(wrong_rate, "differ from PyTorch in the rate"), (no_compiler, "failed to build")]
)
def test_auto_falls_back_with_a_warning_and_triton_raises(fault, cause, monkeypatch):
    channel = single()
    monkeypatch.setattr(launches, "design_rate", fault)
    monkeypatch.setattr(guard._guard, "faults", {})
    with pytest.raises(ValueError, match=cause):
        design_and_rate(channel, SMALL)
    guard._guard.faults.clear()
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    with it.backend("auto"), monkeypatch.context() as patch:
        if DEVICE.type == "cpu":  # as if it were a GPU
            patch.setattr(
                backends, "is_on", lambda kernels, _: (kernels, backends._in_force()) == ("triton", "auto")
            )
        with pytest.warns(it.IrstorchWarning, match=cause):
            rates = design_and_rate(channel, SMALL)[1]
        assert cause in guard.in_use(DEVICE.type, torch.float32)
    close(rates, exact(channel, SMALL), 1e-4)


def test_asking_for_them_where_they_cannot_run_raises(monkeypatch):
    monkeypatch.setattr(backends, "is_interpreted", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="need a CUDA GPU"), it.backend("triton"):
        pass
    monkeypatch.setattr(backends, "has_triton", lambda: False)
    with pytest.raises(ValueError, match="Triton is not installed"), it.backend("triton"):
        pass


@pytest.mark.parametrize("capability", [80, 89, 90], ids=["A100", "RTX 4090", "H100"])
@pytest.mark.slow
def test_they_compile_without_spills_in_the_papers_setting(capability):
    script = (
        "from irstorch.benchmark.report import kernel_resources\n"
        f"for own in kernel_resources({capability}).values(): print(own.stack_bytes)"
    )
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    stacks = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment, text=True)
    assert stacks.split() == ["0"] * 7
