"""No model is scored on what it has learned from, or given more than its column says."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from tests.helpers import SMALL, close, results, sample

SIZES = ("system.irs=[2,2]", "system.tx=[2,2]", "system.rx=[2,2]")
SYSTEM = it.System((2, 2), (2, 2), (2, 2))
TRAIN = (
    "train",
    *SIZES,
    "model=residual",
    "trainer.max_steps=1",
    "validation_samples=4",
    "data.batch_size=4",
)
BEST = "run/checkpoints/best.ckpt"


def held_out(channel, **options):
    source = it.StoredChannels(channel, **options)
    return it.NoIRS().rate(channel.take(source.rows("test")), SYSTEM).numpy()


def test_a_checkpoint_keeps_every_model_to_its_unseen_users_in_any_copy_of_the_file(command, refusal):
    it.save_channels(channel := sample(50, dtype=torch.float32), "site.npz")
    it.save_channels(channel.take(torch.arange(49, -1, -1)), "reversed.mat")
    command(*TRAIN, "data=file", "data.path=site.npz", "output_dir=run")
    evaluate = "evaluate", *SIZES, "data=file", "model=no_irs"
    for number, more in enumerate(
        (
            ["data.path=site.npz"],
            ["data.path=reversed.mat", "dtype=float64"],
            ["data.path=site.npz", "data.split=test", "data.fractions=[0.4,0.1,0.5]"],
        )
    ):
        command(*evaluate, *more, f"checkpoint={BEST}", f"output_dir=out{number}")
        close(float(results(f"out{number}")[0]["rate"]), held_out(channel).mean(), 1e-4)
    assert results("out0")[0]["left_out"] == "40"
    command(*evaluate, "data.path=site.npz", "output_dir=alone")
    close(float(results("alone")[0]["rate"]), it.NoIRS().rate(channel, SYSTEM).mean(), 1e-4)
    models = {"none": it.NoIRS(), "mine": it.load_model(BEST)}
    close(
        compare(models, it.StoredChannels(channel), SYSTEM, split="all").rates["none"],
        held_out(channel),
        1e-4,
    )
    it.save_channels(channel.take(it.StoredChannels(channel).rows("train")), "seen.npz")
    assert "none is left to test on" in refusal(*evaluate, "data.path=seen.npz", f"checkpoint={BEST}")


def test_a_checkpoint_that_names_only_its_file_is_held_out_too(command):
    it.save_channels(channel := sample(50, dtype=torch.float32), "site.npz")
    data = "data=file", "data.path=site.npz"
    command(*TRAIN, *data, "data.fractions=[0.8,0.1,0.1]", "output_dir=run")
    checkpoint = torch.load(BEST)
    del checkpoint["irstorch"]["training_users"]
    torch.save(checkpoint, "old.ckpt")
    command("evaluate", *SIZES, *data, "model=no_irs", "checkpoint=old.ckpt", "output_dir=out")
    close(float(results("out")[0]["rate"]), held_out(channel, fractions=(0.8, 0.1, 0.1)).mean(), 1e-4)


def test_lmmse_leaves_out_the_users_of_its_statistics_but_not_those_in_outage():
    channel = sample(30, dtype=torch.float32)
    source, fitted = it.StoredChannels(channel), it.LMMSE(2, steps=1)
    result = compare({"none": it.NoIRS(), "lmmse": fitted}, source, SYSTEM, split="all")
    close(result.rates["none"], held_out(channel), 1e-4)
    assert "Left out for all models: 24" in repr(result)
    for paths in channel:
        paths.gain[:4] = 0
    given = it.LMMSE(2, training=channel.take(slice(2, 20)), steps=1)
    assert len(compare({"": given}, it.StoredChannels(channel), SYSTEM, split="all").rates[""]) == 14


@pytest.mark.parametrize("name", ["active_munich", "site_codebook", "pilot_network"])
def test_shipped_site_weights_know_their_users(name):
    site = it.load_channels(it.munich_site_path())
    source = it.StoredChannels(site.take(slice(60)), block_direct=True)
    model = it.pretrained(name, "munich_blocked", 8)
    result = compare({"": model}, source, it.System(power_dbm=30), 1, split="all")
    assert result.left_out == 60 - int((it.StoredChannels(site).rows("test") < 60).sum())


def test_saved_test_channels_are_no_training_data(command, refusal):
    save = "evaluate", *SIZES, "model=no_irs", "data.samples=20", "save.channels=true"
    command(*save, "output_dir=test")
    command(*save, "data.split=train", "output_dir=train")
    stored = np.load("test/saved/channels.npz")["origin_json"].tobytes()
    assert json.loads(stored) == {"source": "synthetic", "seed": 0, "split": "test"}
    assert "data.split=train" in refusal(*TRAIN, "data=file", "data.path=test/saved/channels.npz")
    expected = it.SyntheticChannels().draw("train", torch.arange(20))[0]
    assert torch.equal(it.load_channels("train/saved/channels.npz").ir.gain, expected.ir.gain)
    command(*TRAIN, "data=file", "data.path=train/saved/channels.npz", "output_dir=run")
    command("evaluate", *SIZES, "model=no_irs", "data.samples=20", f"checkpoint={BEST}")
    it.save_channels(it.load_channels("test/saved/channels.npz"), "unmarked.npz")
    command(*TRAIN, "data=file", "data.path=unmarked.npz", "output_dir=run", "overwrite=true")
    assert "these very test channels" in refusal("evaluate", *SIZES, "data.samples=20", f"checkpoint={BEST}")


class Spy(it.BeamSweep):
    def acquire(self, link):
        self.seen.append(link.ti.aoa_az)
        return super().acquire(link)


class TrackingSpy(Spy):
    def track(self, link, memory=None):
        return self.acquire(link), None


@pytest.mark.parametrize("kind", [Spy, TrackingSpy])
def test_pilot_models_get_the_estimate_of_the_tx_irs_paths(kind, monkeypatch):
    monkeypatch.setattr("irstorch.physics.bound.chunking._piece_size", lambda *_: 2)
    source, model = it.SyntheticChannels(angle_error_deg=20, frames=3, delay_frames=1), kind(4)
    model.seen = []
    result = compare({"": model}, source, SMALL, 5)
    truth, estimate = (x.flat().ti.aoa_az for x in source.draw("test", torch.arange(5)))
    scored = torch.cat(model.seen)[-10:]
    assert sorted(scored.tolist()) == sorted(estimate.tolist()) != sorted(truth.tolist())
    assert result.csi[""] == "adaptive pilots + TX-IRS estimate"


def test_errors_in_those_paths_cost_rate_and_every_table_says_what_was_known():
    models = {"sweep": it.BeamSweep(), "blind": it.BeamSweep().with_pilots(know_ti=False), "csi": it.Expert()}
    system = replace(it.System(), power_dbm=60)
    exact, rough = (
        compare(models, it.SyntheticChannels(angle_error_deg=error, block_direct=True), system, 40)
        for error in (0, 20)
    )
    assert rough.rates["sweep"].mean() < 0.7 * exact.rates["sweep"].mean()
    assert (rough.rates["blind"] == exact.rates["blind"]).all()
    assert exact.knew_ti == ["sweep"]
    for table in (repr(exact), exact.latex(), exact._repr_html_()):
        assert table.count("adaptive pilots + TX-IRS paths") == table.count("perfect") == 1
