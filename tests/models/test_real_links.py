"""Pilots without a phase reference, without the TX-IRS paths, at the wrong site, and beside a static path."""

import itertools
import math
import warnings
from dataclasses import replace
from functools import cache

import pytest
import torch

import irstorch as it
from tests.helpers import SMALL, build, close, rate, sample, scaled
from tests.models.test_pilots import Bench, achieved, impaired

MUNICH = it.System(power_dbm=30)
PILOTED = ("beam_sweep", "bayesian_pursuit", "active", "greedy", "site_codebook")


@cache
def site():
    return it.StoredChannels(it.load_channels(it.munich_site_path()), block_direct=True)


@cache
def users(count=64):
    """Test users of the Munich site, and their mean rate under perfect CSI."""
    channel = site().draw("test", torch.arange(count))[0]
    return channel, rate(it.Converged(20, 4), channel, MUNICH).mean()


def share(model, slots, count=64, **faults):
    channel, perfect = users(count)
    return float(achieved(model, channel, MUNICH, slots, **faults).mean() / perfect)


def test_the_sounder_reports_each_kind_of_feedback():
    channel, system = sample(400), replace(SMALL, subcarriers=2)
    probe = it.RandomIRS()(channel, system)

    def received(**link):
        sounder = it.Sounder(channel, system, 3, **link)
        return torch.stack([sounder.measure(probe[0], probe[1], probe[3]).flatten(1) for _ in range(3)])

    exact = received()
    close(received(feedback="power"), exact.abs() ** 2)
    unknown, drifting = received(feedback="incoherent") / exact, received(drift_deg=20) / exact
    for turns in (unknown, drifting):
        assert (turns - turns[..., :1] / turns[..., :1].abs()).abs().max() < 1e-9  # one phase for a slot
    assert (unknown[1] / unknown[0]).mean().abs() < 0.15
    steps = (drifting[1:] / drifting[:-1])[..., 0].angle().rad2deg()
    assert abs(steps.std() - 20) < 2
    assert abs(steps.corrcoef()[0, 1]) < 0.15


@pytest.mark.parametrize(("slots", "target", "baseline"), [(8, 0.8, 0.35), (16, 0.9, 0.7)])
def test_site_weights_need_only_powers_and_no_ti(slots, target, baseline):
    link = {"feedback": "power", "know_ti": False}
    active, codebook = (
        share(it.pretrained(name), slots, **link) for name in ("active_munich", "site_codebook")
    )
    assert active > target
    assert active > codebook > baseline


@pytest.mark.parametrize("name", PILOTED)
@pytest.mark.parametrize("feedback", ["incoherent", "power"])
@pytest.mark.parametrize("subcarriers", [1, 3])
def test_every_model_gains_without_a_phase_reference(name, feedback, subcarriers):
    system = it.System(tx=(4, 2), rx=(2, 2), irs=(4, 4), power_dbm=90, subcarriers=subcarriers)
    channel = scaled(sample(12, dtype=torch.float32, paths=1), tr=0)
    model = {"active": it.ActiveSensing, "site_codebook": it.SiteCodebook}.get(name, lambda: build(name))()
    lost = rate(it.Expert(), channel, system) - achieved(model, channel, system, 24, feedback=feedback)
    assert lost.median() < 2  # a random surface would lose log2(16) = 4


def test_a_drifting_link_is_named_and_a_steady_one_is_not():
    model = it.pretrained("active_munich")
    with pytest.warns(it.IrstorchWarning, match="coherence"):
        assert share(model, 16, drift_deg=30) > 0.6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert share(model, 16, drift_deg=0) > 0.9


@pytest.mark.slow
def test_wrong_weights_do_no_harm():
    assert share(it.pretrained("active"), 16, 256) > share(it.ActiveSensing(), 16, 256) - 0.05
    channel, system = sample(16, dtype=torch.float32), it.System()
    close(
        rate(it.pretrained("active_munich"), channel, system), rate(it.ActiveSensing(), channel, system), 1e-2
    )


def test_a_learned_ti_that_is_wrong_gets_a_warning():
    channel = scaled(sample(16, dtype=torch.float32), tr=0)
    with pytest.warns(it.IrstorchWarning, match="not the site of these weights"):
        achieved(it.pretrained("active_munich"), channel, it.System(power_dbm=10), 8, know_ti=False)


