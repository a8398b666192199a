"""Seeds, paired gains against any model, sweeps of a model's argument, and white errors on paths."""

import statistics
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import irstorch as it
from irstorch.evaluation import compare, sweep
from tests.helpers import SMALL, close, sample

SOURCE = it.SyntheticChannels()


def seeds():
    return [it.RandomIRS(seed=seed) for seed in (1, 2, 3)]


def test_seeds_share_a_row_with_the_spread_of_their_means():
    each = compare(dict(zip("abc", seeds(), strict=True)), SOURCE, SMALL, 40).rates
    row, expert = compare({"mine": seeds(), "expert": it.Expert()}, SOURCE, SMALL, 40).rows()
    means = [float(rates.mean()) for rates in each.values()]
    close([row["rate"], row["seed_std"]], [statistics.mean(means), statistics.stdev(means)], 1e-4)
    close(row["ci95"], stats.t.ppf(0.975, 39) * stats.sem(sum(each.values()) / 3), 1e-3)
    assert (row["model"], row["seeds"], expert["seeds"]) == ("mine", 3, 1)
    assert np.isnan(expert["seed_std"])


def test_a_figure_draws_the_spread_of_seeds_as_a_band():
    result = sweep({"mine": seeds()}, SOURCE, SMALL, "system.power_dbm", [60, 70], samples=8)
    (band,) = (x for x in result.figure().axes[0].collections if "Poly" in type(x).__name__)
    table, heights = result.to_pandas(), band.get_paths()[0].vertices[:, 1]
    close(heights.max(), (table["rate"] + table["seed_std"]).max(), 1e-6)


def test_the_gain_is_paired_with_the_chosen_baseline():
    result = compare({"mo": it.MO(), "subspace": it.Subspace()}, SOURCE, SMALL, 30, baseline="mo")
    test = stats.ttest_rel(result.rates["subspace"], result.rates["mo"])
    baseline, row = result.rows()
    close([row["gain"] - row["gain_ci95"], row["gain"] + row["gain_ci95"]], test.confidence_interval(), 1e-3)
    assert (baseline["gain"], row["baseline"]) == (0, "mo")
    with pytest.raises(ValueError, match="baseline"):
        compare({"mo": it.MO()}, SOURCE, SMALL, 2, baseline="gmd")


def test_a_sweep_of_a_models_argument_leaves_other_models_alone():
    models = {"mo": it.MO(), "expert": it.Expert(), "unfolded": it.pretrained("unfolded")}
    table = sweep(models, SOURCE, SMALL, "model.steps", [1, 3], samples=8).to_pandas()
    rates = table.pivot(index="value", columns="model", values="rate")
    close(
        rates["mo"].tolist(),
        [compare({"a": it.MO(n)}, SOURCE, SMALL, 8).rates["a"].mean() for n in (1, 3)],
        1e-5,
    )
    assert rates["expert"][1] == rates["expert"][3]
    assert rates["unfolded"][1] < rates["unfolded"][3]
    assert models["unfolded"].steps == it.pretrained("unfolded").steps


@pytest.mark.parametrize(
    ("key", "cause"), [("model.stepz", "no model here takes"), ("model.hidden", "train a model for each")]
)
def test_a_sweep_of_an_argument_that_cannot_change_names_the_cause(key, cause):
    with pytest.raises(ValueError, match=cause):
        sweep({"robust": it.pretrained("robust")}, SOURCE, SMALL, key, [4, 8], samples=2)


def test_white_error_on_paths_has_the_nmse_that_was_asked_for():
    channel = sample(200)
    estimate = it.perturb(channel, nmse=0.1, system=SMALL)
    for noisy, exact in zip(estimate[:3], it.perturb(channel, nmse=1e-30, system=SMALL)[:3], strict=True):
        close(
            ((noisy - exact).flatten(1).norm(dim=1) / exact.flatten(1).norm(dim=1)).square().mean(), 0.1, 0.04
        )


def test_white_error_on_paths_is_scored_on_the_true_channel():
    exact, slight, large = (
        compare({"a": it.Subspace()}, it.SyntheticChannels(nmse=nmse), replace(SMALL, irs=(1, 1)), 24).rates[
            "a"
        ]
        for nmse in (0, 1e-9, 3)
    )
    close(slight.mean(), exact.mean(), 5e-3)
    assert large.mean() < 0.9 * exact.mean()
    with pytest.raises(ValueError, match="needs path angles"):
        compare({"expert": it.Expert()}, it.SyntheticChannels(nmse=0.1), SMALL, 2)


def test_the_ieee_style_magnifies_close_curves_and_keeps_the_digital_line():
    models = {"subspace": it.Subspace(), "mo": it.MO(), "no_irs": it.NoIRS()}
    result = sweep(models, SOURCE, it.System(), "system.power_dbm", [30, 45, 60], samples=16)
    axes, table = result.figure(style="ieee").axes[0], result.to_pandas()
    (inset,) = axes.child_axes
    assert np.ptp(inset.get_ylim()) < np.ptp(axes.get_ylim()) / 10
    highest = table.groupby("value")["digital_rate"].max().to_numpy()
    assert any(
        np.allclose(line.get_xydata()[:, 1], highest, 1e-3)
        for line in axes.get_lines()
        if len(line.get_ydata()) == 3
    )
