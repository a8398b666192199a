"""Comparisons and sweeps from Python, and what a paper takes from them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from tests.helpers import SMALL, close, results, sample

SOURCE = it.SyntheticChannels()


class Mirror(it.Expert):
    def design(self, bound):
        design = super().design(bound)
        return design._replace(irs=2 * design.irs)


@pytest.fixture(scope="module")
def result():
    models = {"expert": it.Expert(), "no_irs": it.NoIRS(), "my_model & 50%": it.Subspace()}
    return sweep(models, SOURCE, SMALL, "data.paths", [2, 3, 4], samples=40)


def test_a_sweep_is_a_comparison_at_each_value(result):
    single = compare({"expert": it.Expert()}, it.SyntheticChannels(it.SalehValenzuela(paths=3)), SMALL, 40)
    row = result.rows()[3]
    assert (row["model"], row["value"], row["rate"]) == ("expert", 3, single.rates["expert"].mean())
    close(row["outage"], np.percentile(single.rates["expert"], 5))
    assert "my_model &amp; 50%" in result._repr_html_()
    assert r"my\_model \& 50\%" in result.latex()
    assert result.to_pandas().loc[3, "rate"] == row["rate"]
    with pytest.raises(ValueError, match=r"did you mean system\.power_dbm"):
        sweep({"expert": it.Expert()}, SOURCE, SMALL, "power_dbm", [1])


def test_the_ieee_figure_fits_a_column(result, tmp_path):
    figure = result.figure(style="ieee")
    figure.savefig(tmp_path / "figure.pdf")
    assert figure.get_figwidth() == 3.5
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {8}
    assert all(tick.is_integer() for tick in figure.axes[0].get_xticks())
    *lines, digital = figure.legends[0].get_lines()
    assert digital.get_label() == "Fully digital"
    assert len({line.get_marker() for line in lines}) == len({line.get_linestyle() for line in lines}) == 3
    content = (tmp_path / "figure.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


def test_saved_files_hold_a_sweep_as_single_points(result, tmp_path):
    result.save(tmp_path, kind="cdf")
    assert [float(row["rate"]) for row in results(tmp_path)] == [row["rate"] for row in result.rows()]
    assert {path.name for path in tmp_path.iterdir()} >= {"paths.png", "paths.pdf", "results.tex"}
    events = EventAccumulator(str(tmp_path / "tensorboard/results/expert")).Reload()
    assert [len(events.Scalars(tag)) for tag in events.Tags()["scalars"]] == [1, 1, 1]


def test_a_label_that_no_font_can_draw_gets_a_warning():
    swept = sweep(
        {"expert": it.Expert()},
        SOURCE,
        SMALL,
        "system.streams",
        [1],
        2,
        label="Мощность \U000130b8\U0010fffd",
    )
    with pytest.warns(UserWarning, match="missing from .*font"):
        swept.figure()


def test_a_cheat_is_marked_in_the_table_and_the_figure():
    with pytest.warns(it.IrstorchWarning, match="mirror is infeasible.*IRS modulus: 2 times"):
        swept = sweep({"expert": it.Expert(), "mirror": Mirror()}, SOURCE, SMALL, "system.power_dbm", [70], 4)
    assert [row["feasible"] for row in swept.rows()] == [True, False]
    assert "mirror (!)" in repr(swept)
    assert any("mirror (infeasible)" in text.get_text() for text in swept.figure().findobj(Text))


def test_compare_tells_of_missing_samples_and_leaves_models_as_they_were():
    model = it.ResidualRefiner().train()
    with pytest.warns(it.IrstorchWarning, match='the test split has only 4; split="all" has 20'):
        compare({"mine": model}, it.StoredChannels(sample(20)), SMALL, samples=20)
    assert all(module.training for module in model.modules())


@pytest.mark.parametrize(("power_dbm", "absurd"), [(-60, True), (60, False), (200, True)])
def test_an_absurd_snr_gets_a_warning(power_dbm, absurd):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compare({"expert": it.Expert()}, SOURCE, replace(SMALL, power_dbm=power_dbm), 8)
    assert any("system.snr_db" in str(warning.message) for warning in caught) == absurd


def test_a_model_that_changes_its_input_changes_no_score():
    class Normalising(it.Expert):
        def forward(self, channel, system):
            channel.ir.gain.div_(channel.ir.gain.abs().max())
            return super().forward(channel, system)

    rates = compare({"mine": Normalising(), "expert": it.Expert()}, SOURCE, SMALL, 6).rates
    close(rates["expert"], compare({"expert": it.Expert()}, SOURCE, SMALL, 6).rates["expert"])
    assert rates["mine"].mean() < 1.2 * rates["expert"].mean()


def test_a_weighted_sum_is_called_that_and_unused_slots_cost_nothing():
    for weights, title in (([1, 1], " sum rate"), ([1, 2], "weighted sum rate")):
        table = repr(
            compare({"zf": it.ZeroForcing()}, it.SyntheticChannels(users=2, weights=weights), SMALL, 2)
        )
        assert title in table
        assert ("weighted" in table) == (weights[1] == 2)
    assert 0 < compare({"sweep": it.BeamSweep(5000, 1)}, SOURCE, SMALL, 2).rows()[0]["pilot_symbols"] < 1000


def test_text_is_never_saved_as_a_formula(tmp_path):
    models = {name: it.Expert() for name in ("=1+1", "@x", "-y", "a=b")}
    sweep(models, it.SyntheticChannels(), it.System(), "system.power_dbm", [-5, 40], 2).save(tmp_path)
    rows = results(tmp_path)[:4]
    assert [row["model"] for row in rows] == ["'=1+1", "'@x", "'-y", "a=b"]
    assert rows[0]["value"] == "-5"


def test_a_sweep_of_the_carrier_moves_a_geometry_that_has_its_own():
    source = it.SyntheticChannels(it.Geometry(carrier_hz=3.5e9))
    low, high = sweep({"": it.Expert()}, source, it.System(), "system.carrier_hz", [3.5e9, 28e9], 4).rows()
    assert low["rate"] > high["rate"] + 5


def test_a_sweeps_table_has_a_row_for_each_model_and_even_decimals():
    models = {"expert": it.Expert(), "my_model": it.NoIRS()}
    result = sweep(models, it.SyntheticChannels(), it.System(), "system.power_dbm", [-10, 40, 60], 4)
    lines = result.latex().splitlines()
    assert r"Transmit power (dBm) & $-$10 & 40 & 60 \\" in lines
    for name, label in (("expert", "Expert"), ("my_model", r"my\_model")):
        cells = (
            rf"{row['rate']:.2f} $\pm$ {row['ci95']:.2f}" for row in result.rows() if row["model"] == name
        )
        assert " & ".join([label, *cells]) + r" \\" in lines
    assert result.figure().axes[0].get_xlabel() == "Transmit power (dBm)"


@pytest.mark.parametrize("style", [None, "ieee"])
def test_the_legend_leaves_the_figure_its_room(style):
    models = {f"a model with a long name {n}": it.Expert() for n in range(9)}
    figure = sweep(models, it.SyntheticChannels(), SMALL, "system.power_dbm", [40, 60], 2).figure(style)
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert box.height < 0.2 * figure.bbox.height
    assert box.width < figure.bbox.width


def test_only_the_fully_digital_curves_are_dashed():
    models = {"expert": it.Expert(), "no_irs": it.NoIRS()}
    figure = sweep(models, it.SyntheticChannels(), it.System(), "system.power_dbm", [40, 60], 4).figure()
    assert [line.get_linestyle() for line in figure.legends[0].get_lines()] == ["-", "-", "--"]
    assert [line.get_linestyle() for line in figure.axes[1].lines if line.get_label() == "Expert"] == [
        "-",
        "--",
    ]
