"""The expert against recorded values and against a dense NumPy reading of the paper."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch import stages
from irstorch.benchmark import numpy_reference
from irstorch.evaluation.comparison import compare
from tests.helpers import SMALL, close, rate, reference, reference_channels, sample, scaled

COLUMNS = {
    "expert": lambda c, s: rate(it.Expert(), c, s),
    "expert_digital": lambda c, s: it.digital_rate(it.Expert()(c, s).irs, c, s),
    "no_irs": lambda c, s: rate(it.NoIRS(), c, s),
    "expert_k16": lambda c, s: rate(it.Expert(), c, replace(s, subcarriers=16)),
    "expert_rf6": lambda c, s: rate(it.Expert(), c, replace(s, tx_chains=6, rx_chains=6)),
}


@pytest.mark.parametrize("power_dbm", [40, 60])
@pytest.mark.parametrize("column", COLUMNS)
def test_reference_values(column, power_dbm):
    system, expected = it.System(power_dbm=power_dbm), reference(column, power_dbm)
    assert (COLUMNS[column](reference_channels(), system) - expected).abs().max() < 1e-6
    close(COLUMNS[column](reference_channels(torch.float32), system).mean(), expected.mean(), 1e-3)


@pytest.mark.parametrize(
    ("power_dbm", "means"),
    [
        (20, (0.346, 0.033, 0.030, 0.365)),
        (30, (1.295, 0.239, 0.223, 1.354)),
        (40, (3.415, 1.181, 1.116, 3.585)),
        (50, (7.011, 3.788, 3.622, 7.874)),
        (60, (12.189, 8.604, 8.313, 15.776)),
    ],
)
@pytest.mark.slow
def test_means_over_20000_channels(power_dbm, means):
    models = {"expert": it.Expert(), "random_irs": it.RandomIRS(), "no_irs": it.NoIRS()}
    result = compare(models, it.SyntheticChannels(), it.System(power_dbm=power_dbm), 20_000)
    for rates, expected in zip((*result.rates.values(), result.digital_rates["expert"]), means, strict=True):
        # Three standard errors of the difference of two such means, and the rounding of the recorded one.
        assert abs(rates.mean() - expected) < 3 * rates.std() * math.sqrt(2 / 20_000) + 5e-4


def test_munich():
    channel, system = it.load_channels(it.munich_path()), it.System(power_dbm=30)
    for model, expected in ((it.Expert(), 12.03), (it.NoIRS(), 11.68), (it.Subspace(), 19.88)):
        close(rate(model, channel, system).mean(), expected, 2e-3)
    close(it.digital_rate(it.Expert()(channel, system).irs, channel, system).mean(), 20.56, 1e-3)


@pytest.mark.parametrize("seed", range(25))
def test_random_systems_agree_with_dense_numpy(seed):
    def draw(low, high, count=None):
        return rng.integers(low, high + 1, count).tolist()

    rng = np.random.default_rng(seed)
    tx_chains, rx_chains = draw(1, 5, 2)
    system = it.System(
        tx=draw(3, 7, 2),
        rx=draw(3, 5, 2),
        irs=draw(2, 9, 2),
        tx_chains=tx_chains,
        rx_chains=rx_chains,
        streams=draw(1, min(tx_chains, rx_chains)),
        subcarriers=(1, 2, 5, 16)[seed % 4],
        power_dbm=rng.uniform(20, 80),
        spacing=rng.uniform(0.4, 0.7),
        bandwidth_hz=rng.uniform(1e8, 4e8),
    )
    channel = sample(3, seed, paths=(draw(5, 9), *draw(1, 7, 2)))
    singles = numpy_reference.split(channel)
    for model in (it.Expert(), it.NoIRS(), it.RandomIRS(seed)):
        irs = model(channel, system).irs
        given = [None] * 3 if isinstance(model, it.Expert) else irs.numpy()
        for ours, theirs in (
            (rate(model, channel, system), numpy_reference.expert_rate),
            (it.digital_rate(irs, channel, system), numpy_reference.digital_rate),
        ):
            close(ours, [theirs(links, system, v) for links, v in zip(singles, given, strict=True)])


def test_spare_chains_stay_idle():
    channel, system = sample(paths=1), it.System(power_dbm=70)
    two_chains = replace(system, tx_chains=2, rx_chains=2, streams=2)
    expected = [numpy_reference.expert_rate(links, two_chains) for links in numpy_reference.split(channel)]
    close(rate(it.Expert(), channel, system), expected)


@pytest.mark.parametrize("power_dbm", [-40, 40, 100])
def test_paths_with_identical_angles_add_to_one_mode(power_dbm):
    channel, system = scaled(sample(), ti=0), it.System(power_dbm=power_dbm)
    channel = channel._replace(
        tr=it.Paths(channel.tr.gain, *(x[:, :1].expand(-1, 8) for x in channel.tr[1:]))
    )
    snr = channel.tr.gain.sum(1).abs() ** 2 * 64 * 16 * 10 ** ((power_dbm + 91) / 10)
    for dtype, tolerance in ((torch.float64, 1e-7), (torch.float32, 1e-4)):
        for model in (it.Expert(), it.Subspace()):
            close(rate(model, channel.to(dtype), system), snr.log1p() / math.log(2), tolerance)


def test_stages_compose_to_the_expert_and_pass_exact_gradients():
    channel = sample(2)

    def through_stages(shift, baseband=stages.water_filled_design):
        bound = it.bind(channel, SMALL)
        total = bound.reflect(
            stages.irs_from_phases(stages.phases_of(stages.align_irs(bound)) + shift, SMALL)
        )
        return it.spectral_efficiency(baseband(total, *stages.select_beams(total)), bound, SMALL)

    shift = torch.zeros(2, 20, dtype=torch.float64, requires_grad=True)
    close(through_stages(shift).detach(), rate(it.Expert(), channel, SMALL))
    assert torch.autograd.gradcheck(through_stages, shift, fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda x: through_stages(x, stages.whitened_design), shift, fast_mode=True
    )


def test_a_one_bit_irs_costs_the_expert_22_percent():
    channel = sample(4000, dtype=torch.float32)
    share = (
        rate(it.Expert(), channel, it.System(irs_bits=1)).mean()
        / rate(it.Expert(), channel, it.System()).mean()
    )
    assert 0.76 < share < 0.80


def test_random_irs_phases_are_uniform_and_follow_the_seed():
    channel, system = sample(200), it.System()
    for model in (it.RandomIRS(), it.RandomIRS(seed=1)):
        irs = model(channel, system).irs
        assert (
            max(irs.mean().abs(), irs.square().mean().abs(), (irs[1:] * irs[:-1].conj()).mean().abs()) < 0.02
        )
    assert not torch.equal(irs, it.RandomIRS(seed=2)(channel, system).irs)
