"""Models on tracks, and those that follow a user."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import irstorch as it
from benchmarks.moving_users import SYSTEM, NumPyLink, as_tracks, cascades, shares, trained_tracker
from irstorch.channels.sample_context import SampleContext, within
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from irstorch.models.registry import MODELS
from tests.helpers import SMALL, build, close, rate, results, sample

MOVING = it.SyntheticChannels(it.Geometry(speed_mps=5, frame_s=1e-4), frames=4, dtype=torch.float64)


@pytest.fixture(scope="module")
def tracker():
    torch.manual_seed(0)
    return trained_tracker(cascades(600, 12, seed=1), 80)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_model_runs_on_tracks_with_delayed_csi(name):
    model, (truth, estimate) = build(name), MOVING.changed(delay_frames=1).draw("test", torch.arange(2))
    model = model if name != "lmmse" else it.LMMSE(5, training=sample(), steps=1)
    result = compare({name: model}, MOVING.changed(delay_frames=1), SMALL, 2)
    given = truth if hasattr(model, "acquire") else estimate
    states = MOVING.changed(delay_frames=1).states("test", torch.arange(2))[:, 2]
    with torch.no_grad(), within(SampleContext.of(truth.frame(2), estimate.frame(2), states)):
        last = it.spectral_efficiency(model(given.frame(2), SMALL), truth.frame(2), SMALL)
    close(result.frame_rates[name][:, 2], last, 1e-5)


def test_intervals_count_tracks_and_leave_out_the_warm_up():
    result = compare({"expert": it.Expert()}, MOVING.changed(warmup_frames=1), SMALL, 9, batch_size=4)
    means = it.Expert().rate(MOVING.draw("test", torch.arange(9))[0], SMALL)[:, 1:].mean(1).numpy()
    (row,) = result.rows()
    assert row["rate"] == pytest.approx(means.mean())
    assert row["ci95"] == pytest.approx(stats.t.ppf(0.975, 8) * stats.sem(means))
    assert len(result.figure(kind="time").axes[0].lines[0].get_xdata()) == 4


def test_old_csi_costs_more_as_users_speed_up():
    source = MOVING.changed(delay_frames=1, frame_s=0.05)
    result = sweep({"converged": it.Converged(8, 2)}, source, SMALL, "data.speed_mps", [0, 20], 16)
    still, fast = (row["rate"] for row in result.rows())
    assert fast < 0.9 * still
    assert result.rows()[0]["csi"] == "estimate"


def test_each_track_keeps_its_own_power():
    tracks, powers = it.group_frames(sample(6), 3), torch.tensor([50.0, 80.0])
    rates = rate(it.Expert(), tracks, replace(SMALL, power_dbm=powers))
    close(rates[1], rate(it.Expert(), tracks.take(slice(1, 2)).flat(), replace(SMALL, power_dbm=80)))


@pytest.mark.parametrize(
    ("slots", "feedback", "least"), [(1, "coherent", 0.9), (2, "coherent", 0.96), (2, "power", 0.96)]
)
@pytest.mark.slow
def test_one_set_of_weights_follows_users_behind_an_independent_link(tracker, slots, feedback, least):
    cascade = cascades(24, 20, seed=7)
    learned = shares(tracker, cascade, slots, feedback=feedback)[10:].mean()
    assert learned > least
    if slots == 1:
        neighbours = it.NeighbourSearch(training=as_tracks(cascades(500, 1, seed=1)).flat())
        assert 0.4 < shares(neighbours, cascade, slots)[10:].mean() < learned - 0.1
        assert shares(it.Tracker(SYSTEM, particles=512), cascade, slots)[10:].mean() < learned - 0.1


@pytest.mark.parametrize("kind", ["total", "20_db", "another_user"])
@pytest.mark.slow
def test_it_finds_the_user_again(tracker, kind):
    cascade = cascades(64, 32, seed=8)
    if kind == "another_user":
        cascade[:, 20:] = np.roll(cascade[:, 20:], 1, 0)
    else:
        cascade[:, 10:20] *= 1e-6 if kind == "total" else 0.1
    assert shares(tracker, cascade, 2)[27:].mean() > 0.93


def test_a_user_is_followed_alike_in_any_batch_and_gets_new_noise_in_each_frame(tracker):
    tracks = as_tracks(cascades(3, 4, seed=3)).to(dtype=torch.float64)
    close(tracker.rate(tracks.take(slice(1, 2)), SYSTEM), tracker.rate(tracks, SYSTEM)[1:2])

    class Listener(it.PilotModel):
        def track(self, link, memory=None):
            ones = torch.ones(link.samples, 256, 1, dtype=torch.complex128)
            seen.append(link.measure(ones[..., 0], ones[:, :1], ones[:, :1]))
            return it.stages.design_from_digital(ones[..., 0], 0 * ones[:, :1], SYSTEM), None

    seen = []
    Listener()(it.group_frames(tracks.frame(0).take(torch.tensor([0, 0])), 2), SYSTEM)
    assert seen[0] != seen[1]


def test_it_learns_the_feed_of_an_array_and_combines_at_the_rx():
    system = it.System((4, 2), (2, 1), (8, 8), 2, 2, 1, 2, power_dbm=50, irs_bits=3)
    geometry = it.Geometry(speed_mps=3, frame_s=0.05, k_factor=100)
    source = it.SyntheticChannels(geometry, frames=8, warmup_frames=4, block_direct=True)
    model = it.Tracker(system, particles=256)
    for step in range(10):
        model.training_loss(source.draw("train", 8 * step + torch.arange(8))[0], system)
    result = compare(
        {"tracker": model, "neighbours": it.NeighbourSearch(4), "best": it.Subspace()}, source, system, 16
    )
    means = {name: rates.mean() for name, rates in result.rates.items()}
    assert result.violations == {}
    assert means["tracker"] > 0.9 * means["best"]
    assert means["neighbours"] > 0.75 * means["best"]


@pytest.mark.parametrize("model", [it.Tracker(SYSTEM, particles=16), it.NeighbourSearch()], ids=type)
def test_a_foreign_memory_and_a_link_that_does_not_fit_are_refused(model):
    def link(users):
        return NumPyLink(cascades(users, 1, 0)[:, 0], 2, 64, "coherent", np.random.default_rng(0))

    memory = model.track(link(3))[1]
    with pytest.raises(ValueError, match="memory is of a batch of 3 users, and the link has 2"):
        model.track(link(2), memory)
    with pytest.raises(ValueError, match="memory must be None, or what"):
        model.track(link(3), torch.zeros(3))
    with pytest.raises(ValueError, match="follows one user"):
        model(it.group_users(as_tracks(cascades(2, 1, 0)).flat(), 2), SYSTEM)


def test_a_model_without_a_memory_acquires_anew():
    link, model = it.Sounder(sample(), SMALL, 4), it.BeamSweep(4)
    design, memory = model.track(link)
    assert memory is None
    assert torch.equal(design.irs, model(sample(), SMALL).irs)


@pytest.mark.slow
def test_the_commands_learn_from_a_file_of_matrices(command, refusal):
    tracks = as_tracks(cascades(200, 14, seed=1))
    np.savez("site.npz", H_tr=tracks.flat().tr, H_ti=tracks.flat().ti[:1], H_ir=tracks.flat().ir)
    data = ["data=file", "data.path=site.npz", "system.snr_db=0"]
    assert "do not fill whole tracks" in refusal("train", "+experiment=tracking", *data, "data.frames=9")
    assert "set data.frames" in refusal("train", "+experiment=tracking", *data)
    data += ["data.frames=14", "data.warmup_frames=8"]
    command(
        "train",
        "+experiment=tracking",
        *data,
        "trainer.max_steps=40",
        "validation_samples=4",
        "output_dir=run",
    )
    rates = {row["model"]: float(row["rate"]) for row in results("run")}
    assert rates["neighbours"] < 0.9 * rates["subspace"] < 0.95 * rates["subspace"] < rates["learned"]
    saving = [
        "save.rates=true",
        "save.designs=true",
        "save.channels=true",
        "data.split=test",
        "output_dir=out",
    ]
    command(
        "evaluate",
        *data,
        "system=tracking",
        "model=neighbours",
        "checkpoint=run/checkpoints/best.ckpt",
        *saving,
    )
    assert float(results("out")[1]["rate"]) == pytest.approx(rates["learned"], rel=1e-3)
    assert it.load_channels("out/saved/channels.npz").frames == 14
    assert np.load("out/saved/rates.npz")["frame_rates_checkpoint"].shape == (40, 14)


@pytest.mark.slow
def test_the_shipped_tracker_on_its_task(command):
    command(
        "evaluate",
        "task=tracking",
        "pilots.slots=1",
        "data.samples=40",
        "model=[tracker,subspace]",
        "output_dir=out",
    )
    tracker, perfect = results("out")
    assert float(tracker["rate"]) > 0.9 * float(perfect["rate"])
    assert tracker["csi"] == "adaptive pilots"


@pytest.mark.parametrize("users", [None, 2])
@pytest.mark.slow
def test_a_model_with_csi_trains_on_tracks(users, command):
    small = "system.tx=[2,2] system.rx=[2,2] system.irs=[2,2] system.streams=1"
    small += " data.samples=2 validation_samples=2"
    time = ["data.frames=3", "data.correlation=0.9", "data.delay_frames=1", *["data.users=2"] * bool(users)]
    command("train", *small.split(), *time, "data.batch_size=2", "trainer.max_steps=2", "output_dir=run")
    assert results("run")[-1]["csi"] == "estimate"


def test_the_correlation_in_time_can_be_swept(command):
    sweep = ["sweep.key=data.correlation", "sweep.values=[0,1]", "data.frames=2", "data.delay_frames=1"]
    rayleigh = ["data=rician", "data.k_factor=0", "system.snr_db=0", "system.tx=[2,2]", "system.irs=[4,4]"]
    command("evaluate", *sweep, *rayleigh, "model=subspace", "data.samples=64", "output_dir=out")
    independent, still = (float(row["rate"]) for row in results("out"))
    assert independent < 0.95 * still


def test_other_tracks_than_in_training_keep_to_the_users_that_it_never_saw(command):
    it.save_channels(channel := sample(80), "site.npz")
    data = ["data=file", "data.path=site.npz", "system.irs=[2,2]"]
    command("train", *data, "model=residual", "data.frames=4", "trainer.max_steps=1", "output_dir=run")
    unseen = it.StoredChannels(channel, frames=4).draw("test", torch.arange(4))[0].flat()
    for frames in (4, 2, "null"):
        test = [f"data.frames={frames}", f"output_dir=out_{frames}"]
        command("evaluate", *data, *test, "model=no_irs", "checkpoint=run/checkpoints/best.ckpt")
        expected = it.NoIRS().rate(unseen, it.System(irs=(2, 2))).mean()
        assert float(results(f"out_{frames}")[0]["rate"]) == pytest.approx(float(expected), rel=1e-4)
