"""The default training run, and the commands with which a paper's results are made."""

import sys
from pathlib import Path

import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irstorch as it
from irstorch.cli import leaderboard
from tests.helpers import close, results

SIZES = ("system.irs=[4,4]", "system.tx=[4,2]", "system.rx=[2,3]", "data.samples=8")
QUICK = (*SIZES, "data.batch_size=4", "validation_samples=4", "trainer.max_steps=1")
TASK = """
system: {irs: [4, 4], tx: [4, 2], rx: [2, 3]}
data: {samples: 8}
benchmark:
  description: A small link.
  models: [expert, subspace]
  key: system.power_dbm
  points: [60, 70]
"""


@pytest.mark.slow
@pytest.mark.draws
def test_the_first_run_climbs_past_the_designs_that_trust_the_estimate(command):
    command("train", "trainer.max_steps=150", "validation_samples=256", "data.samples=256", "output_dir=run")
    rows = {row["model"]: float(row["rate"]) for row in results("run")}
    assert rows["learned"] > 1.08 * max(rows["untrained"], rows["converged"], rows["expert"])
    runs = {run.name: EventAccumulator(str(run)).Reload() for run in Path("run/tensorboard").iterdir()}
    curves = {
        name: [point.value for point in run.Scalars("0_overview/rate")]
        for name, run in runs.items()
        if "0_overview/rate" in run.Tags()["scalars"]
    }
    assert set(curves) == {"learned", "expert", "converged", "sample_average"}
    assert curves["learned"][0] < 1.03 * curves["converged"][0] < curves["learned"][-1]
    assert curves["learned"][-1] < curves["sample_average"][-1] < 2  # at 40 dBm, as in the table
    assert len(runs["learned"].Images("0_overview/irs_beam")) > 1


@pytest.mark.parametrize(
    ("settings", "kind", "angle_error_deg"),
    [
        (["data.gain_error=0.3"], it.RobustRefiner, 0),
        (["data.angle_error_deg=0"], it.UnfoldedRefiner, 0),
        (["model=residual"], it.ResidualRefiner, 0),
        (["init=residual"], it.ResidualRefiner, 0),
    ],
)
def test_a_command_that_names_a_model_or_the_errors_keeps_its_meaning(
    command, settings, kind, angle_error_deg
):
    command("train", *QUICK, *settings, "output_dir=run")
    assert type(it.load_model("run/checkpoints/last.ckpt")) is kind
    assert yaml.safe_load(Path("run/config.yaml").read_text())["data"]["angle_error_deg"] == angle_error_deg


def test_checkpoints_of_several_seeds_are_one_row_beside_a_baseline(command):
    paths = [f"run{seed}/checkpoints/last.ckpt" for seed in (0, 1)]
    for seed in (0, 1):
        command("train", *QUICK, "model=residual", f"seed={seed}", f"output_dir=run{seed}")
    common = (*SIZES, "model=mo", "baseline=mo")
    command("evaluate", *common, f"checkpoint=[{','.join(paths)}]", "output_dir=each")
    command("evaluate", *common, f"checkpoint.mine=[{','.join(paths)}]", "output_dir=joined")
    (_, *each), (_, row) = results("each"), results("joined")
    first, second = (float(own["gain"]) for own in each)
    assert (row["model"], row["seeds"], row["baseline"]) == ("mine", "2", "mo")
    close(float(row["gain"]), (first + second) / 2, 0, 1e-5)
    close(float(row["seed_std"]), abs(first - second) / 2**0.5, 0, 1e-5)


@pytest.mark.slow
def test_a_task_from_one_file_has_its_own_leaderboard(command, refusal, monkeypatch):
    monkeypatch.setenv("_IRSTORCH_TASK_FILE", "")  # so that it is put back
    Path("small.yaml").write_text(TASK)
    command("evaluate", "task=small.yaml", "model=mo", "output_dir=mine")
    monkeypatch.setattr(sys, "argv", ["leaderboard", "mine", "--tasks", "small.yaml"])
    leaderboard.main()
    page = Path("leaderboard.md").read_text("utf-8")
    assert "## small\n\nA small link." in page
    assert [page.count(f"| {name} |") for name in ("expert", "subspace", "mo")] == [2, 2, 2]

    Path("small.yaml").write_text(TASK.replace("[4, 4]", "[4, 5]"))
    command("evaluate", "task=small.yaml", "model=gmd", "output_dir=edited")
    with pytest.raises(ValueError, match="different versions"):
        leaderboard.page(leaderboard.pd.concat(map(leaderboard.read_results, map(Path, ("mine", "edited")))))
    Path("small.yaml").write_text(TASK.replace("system:", "sistem:"))
    assert "sistem" in refusal("evaluate", "task=small.yaml")
