"""The analog architectures, through everything that makes or checks beams."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import irstorch as it
from benchmarks.hybrid import SUB_CONNECTED, multistart_adam
from irstorch import layers, stages
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.objectives import EnergyEfficiency
from tests.helpers import DATA, SMALL, build, close, close_as_vector, radiated, rate, sample


@dataclass
class Overlapped(it.Analog):
    extra: int = 1

    def connections(self, antennas, chains):
        size = antennas // chains
        return (torch.arange(antennas)[:, None] - size * torch.arange(chains)) % antennas < size + self.extra


class Switched(it.Analog):
    """Each antenna joins the chain that wants it most."""

    def project(self, beams, chains, bits):
        chosen = beams.abs().argmax(-1, keepdim=True) == torch.arange(beams.shape[-1])
        return chosen * (1j * stages.quantize(stages.phases_of(beams), bits)).exp() / beams.shape[-2] ** 0.5

    def phase_shifters(self, antennas, chains):
        return antennas


def with_ends(tx, rx=None, system=SMALL, **changes):
    return replace(system, tx_analog=tx, rx_analog=rx or tx, **changes)


SUB = with_ends("sub_connected")
SYSTEMS = {
    "sub_connected": SUB,
    "few_bit_ofdm": replace(SUB, subcarriers=3, analog_bits=2, irs_bits=2),
    "digital": with_ends("digital", analog_bits=1),
    "mixed": with_ends("sub_connected", "digital", analog_bits=3),
    "overlapped": with_ends(Overlapped(), "fully_connected"),
    "switched": with_ends("fully_connected", Switched()),
}


SEARCHES = (
    "sample_average",
    "residual",
    "unfolded",
    "converged",
    "general",
    "zero_forcing",
    "wmmse",
    "multiuser",
    "ls",
    "lmmse",
)


def has_blocks(beams):
    antennas, chains = beams.shape[-2:]
    expected = np.kron(np.eye(chains), np.ones((antennas // chains, 1))) * math.sqrt(chains / antennas)
    return np.allclose(beams.detach().abs(), expected, atol=1e-6)


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::irstorch.IrstorchWarning")
def test_every_model_keeps_to_the_architecture(name, kind):
    system, channel = SYSTEMS[kind], sample(3, dtype=torch.float32)
    if kind == "switched" and name in SEARCHES:
        with pytest.raises(ValueError, match="Switched overrides project"):
            build(name)(channel, system)
        return
    with torch.inference_mode():
        design = build(name)(channel, system)
    it.check_design(design, system)
    close(radiated(design).sum(1), torch.full((3,), 10**4.5), 1e-4)
    if system.tx_analog == "sub_connected":
        assert has_blocks(design.analog_precoder)
    rates = it.spectral_efficiency(design, channel, system)
    assert (rates > 0).all()
    assert (rates <= it.digital_rate(design.irs, channel, system) * (1 + 1e-4)).all()


@pytest.mark.parametrize("kind", ["sub_connected", "few_bit_ofdm", "digital", "overlapped"])
@pytest.mark.parametrize("name", [name for name in MODELS if ENTRIES[name].groups])
@pytest.mark.filterwarnings("ignore::irstorch.IrstorchWarning")
@pytest.mark.slow
def test_groups_keep_to_the_architecture(name, kind):
    system, group = SYSTEMS[kind], it.group_users(sample(4, dtype=torch.float32), 2)
    design = build(name)(group, system)
    it.check_design(design, system)
    assert (it.spectral_efficiency(design, group, system) > 0).all()


@pytest.mark.parametrize("name", ["expert", "subspace", "residual", "unfolded", "converged", "general"])
@pytest.mark.parametrize("subcarriers", [1, 3])
def test_digital_ends_reach_the_fully_digital_rate(name, subcarriers):
    system, channel = replace(SYSTEMS["digital"], subcarriers=subcarriers), sample()
    assert (system.tx_chains, system.rx_chains) == (12, 6)
    design = build(name)(channel, system)
    close(it.spectral_efficiency(design, channel, system), it.digital_rate(design.irs, channel, system), 1e-5)


def test_a_design_is_feasible_only_on_its_own_architecture():
    channel = sample()
    full, blocks = (it.Subspace()(channel, system) for system in (SMALL, SUB))
    with pytest.raises(ValueError, match=r"analog precoder modulus.*SubConnected"):
        it.check_design(full, SUB)
    with pytest.raises(ValueError, match="analog precoder modulus"):
        it.check_design(blocks, SMALL)
    with pytest.raises(ValueError, match="analog combiner modulus"):
        it.check_design(blocks._replace(analog_combiner=blocks.analog_combiner.flip(2)), SUB)
    with pytest.raises(ValueError, match="phase grid"):
        it.check_design(blocks, replace(SUB, analog_bits=2))
    system = SYSTEMS["digital"]
    free = it.Subspace()(channel, system)
    it.check_design(free._replace(analog_combiner=torch.randn_like(free.analog_combiner)), system)
    with pytest.raises(ValueError, match="transmit power"):
        it.check_design(free._replace(analog_precoder=1.1 * free.analog_precoder), system)


class Unsteady(it.Analog):
    def project(self, beams, chains, bits):
        return beams / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"tx_analog": "sub_connected", "tx_chains": 5},
            "tx_analog=SubConnected: 12 antennas do not divide among 5",
        ),
        ({"rx_analog": "partial"}, "rx_analog.*fully_connected, sub_connected, digital"),
        ({"rx_analog": Overlapped}, "an instance of irstorch.Analog"),
        ({"tx_analog": Overlapped(-3)}, "an RF chain has no antenna"),
        ({"tx_analog": Unsteady()}, "must leave its own result unchanged"),
    ],
)
def test_an_architecture_that_does_not_fit_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(SMALL, **changes)


def test_the_heads_find_their_end_or_ask_for_it():
    outputs = torch.randn(2, 6, 3, dtype=torch.cfloat, requires_grad=True)
    beams = layers.beam_head(outputs, with_ends("digital", "sub_connected"))
    assert has_blocks(beams)
    beams.real.sum().backward()
    assert torch.equal(outputs.grad != 0, beams != 0)
    alike = replace(with_ends("fully_connected", "sub_connected"), tx=(2, 3))
    with pytest.raises(ValueError, match='end="tx"'):
        stages.beams_from_phases(outputs.real, alike)
    assert has_blocks(stages.beams_from_phases(outputs.real, alike, "rx"))


@pytest.mark.parametrize("kind", ["sub_connected", "digital"])
def test_a_digital_form_of_a_feasible_design_is_recovered(kind):
    system, channel = replace(SYSTEMS[kind], streams=1), sample()
    design = it.Subspace()(channel, system)
    precoder, combiner = (design[n][:, None] @ design[n + 1] for n in (1, 3))
    again = stages.design_from_digital(design.irs, precoder, system, combiner)
    it.check_design(again, system)
    close_as_vector(again.analog_precoder[:, None] @ again.baseband_precoder, precoder, 1e-3)


def test_a_pilot_may_join_subarrays_or_leave_them_idle():
    link, irs = it.Sounder(sample(1), SUB, 4), torch.ones(1, 20, dtype=torch.cdouble)
    blocks, combiner = (stages.beams_from_phases(torch.zeros(1, *x), SUB) for x in ((12, 4), (6, 3)))
    link.measure(irs, blocks.sum(2, keepdim=True) / 2, combiner)
    link.measure(irs, blocks[..., :3], combiner)
    with pytest.raises(ValueError, match=r"cannot take this probe.*SubConnected"):
        link.measure(irs, torch.ones(1, 12, 2) / 12**0.5, combiner)


def test_a_digital_pilot_keeps_only_to_the_power():
    link, irs = it.Sounder(sample(1), SYSTEMS["digital"], 4), torch.ones(1, 20, dtype=torch.cdouble)
    precoder, combiner = (
        torch.randn(1, 12, 2, dtype=torch.cdouble),
        5 * torch.randn(1, 6, 6, dtype=torch.cdouble),
    )
    link.measure(irs, precoder * 2**0.5 / precoder.norm(), combiner)
    with pytest.raises(ValueError, match="power budget"):
        link.measure(irs, precoder * 1.5 / precoder.norm(), combiner)
    with pytest.raises(ValueError, match="power budget"):
        link.measure(irs, precoder / precoder.norm(), combiner, "uplink")


@pytest.mark.parametrize("kind", ["sub_connected", "mixed", "overlapped"])
def test_least_squares_recovers_the_channel_through_subarrays(kind):
    system, channel = replace(SYSTEMS[kind], irs=(2, 2), power_dbm=200), sample(2)
    estimate = it.LeastSquares(5 * 6).estimate(it.Sounder(channel, system, 5 * 6))
    close_as_vector(estimate.tr.squeeze(), channel.dense(system).tr.squeeze(), 1e-4)


@pytest.mark.parametrize("kind", ["sub_connected", "digital"])
def test_a_pilot_network_trains_on_the_architecture(kind):
    system, channel = SYSTEMS[kind], sample(4, dtype=torch.float32)
    model = it.PilotNetwork(system, 3, width=8, adaptive=True)
    design = model(channel, system)
    it.check_design(design, system)
    it.SpectralEfficiencyLoss()(design, channel, system).backward()
    assert model.probes.irs_phases.grad.abs().sum() > 0
    assert all(x.grad.isfinite().all() for x in model.parameters() if x.grad is not None)


def test_a_tracker_joins_the_subarrays_for_its_one_beam():
    full = it.System((4, 1), (1, 1), (4, 4), 2, 1, 1, power_dbm=100)
    channel, model = sample(), it.NeighbourSearch(training=sample(8, seed=1))
    designs = [model(channel, x) for x in (full, replace(full, tx_analog="sub_connected"))]
    assert has_blocks(designs[1].analog_precoder)
    close(*(x.analog_precoder[:, None] @ x.baseband_precoder for x in designs), 1e-5)


@pytest.mark.parametrize(
    ("kind", "watts"), [("fully_connected", 4 + 0.84), ("sub_connected", 4 + 0.24), ("digital", 9.6)]
)
def test_energy_efficiency_counts_the_chains_and_phase_shifters_of_all_ends(kind, watts):
    objective = EnergyEfficiency(0.5, circuit_w=1, element_w=0.1, chain_w=0.4, shifter_w=0.01)
    value = objective.of_rates(
        torch.tensor([[1.0, 2.0]]), torch.ones(1, 2), torch.tensor([3.0]), with_ends(kind)
    )
    close(value, [200e6 * 3 / (6 + 1 + 2 + watts)], 1e-6)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_stored_designs_keep_their_architecture(tmp_path, suffix):
    path, system = tmp_path / f"d.{suffix}", SYSTEMS["mixed"]
    it.save_designs(it.Subspace()(sample(), system), system, path)
    assert it.load_designs(path)[1] == system
    system = SYSTEMS["overlapped"]
    it.save_designs(it.Subspace()(sample(), system), system, path)
    with pytest.raises(ValueError, match=r"tx_analog Overlapped.*pass an instance"):
        it.load_designs(path)
    assert it.load_designs(path, tx_analog=Overlapped())[1] == system


def test_designs_of_version_5_keep_their_rate_and_mark_what_is_not_connected():
    path = DATA / "release_0_8" / "designs_sub_connected.npz"
    (design, system), stored = it.load_designs(path), np.load(path)
    assert system == SYSTEMS["mixed"]
    assert has_blocks(torch.from_numpy(stored["analog_precoder_code"] >= 0) / 3**0.5)
    close(
        it.spectral_efficiency(design, it.load_channels(DATA / "format_1/paths.npz"), system),
        stored["rate"],
        1e-5,
    )


@pytest.mark.parametrize("name", ["expert", "unfolded", "converged"])
def test_the_kernels_change_no_rate_on_subarrays(name):
    channel = sample(8, dtype=torch.float32)
    with it.backend("torch"):
        expected = rate(build(name), channel, SUB)
    close(rate(build(name), channel, SUB), expected, 2e-3)


@pytest.mark.parametrize("power_dbm", [40, 60])
@pytest.mark.slow
def test_the_searches_reach_a_multistart_adam_on_subarrays(power_dbm):
    channel, system = sample(16, dtype=torch.float32), replace(SUB_CONNECTED, power_dbm=power_dbm)
    best = multistart_adam(channel, system, 8, 300).mean()
    assert rate(it.Converged(), channel, system).mean() > 0.995 * best
    assert rate(it.pretrained("unfolded"), channel, system).mean() > 0.97 * best
