"""Coupled elements, several surfaces, constraints and metrics, through both commands."""

from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import irstorch as it
from tests.helpers import results

SMALL = ("system.irs=[4,2]", "system.tx=[4,2]", "system.rx=[2,2]", "system.power_dbm=70", "data.samples=4")
SENSING = ("metrics.sensing=beampattern_gain", "metrics.sensing.azimuth_deg=20")


@pytest.mark.parametrize(
    "data", [("data.coupling=dipoles", "data.coupling.loss_ohm=2"), ("data=two_surfaces",)]
)
@pytest.mark.slow
def test_saved_coupled_channels_give_the_same_rates(command, data):
    command("evaluate", *SMALL, *data, "model=[subspace,general]", "save.channels=true", "output_dir=a")
    assert isinstance(it.load_channels("a/saved/channels.npz"), it.CoupledChannel)
    command(
        "evaluate",
        *SMALL,
        "data=file",
        "data.path=a/saved/channels.npz",
        "model=[subspace,general]",
        "output_dir=b",
    )
    first, second = ([float(row["rate"]) for row in results(folder)] for folder in "ab")
    assert first == pytest.approx(second, rel=1e-3)
    assert first[1] > first[0]


@pytest.mark.slow
def test_the_coupling_comes_from_a_file_and_can_be_swept(command, refusal):
    np.savez("mätt (1).npz", S=0.3 * (np.eye(8, k=1) + np.eye(8, k=-1)))
    common = (
        *SMALL,
        "model=subspace",
        "data.block_direct=true",
        "data.coupling=mätt (1).npz",
        "output_dir=a",
    )
    swept = ("sweep.key=data.coupling.structural", "sweep.values=[false,true]")
    command("evaluate", *common, *swept)
    assert len({row["rate"] for row in results("a")}) == 2
    np.savez("mätt (1).npz", S=0.1 * np.eye(8))
    assert "another coupling_file" in refusal("evaluate", *common, *swept)
    command(
        "evaluate",
        *SMALL,
        "model=subspace",
        "sweep.key=data.coupling",
        "sweep.values=[null,dipoles]",
        "output_dir=b",
    )
    assert len({row["rate"] for row in results("b")}) == 2


@pytest.mark.draws
@pytest.mark.slow
def test_a_bound_is_swept_and_a_continued_run_keeps_its_metrics(command):
    swept = ("sweep.key=constraints.sensing.at_least", "sweep.values=[6,9]", "figure.x=sensing")
    for _ in range(2):
        command("evaluate", *SMALL, *SENSING, *swept, "model=general", "output_dir=a")
        met, missed = results("a")
        assert (met["feasible"], met["unserved"], missed["feasible"], missed["unserved"]) == (
            "true",
            "0.0",
            "false",
            "1.0",
        )
        assert float(met["sensing"]) == pytest.approx(6, rel=0.01)
    assert len(list(Path("a").glob("*.png"))) == 1


@pytest.mark.slow
def test_training_takes_coupling_and_a_constraint_and_resumes(command):
    problem = (*SMALL, *SENSING, "constraints.sensing.at_least=5", "data.coupling=dipoles")
    short = (
        "trainer.accelerator=cpu",
        "validation_samples=2",
        "data.batch_size=2",
        "+model.steps=4",
        "model=general",
    )
    with mock.patch("irstorch.training.dashboard.Converged", partial(it.Converged, 4, 2)):
        command("train", *problem, *short, "trainer.max_steps=2", "output_dir=run")
        command("train", "resume=run/checkpoints/last.ckpt", "trainer.max_steps=3")
    rows = {row["model"]: row for row in results("run")}
    assert float(rows["learned"]["unserved"]) == 0 < float(rows["unfolded"]["unserved"])
    (constraint,) = it.load_model("run/checkpoints/best.ckpt").constraints
    assert constraint == it.objectives.AtLeast(it.objectives.BeampatternGain(20), 5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["constraints.sensing.at_least=1"], "a metric that you add as metrics.sensing="),
        (["constraints.rate=1"], "constraints.rate.at_least="),
        (["constraints.rate.atleast=1"], "did you mean constraints.rate.at_least"),
        (["metrics.sensing=beampattern_gain"], "metrics.sensing.azimuth_deg must be set"),
        (["metrics.sensing=beam"], "one of beampattern_gain"),
        ([*SENSING, "figure.x=sensng"], "no column sensng"),
        (["figure.y=objective"], "no column objective"),
        (["data.coupling=dipole"], "dipole"),
        (["data.coupling=dipoles", "data.coupling.lenght=0.3"], "did you mean data.coupling.length"),
        (["data.coupling.structural=true"], "add data.coupling=NAME"),
        (["data.coupling=dipoles", "model=expert"], "needs path angles"),
    ],
)
def test_mistakes_get_one_line(refusal, overrides, message):
    assert message in refusal("evaluate", *SMALL, *overrides)
