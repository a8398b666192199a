"""Designs from pilots, through a link that shares no code with ``Sounder``."""

import math
from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.models.pilot_model import with_pilots
from irstorch.pilots.link.history import ProbeHistory
from tests.helpers import SMALL, build, close, rate, sample, scaled

NAMES = ("beam_sweep", "bayesian_pursuit", "active")


class Bench:
    """The listed members, and no others."""

    __slots__ = ("device", "dtype", "feedback", "measure", "samples", "slots", "symbols", "system", "ti")

    def __init__(self, channel, system, slots, symbols=64, factor=1.0):
        self.system, self.samples, self.slots, self.symbols = system, channel.samples, slots, symbols
        self.device, self.dtype, self.ti = torch.device("cpu"), torch.float32, getattr(channel, "ti", None)
        self.ti = self.ti if isinstance(channel, it.Channel) else None
        (tr, ti, ir), left = channel.dense(system) if self.ti else channel, iter(range(slots))

        def measure(irs, precoder, combiner):
            next(left)
            received = tr @ precoder[:, None] + ir @ (irs[:, None, :, None] * (ti @ precoder[:, None]))
            snr = 10 ** ((system.power_dbm - system.noise_dbm) / 10) / system.subcarriers / precoder.shape[2]
            return (
                factor
                * combiner.mH[:, None]
                @ (snr**0.5 * received + torch.randn_like(received) / symbols**0.5)
            )

        self.measure = measure


def impaired(link, feedback="coherent", drift_deg=0, know_ti=True):
    exact, phase = link.measure, torch.zeros(link.samples, 1, 1, 1)

    def measure(*probe):
        phase.add_(torch.randn_like(phase) * math.radians(1e3 if feedback == "incoherent" else drift_deg))
        received = exact(*probe) * torch.exp(1j * phase)
        return received.abs() ** 2 if feedback == "power" else received

    link.measure, link.feedback, link.ti = measure, feedback, link.ti if know_ti else None
    return link


def achieved(model, channel, system, slots, symbols=64, **faults):
    link = Bench(channel, system, slots, symbols)
    with torch.no_grad():
        design = model.acquire(impaired(link, **faults) if faults else link)
    it.check_design(design, system)
    return it.spectral_efficiency(design, channel, system)


@pytest.mark.parametrize("setting", ["munich", "paper"])
@pytest.mark.slow
def test_active_sensing_reaches_its_share_and_beats_both_baselines(setting):
    if setting == "munich":
        source, name = (
            it.StoredChannels(it.load_channels(it.munich_site_path()), block_direct=True),
            "active-munich",
        )
        system, shares = it.System(power_dbm=30), {8: 0.7, 16: 0.85}
    else:
        source, name, system, shares = (
            it.SyntheticChannels(seed=3),
            "active",
            it.System(),
            {16: 0.6, 32: 0.68},
        )
    channel = source.draw("test", torch.arange(128))[0]
    perfect, means = rate(it.Converged(20, 4), channel, system).mean(), []
    for slots, share in shares.items():
        models = it.pretrained(name), it.BayesianPursuit(), it.BeamSweep()
        active, *baselines = (achieved(model, channel, system, slots).mean() for model in models)
        assert active > max(share * perfect, *baselines, *means)
        means.append(active)


@pytest.mark.parametrize(("slots", "published_db"), [(3, 32.96), (5, 34.60), (9, 35.03)])
@pytest.mark.slow
def test_the_published_setting(slots, published_db):
    system = it.System((1, 1), (1, 1), (8, 8), 1, 1, 1, power_dbm=0, noise_dbm=0)
    channel = it.TwoHop().sample(2500, system, torch.Generator().manual_seed(0))
    gain = achieved(it.pretrained("active-two-hop"), channel, system, slots, 1).exp2().mean() - 1
    perfect = (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1).square().mean()
    assert 35.65 + 10 * (gain / perfect).log10() > published_db - 0.3  # 0.1 dB is for the sample's size


@pytest.mark.parametrize("name", NAMES)
def test_a_long_budget_finds_a_single_strong_path(name):
    system = it.System(tx=(4, 2), rx=(2, 2), irs=(6, 4), power_dbm=70)
    channel = it.SyntheticChannels(it.SalehValenzuela(paths=1), block_direct=True).draw(
        "test", torch.arange(24)
    )[0]
    model = it.ActiveSensing() if name == "active" else build(name)
    assert achieved(model, channel, system, 40).mean() > 0.95 * rate(it.Expert(), channel, system).mean()


@pytest.mark.parametrize("name", [*NAMES, "active_two_hop", "greedy", "site_codebook"])
def test_any_budget_gives_a_valid_design_or_a_clear_error(name):
    model = it.pretrained(name) if name == "active_two_hop" else build(name)
    channel, system = sample(dtype=torch.float32), replace(SMALL, subcarriers=2, irs_bits=1, analog_bits=2)
    for slots in (1, 2, 11):
        assert (achieved(model, channel.dense(system), system, slots) > 0).all()
    with pytest.raises(ValueError, match="slots must be"):
        model.acquire(Bench(channel, system, 0))
    with pytest.raises(ValueError, match="NaN or an infinity in slot 1"):
        model.acquire(Bench(channel, system, 4, factor=torch.nan))


