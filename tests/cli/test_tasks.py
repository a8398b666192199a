"""Named benchmarks, the leaderboard, and training a network from the command line."""

import re
import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irstorch as it
from irstorch.cli import leaderboard
from tests.helpers import ROOT, results

TASKS = {
    path.stem: yaml.safe_load(path.read_text())["benchmark"]
    for path in sorted((ROOT / "conf/task").iterdir())
}
SHORT = [
    "trainer.accelerator=cpu",
    "trainer.max_steps=2",
    "validation_samples=4",
    "data.batch_size=4",
    "data.samples=4",
]


def by_model(folder, point=None):
    return {
        row["model"]: row for row in results(folder) if point is None or float(row["task_point"]) == point
    }


def test_the_leaderboard_has_every_task():
    assert set(leaderboard.TASKS) == set(TASKS)


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_each_task_runs_its_own_models(command, task):
    command("evaluate", f"task={task}", "data.samples=2", "output_dir=out")
    rows = results("out")
    assert [row["model"] for row in rows] == TASKS[task]["models"] * len(TASKS[task].get("points", [None]))
    assert {(row["comparable"], row["changed"], row["feasible"]) for row in rows} == {
        ("false", "data.samples", "true")
    }


@pytest.mark.slow
@pytest.mark.draws
def test_the_shipped_networks_beside_the_published_figures_of_jiang2021(command, capsys):
    command("evaluate", "task=jiang2021", "model=[gnn,pilot_network]", "output_dir=out")
    few, more = (by_model("out", slots) for slots in (3, 5))
    assert float(few["pilot_network"]["rate"]) > 4.9
    assert float(more["pilot_network"]["rate"]) > 5.1
    assert float(more["published GNN"]["score"]) == 4.861
    assert float(more["gnn"]["rate"]) > 0.95 * 4.861
    assert [row["quoted"] for row in more.values()] == ["false", "false", "true"]
    assert {(row["comparable"], row["csi"]) for row in more.values()} == {("true", "fixed pilots")}
    printed = capsys.readouterr().out
    assert "gnn (reduced)" in printed
    assert "published GNN (quoted)" in printed
    assert re.search(r"published GNN \(quoted\) & 4\.10 & 4\.86", Path("out/results.tex").read_text())


def test_the_shipped_lstm_is_within_a_decibel_of_its_paper(command):
    command("evaluate", "task=sohrabi2022", "model=[lstm,subspace]", "pilots.slots=5", "output_dir=out")
    scores = {name: float(row["score"]) for name, row in by_model("out").items()}
    assert scores["subspace"] - scores["lstm"] < scores["published optimum"] - scores["published LSTM"] + 1
    assert scores["subspace"] == pytest.approx(scores["published optimum"], abs=0.4)  # three of our intervals


@pytest.mark.parametrize(
    ("setting", "changed"),
    [
        ("data.batch_size=500", ""),
        ("pilots.slots=10", ""),
        ("pilots.slots=7", "pilots.slots"),
        ("seed=1", "seed"),
        ("system.irs_bits=2", "system.irs_bits"),
        ("pilots.uplink_snr_db=120", "pilots.uplink_snr_db"),
        ("surface=lossy", "surface"),
    ],
)
@pytest.mark.slow
def test_a_changed_setting_is_not_comparable(command, capsys, setting, changed):
    command("evaluate", "task=jiang2021", "model=zero_forcing", setting, "output_dir=out")
    assert results("out")[0]["changed"] == changed
    assert (
        ("Not comparable" in capsys.readouterr().out) == bool(changed) != ("published GNN" in by_model("out"))
    )


def test_a_network_says_which_weights_ship(refusal):
    assert "task=jiang2021 with 5 slots" in refusal(
        "evaluate", "task=jiang2021", "model=gnn", "pilots.slots=4"
    )
    assert "built for tx=[8, 1]" in refusal("evaluate", "model=gnn")


