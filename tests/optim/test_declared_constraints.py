"""Constraints on metrics, against a closed form, another solver and exhaustive search."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from irstorch.models.checkpoints import save_weights
from irstorch.objectives import AtLeast, AtMost, BeampatternGain, MinPower, radiated_watts
from tests.helpers import sample

LINE = it.System((8, 1), (1, 1), (2, 2), 8, 1, 1, power_dbm=10, noise_dbm=0)
GROUPS = it.System((4, 1), (1, 1), (2, 2), 4, 1, 1, power_dbm=0, noise_dbm=0)
TOWARDS = BeampatternGain(30)


def direct_only(samples=8):
    links = it.Rician(0).sample(samples, LINE, torch.Generator().manual_seed(0), dtype=torch.float64)
    return links._replace(ir=0 * links.ir)


def groups(samples=4):
    users = it.Rician(0).sample(2 * samples, GROUPS, torch.Generator().manual_seed(1), dtype=torch.float64)
    return it.group_users(users, 2, [3, 0.2])


def best_rates(channel, share):
    """Liu, Liu, Li, Masouros and Eldar's closed form. The target's phases fall by a quarter turn."""
    h = channel.tr[:, 0, 0]
    along, norm = (h @ ((-1j) ** torch.arange(8)).cdouble()).abs() / 8**0.5, h.norm(dim=1)
    bent = along * share**0.5 + ((norm**2 - along**2) * (1 - share)).sqrt()
    return (1 + 10 * norm.where(along**2 >= share * norm**2, bent).square()).log2()


def test_the_beampattern_gain_is_that_of_an_array_and_averages_one_over_a_line():
    system = it.System((4, 3), (1, 1), (2, 2), 1, 1, 1, subcarriers=2, power_dbm=75)
    channel = sample(1, paths=1)
    channel = channel._replace(ir=channel.ir._replace(gain=0 * channel.ir.gain))
    towards = BeampatternGain(-math.degrees(channel.tr.aod_az), 180 - math.degrees(channel.tr.aod_zen))
    assert towards(it.Subspace()(channel, system), channel, system).item() == pytest.approx(12, rel=1e-4)
    design = it.Subspace()(channel := direct_only(), LINE)
    gains = [BeampatternGain(math.degrees(math.asin(n / 4)))(design, channel, LINE) for n in range(-4, 4)]
    assert torch.stack(gains).mean(0).tolist() == pytest.approx([1] * 8)


@pytest.mark.parametrize("share", [0.3, 0.95])
@pytest.mark.parametrize("name", ["general", pytest.param("converged", marks=pytest.mark.slow)])
def test_a_sensing_floor_is_met_at_the_rate_of_the_closed_form(name, share):
    model = it.Converged() if name == "converged" else it.pretrained("general")
    model.constraints, channel = [AtLeast(TOWARDS, 8 * share)], direct_only()
    with torch.no_grad():
        design = model(channel, LINE)
    it.check_design(design, LINE)
    assert (TOWARDS(design, channel, LINE) > 0.999 * 8 * share).all()
    ratios = it.spectral_efficiency(design, channel, LINE) / best_rates(channel, share)
    assert ratios.tolist() == pytest.approx([1] * 8, abs=0.01)


@pytest.mark.slow
def test_a_least_rate_and_a_null_together_match_another_solver():
    channel, target = groups(), (-1j) ** np.arange(4)
    constraints = [AtLeast(it.user_rates, 2), AtMost(TOWARDS, 0.05)]
    design = it.Converged(constraints=constraints)(channel, GROUPS)
    assert (it.user_rates(design, channel, GROUPS) > 2 * 0.999).all()
    assert (TOWARDS(design, channel, GROUPS) < 0.05 * 1.001).all()

    def outcome(x, tr, ti, ir):
        precoder = (x[4:12] + 1j * x[12:]).reshape(4, 2)
        powers = abs((tr[:, 0, 0] + (ir[:, 0, 0] * np.exp(1j * x[:4])) @ ti[0, 0]) @ precoder) ** 2
        rates = np.log2(1 + powers.diagonal() / (1 + powers.sum(1) - powers.diagonal()))
        return (
            rates @ [3, 0.2],
            *(rates - 2),
            0.05 - sum(abs(target.conj() @ precoder) ** 2),
            1 - x[4:] @ x[4:],
        )

    def solved(start, links):
        rules = {"type": "ineq", "fun": lambda x: outcome(x, *links)[1:]}
        found = scipy.optimize.minimize(lambda x: -outcome(x, *links)[0], start, constraints=rules)
        return -found.fun if min(outcome(found.x, *links)[1:]) > -1e-5 else 0

    starts = np.random.default_rng(0).normal(size=(6, 20)) * np.repeat([2, 0.2], [4, 16])
    best = [max(solved(x, [link[n].numpy() for link in channel.links]) for x in starts) for n in range(4)]
    assert it.spectral_efficiency(design, channel, GROUPS).tolist() == pytest.approx(best, rel=0.01)


@pytest.mark.slow
def test_a_users_metric_on_a_one_bit_surface_matches_exhaustive_search():
    system = it.System((1, 1), (1, 1), (4, 2), 1, 1, 1, power_dbm=0, noise_dbm=0, irs_bits=1)
    channel = it.Rician(0).sample(8, system, torch.Generator().manual_seed(2), dtype=torch.float64)

    def spill(design, channel, system):
        return (design.irs * channel.ti[:, 0, :, 0]).sum(-1).abs().square()

    design = it.Converged(16, 6, constraints=[AtLeast(spill, 12)])(channel, system)
    patterns = torch.tensor(list(itertools.product([1, -1], repeat=8)), dtype=torch.cdouble)[:, None]
    gains = (channel.tr.flatten() + (patterns * channel.ir[:, 0, 0] * channel.ti[:, 0, :, 0]).sum(2)).abs()
    allowed = spill(design._replace(irs=patterns), channel, system) >= 12
    served, best = allowed.any(0), (1 + (gains * allowed).amax(0).square()).log2()
    assert torch.equal(spill(design, channel, system) >= 12, served)
    assert it.spectral_efficiency(design, channel, system)[served].mean() > 0.99 * best[served].mean()


def test_min_power_is_the_least_power_under_a_least_rate():
    channel = groups()

    def power_dbm(objective, *constraints):
        design = it.GeneralRefiner(objective=objective, constraints=constraints)(channel, GROUPS)
        assert (it.user_rates(design, channel, GROUPS) > 0.999).all()
        return 10 * radiated_watts(design).detach().log10() + 30

    exact = power_dbm(MinPower(1))
    assert torch.equal(power_dbm(MinPower(), AtLeast(it.user_rates, 1)), exact)
    torch.testing.assert_close(power_dbm(MinPower(), AtLeast(it.user_rates, (1, 1))), exact, atol=0.1, rtol=0)
    assert (power_dbm(MinPower(1), AtLeast(TOWARDS, 2)) > exact).all()
    with pytest.raises(ValueError, match="rate must be set, or constraints"):
        power_dbm(MinPower())


def test_a_bound_that_only_a_lower_power_meets():
    channel = direct_only()
    design = it.GeneralRefiner(constraints=[AtMost(radiated_watts, 1e-5)])(channel, LINE)
    assert radiated_watts(design).tolist() == pytest.approx([1e-5] * 8, rel=1e-3)


def test_a_floor_that_cannot_be_met_is_unserved_and_infeasible():
    channel = direct_only()
    floor = it.Subspace().rate(channel, LINE).quantile(0.5).item()
    reachable = (best_rates(channel, 0) > floor).numpy()
    model, source = (
        it.GeneralRefiner(constraints=[AtLeast(it.spectral_efficiency, floor)]),
        it.StoredChannels(channel),
    )
    result = compare({"own": model, "free": it.Subspace()}, source, LINE, split="all")
    own, free = result.rows()
    assert (~np.isnan(result.objectives["own"]) == reachable).all()
    assert 0 < own["unserved"] == 1 - reachable.mean()
    assert (own["feasible"], free["feasible"], free["unserved"]) == (False, True, 0)
    assert own["violation"].startswith("spectral_efficiency >= ")
    (row,) = compare({"": it.Subspace()}, source, LINE, split="all", constraints=[AtLeast(TOWARDS, 9)]).rows()
    assert (row["unserved"], row["feasible"]) == (1, False)


def test_a_swept_bound_moves_the_models_and_a_metric_is_a_column_and_an_axis():
    floor, source = [AtLeast(TOWARDS, 1)], it.StoredChannels(direct_only())
    models = {"aware": it.GeneralRefiner(constraints=floor), "subspace": it.Subspace()}
    options = {"split": "all", "constraints": floor, "metrics": {"sensing_gain": TOWARDS}}
    result = sweep(models, source, LINE, "constraints.0.bound", [6, 7], **options)
    rows = [row for row in result.rows() if row["model"] == "aware"]
    assert [row["sensing_gain"] for row in rows] == pytest.approx([6, 7], rel=2e-3)
    assert "sensing_gain" in repr(result)
    (axes,) = result.figure(x="sensing_gain").axes
    assert axes.lines[0].get_xydata().tolist() == [[row["sensing_gain"], row["rate"]] for row in rows]
    assert result.points[0].figure(y="sensing_gain").axes[0].get_ylabel() == "Sensing gain (linear)"
    with pytest.raises(ValueError, match="no column sensing;"):
        result.figure(x="sensing")


def test_a_metric_on_tracks_is_each_tracks_mean():
    source = it.SyntheticChannels(it.Rician(0), frames=3, correlation=0.5, warmup_frames=1)
    result = compare({"": it.Subspace()}, source, LINE, 4, metrics={"again": it.spectral_efficiency})
    np.testing.assert_allclose(result.metrics["again"][""], result.rates[""])


def test_the_loss_is_unchanged_where_a_constraint_is_met_and_leads_to_its_optimum():
    channel = direct_only()
    design = it.Subspace()(channel, LINE)
    losses = [
        it.SpectralEfficiencyLoss(constraints=x) for x in ([], [AtMost(TOWARDS, 8)], [AtLeast(TOWARDS, 6)])
    ]
    free, met, missed = (loss(design, channel, LINE) for loss in losses)
    assert free == met < missed
    beam = channel.tr.mH.clone().requires_grad_()
    optimizer = torch.optim.Adam([beam], 0.2)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)
    fourier = torch.fft.fft(torch.eye(8, dtype=torch.cdouble), norm="ortho").expand(8, 8, 8)
    for _ in range(500):
        baseband = 0.1 * fourier.mH[:, None] @ beam / beam.norm(dim=2, keepdim=True)
        design = design._replace(analog_precoder=fourier, baseband_precoder=baseband)
        optimizer.zero_grad()
        losses[2](design, channel, LINE).backward()
        optimizer.step()
        schedule.step()
    assert TOWARDS(design, channel, LINE).min() > 0.99 * 6
    assert it.spectral_efficiency(design, channel, LINE).mean() > 0.97 * best_rates(channel, 0.75).mean()


def test_a_checkpoint_keeps_its_constraints_and_training_has_a_gradient(tmp_path):
    constraints = (AtLeast(TOWARDS, 2), AtLeast(it.user_rates, (1, 0.5)))
    model, channel = it.GeneralRefiner(3, constraints=constraints), groups(2)
    it.SpectralEfficiencyLoss(constraints=constraints)(model(channel, GROUPS), channel, GROUPS).backward()
    assert 0 < model.control.out.weight.grad.norm() < math.inf
    save_weights(model, tmp_path / "a.ckpt")
    assert it.load_model(tmp_path / "a.ckpt").constraints == constraints
    model.constraints = [AtLeast(lambda design, channel, system: design.irs[:, 0].real, 0)]
    save_weights(model, tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=r"model\.constraints"):
        it.load_model(tmp_path / "a.ckpt")(channel, GROUPS)


@pytest.mark.parametrize(
    "surface", [it.surfaces.Lossy(), it.surfaces.BeyondDiagonal(2), it.surfaces.Active(0, -10)]
)
@pytest.mark.slow
def test_constraints_hold_on_other_surfaces_and_in_ofdm(surface):
    system = replace(GROUPS, surface=surface, subcarriers=2, analog_bits=3)
    source, floor = it.SyntheticChannels(it.Rician(0), users=2), [AtLeast(TOWARDS, 2.5)]
    (row,) = compare({"": it.GeneralRefiner(6, constraints=floor)}, source, system, 4).rows()
    assert (row["unserved"], row["feasible"]) == (0, True)


def test_bad_constraints_and_metrics_get_an_error_that_names_the_cause():
    channel = direct_only(2)

    def design_under(metric, bound=1):
        it.GeneralRefiner(1, constraints=[AtLeast(metric, bound)])(channel, LINE)

    def column(name, metric):
        compare({"": it.Subspace()}, it.StoredChannels(channel), LINE, split="all", metrics={name: metric})

    for attempt, message in (
        (lambda: AtLeast(BeampatternGain, 1), "metric must be a function"),
        (lambda: AtLeast(TOWARDS, math.nan), "bound"),
        (lambda: it.Converged(constraints=AtLeast(TOWARDS, 1)), "must be a list"),
        (lambda: design_under(lambda *x: TOWARDS(*x).detach()), "metric <lambda> has no gradient"),
        (lambda: design_under(lambda *x: TOWARDS(*x).mean()), "must return one real value a sample"),
        (lambda: design_under(lambda *x: (-TOWARDS(*x)).log()), "gives a NaN"),
        (lambda: design_under(TOWARDS, (1, 2)), "has 2 bounds, and its metric 1"),
        (lambda: column("gain", TOWARDS), "have a column gain of their own"),
        (lambda: column("phases", lambda design, *_: design.irs.angle()), "needs one value a sample"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.slow
def test_a_bound_of_zero_holds_in_any_unit(unit):
    channel = direct_only().to(torch.float32)
    floor = [AtLeast(lambda *given: unit * (TOWARDS(*given) - 6), 0)]
    models = {"aware": it.GeneralRefiner(30, constraints=floor), "subspace": it.Subspace()}
    aware, unaware = compare(models, it.StoredChannels(channel), LINE, split="all", constraints=floor).rows()
    assert (aware["unserved"], unaware["unserved"]) == (0, 1)
    assert aware["rate"] == pytest.approx(best_rates(direct_only(), 0.75).mean().item(), rel=0.01)


def test_a_metric_gets_the_channel_as_it_was_given():
    links = [link[:, 0].requires_grad_() for link in direct_only(2)]
    channel = it.CoupledChannel(*links, torch.zeros(2, 4, 4, dtype=torch.cdouble))

    def metric(design, seen, system):
        assert all(map(torch.equal, seen, channel))
        return TOWARDS(design, seen, system) + seen.ii.real.sum((1, 2))

    design = it.Converged(4, 1, constraints=[AtLeast(metric, 2)])(channel, LINE)
    assert (TOWARDS(design, channel, LINE) > 1.998).all()


def test_a_target_is_served_where_no_path_reaches_the_user():
    channel = it.DenseChannel(*(0 * link for link in direct_only(2)))
    design = it.GeneralRefiner(constraints=[AtLeast(TOWARDS, 6)])(channel, LINE)
    assert (TOWARDS(design, channel, LINE) > 5.994).all()