@pytest.mark.parametrize("dense", [False, True])
def test_training_learns_the_link_from_tx_to_irs(dense):
    system, model = it.System(tx=(4, 4), irs=(8, 8), rx=(2, 2), power_dbm=50), it.SiteCodebook(slots=8)
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    for index in torch.arange(12 * 32).split(32):
        channel = site().draw("train", index)[0]
        optimizer.zero_grad()
        model.training_loss(channel.dense(system) if dense else channel, system).backward()
        optimizer.step()
    told, learned, untrained = (
        rate(own.with_pilots(slots=8, know_ti=known), users()[0], system).mean()
        for own, known in ((model, True), (model, False), (it.SiteCodebook(), False))
    )
    assert learned > max(0.93 * told, 1.3 * untrained)


def test_a_model_says_when_it_cannot_use_the_feedback():
    class Deaf(it.PilotModel):
        def acquire(self, link):
            design = it.RandomIRS()(sample(), link.system)
            link.measure(design[0], design[1], design[3])
            return design

    with pytest.warns(it.IrstorchWarning, match="Deaf never read link.feedback"):
        Deaf().with_pilots(feedback="power")(sample(), SMALL)
    channel, system = two_hop(4, (8, 8), 0)[:2]
    with pytest.warns(it.IrstorchWarning, match="need coherent feedback"):
        achieved(it.pretrained("active_two_hop"), channel, system, 3, feedback="power")


def test_a_link_whose_results_contradict_its_feedback_is_refused():
    channel = sample(dtype=torch.float32)
    link = Bench(channel, SMALL, 4)
    link.feedback = "power"
    with pytest.raises(ValueError, match="complex"):
        it.Greedy().acquire(link)
    powers = impaired(Bench(channel, SMALL, 4), "power")
    linear = powers.measure
    powers.measure = lambda *probe: 10 * linear(*probe).log10()
    with pytest.raises(ValueError, match="not in dB"):
        it.Greedy().acquire(powers)
    with pytest.raises(ValueError, match="feedback must be one of"):
        it.Sounder(channel, SMALL, feedback="rssi")


def two_hop(count, shape, static):
    """A bent wavefront with some scatter on a one-bit surface, and the best amplitude that it allows."""
    across, up = torch.cartesian_prod(*(torch.arange(float(side)) for side in shape)).T
    phases = 2 * math.pi * torch.rand(count, 4)
    wave = phases[:, :1] * across + phases[:, 1:2] * up + phases[:, 2:3] + 0.03 * (across - 7.5) ** 2
    hop = torch.exp(1j * wave) + 0.3 * torch.randn(count, len(up), dtype=torch.cfloat)
    direct = static * torch.exp(1j * phases[:, 3])
    turns = torch.exp(1j * torch.linspace(0, 2 * math.pi, 360))[:, None, None]
    best = (direct + ((hop * turns).real.sign() * hop).sum(2)).abs().amax(0)
    channel = it.DenseChannel(
        direct.view(-1, 1, 1, 1), torch.ones_like(hop)[:, None, :, None], hop[:, None, None]
    )
    return channel, it.System((1, 1), (1, 1), shape, 1, 1, 1, power_dbm=0, noise_dbm=-10, irs_bits=1), best


def lost_db(model, slots, channel, system, best, feedback="power"):
    snr = achieved(model, channel, system, slots, feedback=feedback).exp2() - 1
    return 10 * (10 * best**2 / snr).log10()


@pytest.mark.parametrize("feedback", ["power", "coherent"])
def test_sixteen_columns_beside_a_static_path_take_17_readings(feedback):
    assert lost_db(it.ActiveSensing(), 17, *two_hop(64, (16, 1), 10), feedback).mean() < 0.5


def test_a_whole_surface_beside_a_static_path_takes_far_fewer_readings_than_greedy():
    case = two_hop(8, (16, 16), 160)
    assert lost_db(it.ActiveSensing(), 32, *case).mean() < lost_db(it.Greedy(), 200, *case).mean()


@pytest.mark.parametrize(("change", "parts"), [("column", 4), ("row", 3), ("element", 12)])
def test_greedy_is_the_plain_search(change, parts):
    channel, system, _ = two_hop(1, (4, 3), 3)
    design = it.Greedy(change=change).acquire(Bench(channel, replace(system, noise_dbm=-80), 1 + parts))
    states, hop = torch.ones(4, 3), channel.ir.view(4, 3)
    places = {
        "column": range(4),
        "row": [(..., n) for n in range(3)],
        "element": itertools.product(range(4), range(3)),
    }
    for place in places[change]:
        trial = states.clone()
        trial[place] *= -1
        states = max(states, trial, key=lambda own: (channel.tr + (own * hop).sum()).abs())
    assert (design.irs.view(4, 3) - states).abs().max() < 1e-5
