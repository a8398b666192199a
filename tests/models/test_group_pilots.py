"""Groups from pilots, and channel estimation."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.physics.cascade import estimation_error
from irstorch.physics.propagation.channel import map_tensors
from irstorch.pilots import linear
from tests.helpers import SMALL, build, close, rate, sample

PUBLISHED = it.System((8, 1), (1, 1), (10, 10), 8, 1, 1, power_dbm=20, noise_dbm=-85)
SITE = it.SyntheticChannels(it.RicianSite(), users=3, system=PUBLISHED)
UPLINK = {"symbols": 3, "uplink_snr_db": 115}
SERVING = ("ls", "lmmse", "active", "site_codebook")


def bench(group, system, slots, symbols, uplink_snr_db):
    """The listed members and no others, from the matrices, with no code of ``Sounder``."""
    paths = isinstance(group.links, it.Channel)
    tr, ti, ir = (
        map_tensors(group.flat().dense(system), lambda x: x.unflatten(0, (-1, group.users)))
        if paths
        else group.links
    )
    left = iter(range(slots))

    def measure(irs, precoder, combiner):
        next(left)
        total = tr + (ir * irs[:, None, None, None]) @ ti
        level = (10 ** (uplink_snr_db / 10) / system.subcarriers / combiner.shape[3]) ** 0.5
        signal = level * combiner.mH[:, :, None] @ total
        return (signal + torch.randn_like(signal) / symbols**0.5) @ precoder[:, None, None]

    sizes = {"samples": group.samples, "users": group.users, "slots": slots, "symbols": symbols}
    return SimpleNamespace(
        **sizes, system=system, device=tr.device, dtype=tr.real.dtype, weights=group.weights, measure=measure,
        uplink_snr_db=uplink_snr_db, ti=group.user(0).ti if paths else None,
    )  # fmt: skip


def achieved(model, group, system, *link):
    with torch.no_grad():
        design = model.acquire(bench(group, system, *link))
    it.check_design(design, system)
    return it.spectral_efficiency(design, group, system)


def test_the_uplink_follows_its_equation():
    group, system = it.group_users(sample(400), 2), replace(SMALL, subcarriers=2, analog_bits=2)
    design = it.RandomIRS()(group, system)
    probe = design.irs, design.analog_precoder[..., :3], design.analog_combiner[..., :2]
    exact = bench(group, system, 1, 1e30, 180).measure(*probe)
    for channel in (group, it.group_users(group.flat().dense(system), 2)):
        noise = it.Sounder(channel, system, 1, 5, uplink_snr_db=180).measure(*probe) - exact
        assert exact.abs().mean() > 10 * noise.abs().mean()
        assert abs(noise.abs().square().mean() * 5 - 1) < 0.06
    with pytest.raises(ValueError, match="2 users with 2 beams each need 4 symbols"):
        it.Sounder(group, system, 1, 3).measure(*probe)


def test_the_published_channels_have_their_powers():
    tr, ti, ir = SITE.draw("test", torch.arange(2000))[0].links
    x, y = torch.meshgrid(torch.linspace(5, 35, 200), torch.linspace(-35, 35, 200), indexing="ij")
    near, far = (x**2 + y**2 + 400).sqrt(), ((x - 100) ** 2 + (y + 100) ** 2 + 400).sqrt()
    expected = 10**-3.26 * (far**-3.67).mean(), 1e-3 * 20_000**-1.1, 1e-3 * (near**-2.2).mean()
    for link, power in zip((tr, ti, ir), expected, strict=True):
        close(link.abs().square().mean(), power, 0.03)


@cache
def published_groups():
    group = SITE.draw("test", torch.arange(32))[0]
    return group, rate(it.Converged(20, 4), group, PUBLISHED).mean()


@pytest.mark.parametrize(("slots", "target"), [(3, 4.6), (5, 5.15), (10, 5.35)])
def test_the_learned_design_passes_the_published_one(slots, target):
    group, perfect = published_groups()
    mean = achieved(it.pretrained("active_rician_site"), group, PUBLISHED, slots, 3, 115).mean()
    assert mean / perfect > target / 5.63  # the share of perfect CSI, which a small sample keeps


def test_a_long_budget_does_not_take_the_direct_link_for_the_surface():
    group = published_groups()[0]
    assert (
        not it.pretrained("active_rician_site")
        .uplink_history(bench(group, PUBLISHED, 40, 3, 115))
        .other_site.any()
    )


def test_lmmse_reaches_the_published_rate():
    model = it.LMMSE(10).with_pilots(**UPLINK)
    assert compare({"lmmse": model}, SITE, PUBLISHED, 32).rates["lmmse"].mean() > 0.95 * 3.698


def test_training_learns_a_site_from_matrices_whose_phase_counts_from_the_middle():
    def centred(split, index):
        group = SITE.draw(split, index)[0]
        ir = group.links.ir.unflatten(-1, (10, 10))
        steps = (ir[..., 1:, :] * ir[..., :-1, :].conj(), ir[..., 1:] * ir[..., :-1].conj())
        turn = sum(step.sum((-1, -2)).angle() for step in steps)[..., None]
        return group._replace(links=group.links._replace(ir=group.links.ir * torch.exp(-4.5j * turn)))

    model, test = it.ActiveSensing(), centred("test", torch.arange(24))
    before, optimizer = (
        achieved(model, test, PUBLISHED, 4, 3, 115).mean(),
        torch.optim.Adam(model.parameters(), 0.1),
    )
    for index in torch.arange(20 * 32).split(32):
        optimizer.zero_grad()
        model.training_loss(centred("train", index), PUBLISHED).backward()
        optimizer.step()
    assert model.gains.sums.norm(dim=2).argmax() == 4
    assert achieved(model, test, PUBLISHED, 4, 3, 115).mean() > 1.3 * before


def gaussian(count, system):
    """Independent entries of power one in the direct link, and of power 1/4 in each cascade."""
    tr, ti = (
        torch.randn(count, 1, rows, system.tx_elements, dtype=torch.cdouble)
        for rows in (1, system.irs_elements)
    )
    return it.DenseChannel(tr, ti, torch.full_like(ti[..., :1].mT, 0.5))


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("chains", [4, 2])
def test_both_estimators_have_their_closed_form_errors(grouped, chains):
    """Orthogonal probes show an unknown of power p in noise of power n. LMMSE leaves pn / (p + n)."""
    system = it.System((4, 1), (1, 1), (3, 2), chains, 1, 1, power_dbm=-10, noise_dbm=0)
    channel, each = gaussian(1500, system), 9
    channel = (
        it.MultiUserChannel(map_tensors(channel, lambda x: x.unflatten(0, (-1, 2))), torch.ones(750, 2))
        if grouped
        else channel
    )
    noise = 10 / (2 * each) * (1 if grouped else chains)
    expected = {
        it.LeastSquares(): 7 * noise,
        it.LMMSE(training=gaussian(20_000, system)): noise / (1 + noise) + 6 * noise / (1 + 4 * noise),
    }
    for model, error in expected.items():
        estimate = model.estimate(it.Sounder(channel, system, each * 4 // chains, 2))
        close(estimation_error(estimate, channel, system)[0].sum() / (1500 * 4), error, 0.03)


def test_with_too_few_slots_least_squares_has_the_least_norm_and_says_so():
    system = it.System((2, 1), (1, 1), (3, 2), 2, 1, 1, power_dbm=200, noise_dbm=0)
    channel, sent = gaussian(3, system), []
    link = it.Sounder(channel, system, 4)
    measure = link.measure
    link.measure = lambda irs, *beams: sent.append(irs[0]) or measure(irs, *beams)
    with pytest.warns(it.IrstorchWarning, match="8 measurements of 14 unknowns.*least-norm"):
        estimate = it.LeastSquares().estimate(link)
    patterns = torch.nn.functional.pad(torch.stack(sent), (1, 0), value=1)
    found, true = (torch.cat([own.tr, own.ir.mT * own.ti], 2) for own in (estimate, channel))
    close(found, patterns.mH @ torch.linalg.solve(patterns @ patterns.mH, patterns @ true), 1e-6)


@pytest.mark.parametrize("bits", [None, 1, 2])
def test_enough_slots_recover_a_mimo_channel_through_hybrid_hardware(bits):
    system = it.System((3, 2), (3, 1), (2, 2), 4, 2, 1, 2, power_dbm=220, irs_bits=bits, analog_bits=bits)
    for channel in (sample(), it.group_users(sample(), 2)):
        error, energy = estimation_error(
            it.LeastSquares().estimate(it.Sounder(channel, system, 48)), channel, system
        )
        assert (error < 1e-4 * energy).all()


@pytest.mark.parametrize("name", SERVING)
@pytest.mark.parametrize("digital", [False, True])
def test_awkward_groups_get_a_valid_design_or_a_clear_error(name, digital):
    system = replace(SMALL, subcarriers=2, irs_bits=1, analog_bits=2, rx=(3, 1) if digital else SMALL.rx)
    group, model = it.group_users(sample(6, dtype=torch.float32), 3, [1, 2, 0.5]), build(name)
    twins = group._replace(links=map_tensors(group.links, lambda x: x[:, :1].expand_as(x)))
    mask = torch.tensor([1, 0, 1])[:, None]
    lost = group._replace(
        links=group.links._replace(
            **{
                k: getattr(group.links, k)._replace(gain=getattr(group.links, k).gain * mask)
                for k in ("tr", "ir")
            }
        )
    )
    for own, slots, symbols in ((twins, 7, 64), (lost, 2, 4)):
        assert (achieved(model, own, system, slots, symbols, 160) > 0).all()
    if name == "site_codebook":
        with pytest.raises(ValueError, match="needs two slots"):
            achieved(model, group, system, 1, 64, 160)
    else:
        assert (achieved(model, group, system, 1, 64, 160) > 0).all()
    with pytest.raises(ValueError, match="need 3 symbols"):
        achieved(model, group, system, 4, 2, 160)
    with pytest.raises(ValueError, match="coherent feedback"):
        model.with_pilots(feedback="power")(group, system)


@pytest.mark.parametrize("name", SERVING)
def test_groups_run_on_the_meta_device(name):
    group, model = it.group_users(it.SalehValenzuela().sample(4, device="meta"), 2), build(name).to("meta")
    result = (
        model.estimate(it.Sounder(group, SMALL, 2)).links.tr
        if name in ("ls", "lmmse")
        else model(group, SMALL).irs
    )
    assert result.is_meta


def test_models_for_one_user_refuse_groups():
    with pytest.raises(ValueError, match="serves one user"):
        it.BayesianPursuit()(it.group_users(sample(), 2), SMALL)
    with pytest.warns(it.IrstorchWarning, match="uplink_snr_db has no effect"):
        it.BayesianPursuit().with_pilots(uplink_snr_db=100)(sample(), SMALL)


class Scaled(it.Estimator):
    """Least squares, with a learned factor on each hop's estimate."""

    def __init__(self, train_on):
        super().__init__(7, 2, train_on, steps=3)
        self.log_factor = torch.nn.Parameter(torch.zeros(()))

    def estimate(self, link):
        links, weights = it.LeastSquares().estimate(link)
        return it.MultiUserChannel(links._replace(ti=links.ti * self.log_factor.exp()), weights)


