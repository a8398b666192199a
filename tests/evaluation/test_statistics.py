"""Intervals, means and ranks mean what they say."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import irstorch as it
from irstorch.cli import leaderboard
from irstorch.evaluation import comparison, tables
from irstorch.evaluation.comparison import compare
from irstorch.objectives import AtLeast, EnergyEfficiency
from irstorch.physics.propagation.channel import concatenate, tiled
from tests.helpers import SMALL, close, results, sample, scaled

NOISY = replace(SMALL, power_dbm=50)
RANDOM = {"random": it.RandomIRS(0), "unseeded": it.RandomIRS(), "pilots": it.BeamSweep(6, 1)}


def test_noise_and_random_phases_follow_the_seed_and_the_sample_and_not_the_channel():
    site = tiled(sample(1), 12)

    def rates(channel, seed, **options):
        source = it.StoredChannels(channel, seed=seed)
        return compare(RANDOM, source, NOISY, split="all", **options).rates

    first, other_seed, moved = rates(site, 0), rates(site, 1), rates(scaled(site, ir=1 + 1e-6), 0)
    for name, own in first.items():
        assert len(np.unique(own.round(8))) > 6
        assert not np.allclose(own, other_seed[name])
        close(moved[name], own, 1e-4)
        close(rates(site, 0, batch_size=5)[name], own)


@pytest.mark.parametrize("users", [None, 2])
def test_a_static_user_gets_new_noise_in_each_frame_whatever_the_pieces(users, monkeypatch):
    source = it.SyntheticChannels(frames=4, correlation=1, users=users, dtype=torch.float64)
    models = {"random": it.RandomIRS(0), "ls": it.LeastSquares(3, 8, steps=1)}
    whole = compare(models, source, NOISY, 3)
    monkeypatch.setattr("irstorch.physics.bound.chunking._piece_size", lambda *_: 5)
    pieces = compare(models, source, NOISY, 3)
    for name, rates in whole.frame_rates.items():
        assert len(np.unique(rates.round(8))) == 12
        close(pieces.frame_rates[name], rates, 1e-5)
    close(pieces.nmse_db["ls"], whole.nmse_db["ls"])


@pytest.mark.parametrize("name", ["random", "pilots"])
def test_copies_of_one_channel_differ_in_a_direct_call_too(name, monkeypatch):
    site = tiled(sample(1), 12)
    rates = RANDOM[name].rate(site, NOISY)
    assert len(rates.round(decimals=8).unique()) > 6
    monkeypatch.setattr("irstorch.physics.bound.chunking._piece_size", lambda *_: 5)
    close(RANDOM[name].rate(site, NOISY), rates)


def test_training_seeds_share_their_test_channels_and_the_table_has_the_untrained_model(command):
    run = "train", "model=residual", "system.irs=[4,4]", "trainer.max_steps=2", "validation_samples=4"
    rows = []
    for name, more in {"a": ["seed=0"], "b": ["seed=1"], "c": ["test_seed=1", "init=residual"]}.items():
        command(*run, "data.samples=8", "data.batch_size=4", *more, f"output_dir={name}")
        rows.append({row["model"]: float(row["rate"]) for row in results(name)})
    assert rows[0]["expert"] == rows[1]["expert"] != rows[2]["expert"]
    assert rows[0]["learned"] != rows[1]["learned"]
    models = {"untrained": it.ResidualRefiner(), "initial": it.pretrained("residual")}
    for name, rates in compare(models, it.SyntheticChannels(seed=1), it.System(irs=(4, 4)), 8).rates.items():
        close(rows[2][name], rates.mean(), 1e-5)


def own_objective(design, channel, system):
    return it.spectral_efficiency(design, channel, system) - 100


@pytest.mark.parametrize("objective", ["sum_rate", EnergyEfficiency(0.5, 1, 0), own_objective])
def test_serving_fewer_channels_does_not_raise_the_mean(objective):
    models, floor = {"none": it.NoIRS(), "aimed": it.Subspace()}, AtLeast(it.spectral_efficiency, 3)
    result = compare(
        models, it.SyntheticChannels(), it.System(), 200, objective=objective, constraints=[floor]
    )
    none, aimed = result.rows()
    assert none["unserved"] > aimed["unserved"] > 0
    assert none["objective"] < aimed["objective"]
    if objective == "sum_rate":
        close(none["objective"], np.nan_to_num(result.objectives["none"]).mean())


def test_a_task_ranks_by_the_gap_to_its_own_optimum_and_keeps_every_row(command):
    command("evaluate", "task=sohrabi2022", "model=lstm", "pilots.slots=5", "output_dir=mine")
    rows = leaderboard.read_results(Path("mine"))
    ours, theirs = (rows[rows["model"] == name].iloc[0].to_dict() for name in ("lstm", "published LSTM"))
    channel = it.SyntheticChannels(it.TwoHop(), system=it.System((1, 1), (1, 1), (8, 8), 1, 1, 1))
    _, ti, ir = channel.draw("test", torch.arange(10_000))[0]
    optimum_db = 10 * math.log10((ti.flatten(1) * ir.flatten(1)).abs().sum(1).square().mean())
    assert ours["gap"] == pytest.approx(optimum_db - ours["score"], abs=0.005)
    assert theirs["gap"] == pytest.approx(35.65 - 34.60)
    lucky = ours | {"score": theirs["score"] + 0.1, "gap": theirs["gap"] + 0.2, "folder": "other"}
    text = leaderboard.page(pd.concat([rows, rows, pd.DataFrame([lucky])], ignore_index=True))
    assert text.index("published LSTM") < text.index("lstm in other")
    assert text.count("| lstm") == 2
    failing = ours | {"model": "failing", "gap": 0, "unserved": 0.1}
    ranked = tables.cells(pd.concat([pd.DataFrame([failing]), rows], ignore_index=True))
    assert ranked["model"].iloc[-1].startswith("failing")


def test_a_weakened_baseline_is_not_comparable(command):
    command("evaluate", "task=guo2020", "model=converged", "+models.converged.steps=1", "output_dir=cut")
    with pytest.raises(ValueError, match=r"changes models\.converged\.steps"):
        leaderboard.read_results(Path("cut"))


@pytest.mark.parametrize("sizes", [(9, 10, 11), (64, 64, 64)])
def test_processes_share_the_samples_whatever_their_batch_sizes(sizes, monkeypatch):
    scored, score_batch = [], comparison.score_batch

    def counted(*arguments):
        scored[-1] += arguments[-1].tolist()
        return score_batch(*arguments)

    monkeypatch.setattr(comparison, "score_batch", counted)
    for rank, size in enumerate(sizes):
        scored.append([])
        monkeypatch.setattr(comparison, "rank_and_world", lambda rank=rank: (rank, 3))
        compare({"": it.Expert()}, it.SyntheticChannels(), SMALL, 40, batch_size=size)
    assert [index for own in scored for index in own] == list(range(40))
    assert min(map(len, scored)) == 13


def test_a_constraint_that_is_missed_only_in_the_warm_up_is_met():
    first, later = scaled(sample(1), tr=1e-6, ir=1e-6), sample(1)
    tracks = it.group_frames(concatenate([first, later, later]), 3)
    floor = [AtLeast(it.spectral_efficiency, 1)]
    for warmup, feasible in ((0, False), (1, True)):
        source = it.StoredChannels(tracks, warmup_frames=warmup)
        (row,) = compare({"": it.Expert()}, source, SMALL, split="all", constraints=floor).rows()
        assert (row["feasible"], row["unserved"]) == (feasible, 1 - feasible)