@pytest.mark.slow
def test_a_users_network_goes_from_the_manual_to_the_leaderboard(command, monkeypatch):
    page = (ROOT / "docs/own-model.md").read_text(encoding="utf-8")
    Path("my_network.py").write_text(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[0])
    own = "task=jiang2021", "pilots.slots=4", "model._target_=my_network.MyNetwork"
    command("train", *own, *SHORT, "output_dir=run")
    given = "checkpoint.mine=run/checkpoints/best.ckpt", "checkpoint_class=my_network.MyNetwork"
    command("evaluate", "task=jiang2021", "model=zero_forcing", *given, "output_dir=mine")
    assert list(by_model("mine", 4)) == ["zero_forcing", "mine", "published GNN"]
    text = leaderboard.page(leaderboard.read_results(Path("mine")))
    assert re.search(
        r"Pilot slots: 4\n.*\| mine \| \d\.\d{3} ± \d\.\d{3} \| fixed pilots \| [\d,]+ \|", text, re.S
    )
    command("evaluate", "task=jiang2021", "model=zero_forcing", "data.samples=2", "output_dir=few")
    monkeypatch.setattr(sys, "argv", ["leaderboard", "few"])
    with pytest.raises(SystemExit, match=r"not comparable, since it changes data\.samples"):
        leaderboard.main()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        "task=jiang2021",
        "task=sohrabi2022 model=lstm +model.width=8",
        "task=guo2020",
        "model=gnn data.users=2 system=single_antenna pilots.slots=2 system.irs=[3,2] +model.width=8",
        "model=pilot_network data.users=2 pilots.slots=2 pilots.feedback=power system.irs=[3,2] "
        "dtype=float64",
    ],
)
def test_a_network_is_sized_trained_resumed_and_rebuilt(command, settings):
    command("train", *settings.split(), *SHORT, "output_dir=run")
    command("train", "resume=run/checkpoints/last.ckpt", "trainer.max_steps=3")
    assert torch.load("run/checkpoints/last.ckpt")["global_step"] == 3
    assert by_model("run")["learned"]["feasible"] == "true"
    assert int(by_model("run")["learned"]["parameters"]) > 1000
    assert isinstance(it.load_model("run/checkpoints/best.ckpt"), it.Model)


def test_choosing_a_source_keeps_the_batch_size_of_the_recipe(command):
    source = (
        "model=pilot_network",
        "data=rician",
        "system=single_antenna",
        "system.tx=[4,1]",
        "system.irs=[2,2]",
    )
    command("train", *source, "system.snr_db=0", *SHORT[:3], "data.samples=2", "output_dir=run")
    assert torch.load("run/checkpoints/last.ckpt")["irstorch"]["run"]["config"]["data"]["batch_size"] == 128


@pytest.mark.slow
def test_a_teacher_is_imitated_first_and_stays_out_of_the_checkpoint(command, refusal):
    small = "model=risnet", "system.irs=[3,2]", "trainer.log_every_n_steps=1", *SHORT[:1], *SHORT[2:]
    assert "teacher, if not a checkpoint, must be" in refusal("train", *small, "teacher=nobody")
    command("train", *small, "teacher=unfolded", "trainer.max_steps=6", "output_dir=run")
    events = EventAccumulator("run/tensorboard/learned").Reload()
    assert [[x.step for x in events.Scalars(f"train/{tag}")] for tag in ("imitation", "rate")] == [
        [0, 1],
        [2, 3, 4, 5],
    ]
    assert [tag for tag in events.Tags()["scalars"] if "gradient_norm" in tag] == ["gradient_norm/total"]
    assert isinstance(it.load_model("run/checkpoints/last.ckpt"), it.RISNet)
    command("train", *small, "log_each_gradient=true", "trainer.max_steps=1", "output_dir=each")
    assert (
        "gradient_norm/phase.weight"
        in EventAccumulator("each/tensorboard/learned").Reload().Tags()["scalars"]
    )