@pytest.mark.parametrize("train_on", ["error", "rate"])
@pytest.mark.slow
def test_an_own_estimator_trains_and_joins_the_table(train_on):
    system = it.System((2, 1), (1, 1), (3, 2), 2, 1, 1, power_dbm=-3, noise_dbm=0)
    channel = gaussian(400, system)
    source = it.StoredChannels(channel._replace(ti=0.3 * channel.ti), users=2)
    model = Scaled(train_on)
    optimizer = torch.optim.Adam(model.parameters(), 0.2)
    for index in torch.arange(8 * 128).split(128):
        optimizer.zero_grad()
        model.training_loss(source.draw("train", index)[0], system).backward()
        optimizer.step()
    rows = compare(
        {"own": model, "ls": it.LeastSquares(7, 2, 3), "known": it.ZeroForcing()}, source, system
    ).rows()
    assert rows[0]["nmse_db"] < rows[1]["nmse_db"] - 1
    assert rows[0]["pilot_symbols"] == 14
    assert rows[0]["net_rate"] < rows[0]["rate"] < rows[2]["net_rate"]


@pytest.mark.parametrize("slots", [3, 12])
def test_lmmse_is_the_textbook_formula_with_few_slots_and_with_many(slots):
    patterns = torch.nn.functional.pad(torch.randn(slots, 5, dtype=torch.cdouble), (1, 0), value=1)
    root, received = (
        torch.randn(5, 5, dtype=torch.cdouble),
        torch.randn(1, 1, 1, 1, slots, dtype=torch.cdouble),
    )
    one = torch.ones(1, 1, dtype=torch.float64)
    statistics = linear.Statistics(torch.zeros(1, 6, 1, 1).cdouble(), 2 * one, 3 * one, root @ root.mH)
    covariance = torch.block_diag(2 * one + 0j, 3 * root @ root.mH)
    weights = torch.linalg.solve(
        patterns @ covariance @ patterns.mH + 0.5 * torch.eye(slots), received.flatten()
    )
    found = linear.lmmse(linear.Block(slice(1), slice(1), patterns, received, 0.5 * one[0]), statistics)
    close(found.flatten(), covariance @ patterns.mH @ weights)