def test_pilots_pass_through_the_true_channel_and_take_their_share():
    models = {"bayesian_pursuit": it.BayesianPursuit(slots=4, symbols=50).with_pilots(know_ti=False)}
    exact, blurred = (
        compare(models, it.SyntheticChannels(angle_error_deg=error), SMALL, 6, coherence_symbols=1000).rows()[
            0
        ]
        for error in (0, 20)
    )
    assert exact["rate"] == blurred["rate"]
    close(exact["net_rate"], 0.8 * exact["rate"])


def test_a_short_training_learns_a_site():
    source = it.StoredChannels(it.load_channels(it.munich_site_path()), block_direct=True)
    system, model = it.System(irs=(8, 8), rx=(2, 2), power_dbm=45), it.ActiveSensing(slots=4)
    test = source.draw("test", torch.arange(128))[0]
    before, optimizer = rate(model, test, system).mean(), torch.optim.Adam(model.parameters(), 0.1)
    for index in torch.arange(20 * 32).split(32):
        optimizer.zero_grad()
        model.training_loss(source.draw("train", index)[0], system).backward()
        optimizer.step()
    assert rate(model, test, system).mean() > 1.3 * before


def test_the_last_slot_finds_streams_that_the_estimated_paths_miss():
    channel, system = it.load_channels(it.munich_path()).take(slice(0, None, 10)), it.System(power_dbm=40)
    without, confirmed = (achieved(it.ActiveSensing(), channel, system, slots).mean() for slots in (9, 10))
    assert confirmed > 1.1 * without


@pytest.mark.parametrize(
    ("name", "irs", "reason"),
    [
        ("active_two_hop", (4, 5), "made for 8 x 8"),
        ("active_two_hop", (8, 8), r"an SNR of 2\d\d dB"),
    ],
)
def test_weights_for_another_kind_of_link_get_a_warning(name, irs, reason):
    system = replace(SMALL, irs=irs)
    with pytest.warns(it.IrstorchWarning, match=reason):
        it.pretrained(name)(sample().dense(system), system)


@pytest.mark.parametrize("power_dbm", [80, 100])
def test_the_same_probes_give_the_same_design_in_either_precision(power_dbm, monkeypatch):
    """At such an SNR each adaptive probe magnifies rounding some tenfold, so the two search differently."""
    system, model, sent, probe = (
        it.System(power_dbm=power_dbm),
        with_pilots(build("active"), slots=8),
        [],
        ProbeHistory.probe,
    )
    monkeypatch.setattr(
        ProbeHistory, "probe", lambda self, *phases: probe(self, *sent.append(phases) or phases)
    )
    exact = rate(model, sample(), system)
    monkeypatch.setattr(
        ProbeHistory, "probe", lambda self, *_: probe(self, *(x.float() for x in sent.pop(0)))
    )
    close(rate(model, sample(dtype=torch.float32), system), exact, 1e-2)


@pytest.mark.parametrize(
    ("name", "budgets"),
    [("beam_sweep", (3, 4, 5, 8, 15, 16, 17, 63, 64)), ("bayesian_pursuit", (9, 10, 32, 40, 41, 47, 48))],
)
@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.slow
def test_more_slots_never_cost_much(name, budgets, blocked):
    source = it.StoredChannels(it.load_channels(it.munich_site_path()), block_direct=blocked)
    channel, system = source.draw("validation", torch.arange(96))[0], it.System(power_dbm=30 + 10 * blocked)
    means = torch.stack([rate(with_pilots(build(name), slots=n), channel, system).mean() for n in budgets])
    assert (means > 0.92 * means.cummax(0).values).all()


def test_a_single_rx_chain_is_steered_too():
    system = it.System(tx=(4, 2), irs=(4, 4), rx_chains=1, streams=1, power_dbm=85)
    channel = scaled(sample(32, dtype=torch.float32, paths=1), tr=0)
    lost = rate(it.Expert(), channel, system) - achieved(it.BeamSweep(), channel, system, 32)
    assert lost.median() < 1  # a beam that hears all directions would lose log2(16) = 4


@pytest.mark.parametrize(("kind", "share"), [(it.BeamSweep, 1.0), (it.BayesianPursuit, 0.95)])
def test_rounding_errors_do_not_steer_the_beams_at_a_high_snr(kind, share):
    model, system = kind(slots=5), it.System(power_dbm=100)
    with it.backend("torch"):
        single, double = (rate(model, sample(128, dtype=x), system) for x in (torch.float32, torch.float64))
    assert (single / double - 1).abs().quantile(share) < 2e-3
