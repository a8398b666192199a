"""The tuning constants, as arguments."""

import re
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import pytest
import torch

import irstorch as it
from tests.helpers import SMALL, rate, sample

SISO = it.System((1, 1), (1, 1), (4, 4), 1, 1, 1, power_dbm=90)
LOSSY = it.System((2, 1), (1, 1), (4, 2), 2, 1, 1, power_dbm=90, surface=it.surfaces.Lossy())
CASES = {
    "converged": (lambda **x: it.Converged(8, 4, **x), SMALL, None, {"first_steps": 1, "hybrid_starts": 1}),
    "on a surface": (lambda **x: it.Converged(4, 2, **x), LOSSY, 2, {"coordinate_steps": 1, "optima": 1}),
    "general": (lambda **x: it.GeneralRefiner(2, **x).eval(), LOSSY, 2, {"shared_steps": 1}),
    "multiuser": (lambda **x: it.MultiUserRefiner(1, **x), SMALL, 3, {"pattern_steps": 1}),
    "active": (lambda **x: it.ActiveSensing(6, **x), SMALL, None, {"clutter_share": 0.9}),
    "active group": (lambda **x: it.ActiveSensing(4, **x), SMALL, 2, {"group_steps": 1}),
    "bayesian_pursuit": (
        lambda **x: it.BayesianPursuit(6, **x),
        SMALL,
        None,
        {"fine_departure_density": 0.8},
    ),
    "tracker": (lambda **x: it.Tracker(SISO, particles=64, **x), SISO, None, {"probe_beams": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_changed_constant_reaches_the_search_and_no_other_model(case):
    build, system, users, changes = CASES[case]
    channel = sample(6, dtype=torch.float32)
    channel = it.group_users(channel, users) if users else channel

    def rates(**arguments):
        torch.manual_seed(0)
        return rate(build(**arguments), channel, system)

    usual, changed = rates(), rates(tuning=changes)
    assert not torch.equal(usual, changed)
    assert torch.equal(rates(tuning=type(build().tuning)(**changes)), changed)
    assert torch.equal(rates(), usual)


@pytest.mark.parametrize("kind", [it.SearchTuning, it.SensingTuning, it.FilterTuning])
def test_every_constant_is_read(kind):
    source = "".join(path.read_text(encoding="utf-8") for path in Path(it.__file__).parent.rglob("*.py"))
    assert [x.name for x in fields(kind) if not re.search(rf"tuning\.{x.name}\b", source)] == []


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({"hybrid_start": 2}, "did you mean tuning.hybrid_starts"),
        ({"hybrid_starts": 0}, "whole number"),
        ({"hybrid_starts": 1.5}, "whole number"),
        ({"quick_momentum": 1.5}, "quick_momentum must be from"),
        ({"start_noise": float("nan")}, "finite"),
        ({"adam_rounds": [[3]]}, "steps, starts"),
        ({"snr_offsets_db": []}, "a list like"),
        (it.FilterTuning(), "must be a SearchTuning"),
    ],
)
def test_a_bad_constant_is_named(tuning, message):
    with pytest.raises(ValueError, match=message):
        it.Converged(tuning=tuning)


def test_the_commands_pass_constants_on_and_a_checkpoint_keeps_them(command):
    small = "system.irs=[4,4]", "data.samples=4"
    run = "trainer.max_steps=1", "validation_samples=4", "data.batch_size=4", "output_dir=run"
    command("train", "model=unfolded", "model.tuning.quick_momentum=0.5", *small, *run)
    assert it.load_model("run/checkpoints/last.ckpt").tuning.changes() == {"quick_momentum": 0.5}
    for name in ("converged", "unfolded"):
        with pytest.raises(SystemExit, match=r"did you mean tuning\.first_steps"):
            command("evaluate", f"model={name}", f"models.{name}.tuning.first_step=1", *small)


@pytest.mark.parametrize("case", CASES)
def test_every_zero_that_is_allowed_gives_a_finite_design(case):
    build, system, users, _ = CASES[case]
    kind, zeros = type(build().tuning), {}
    for name in (x.name for x in fields(kind) if x.type is float):
        with suppress(ValueError):
            zeros |= kind(**{name: 0}).changes()
    channel = sample(6, dtype=torch.float32)
    assert len(zeros) > 5
    assert (
        rate(build(tuning=zeros), it.group_users(channel, users) if users else channel, system)
        .isfinite()
        .all()
    )


def test_the_beams_under_a_slow_surface_follow_the_tuning():
    system = it.System((2, 1), (1, 1), (4, 2), 2, 1, 1, power_dbm=100)
    tracks = it.group_frames(it.group_users(sample(24, dtype=torch.float32), 3), 2)
    tuning = {"few_users": 1, "other_power": 1e-6, "uniform_power": 50.0}
    usual, changed = (
        it.TwoTimescale(tuning=x).design_under(torch.ones(4, 8) + 0j, tracks, system) for x in (None, tuning)
    )
    assert not torch.equal(usual.baseband_precoder, changed.baseband_precoder)
