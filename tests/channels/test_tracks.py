"""The time axis: its physics, its sources and its files."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0

import irstorch as it
from irstorch.physics.propagation.channel import tensors_of
from tests.helpers import DATA, SMALL, close, close_as_vector, sample

LIGHT = 299_792_458.0
MISO = it.System((2, 1), (1, 1), (3, 2), 2, 1, 1)


def tracks_of(model, count, frames, **options):
    source = it.SyntheticChannels(model, dtype=torch.float64, system=MISO, frames=frames, **options)
    return source.draw("test", torch.arange(count))[0]


def autocorrelation(values):
    """``[B, T, ...]`` to ``[T]``, against the first frame."""
    products = (values * values[:, :1].conj()).transpose(0, 1).flatten(1).mean(1)
    return (products / products[0]).real


def same(a, b):
    return all(
        x.shape == y.shape and torch.allclose(x, y, 1e-9, 0)
        for x, y in zip(tensors_of(a), tensors_of(b), strict=True)
    )


def test_the_autocorrelation_is_that_of_clarkes_model():
    """A ray from the zenith angle theta gives J0(2 pi f_D tau sin(theta)), over a uniform heading."""
    geometry = it.Geometry(speed_mps=10, frame_s=1e-4, k_factor=0, angle_spread_deg=360, paths=24)
    gains = tracks_of(geometry, 1500, 12).channel.ir.gain.sum(2)
    doppler = 2 * math.pi * 10 * 28e9 / LIGHT * 1e-4 * np.arange(12)
    close(autocorrelation(gains), j0(doppler / 2) ** 2, 0, atol=0.06)  # the mean over a uniform theta
    level = replace(geometry, angle_spread_deg=0, irs_position_m=(50, 6, 1.5))
    close(autocorrelation(tracks_of(level, 1500, 12).channel.ir.gain.sum(2)), j0(doppler), 0, atol=0.06)


def test_angles_delays_and_phases_follow_one_geometry():
    geometry = it.Geometry(speed_mps=(5, 20), frame_s=0.05, rx_orientation_deg=(0, 0, 0), angle_spread_deg=5)
    tracks = tracks_of(geometry, 20, 5)
    ir = tracks.channel.ir
    zenith, azimuth = ir.aoa_zen, ir.aoa_az
    toward = torch.stack([zenith.sin() * azimuth.cos(), zenith.sin() * azimuth.sin(), zenith.cos()], 3)
    users = torch.tensor(geometry.irs_position_m) - LIGHT * ir.delay[..., :1] * toward[:, :, 0]
    steps = users.diff(dim=1)
    close(steps, steps[:, :1].expand_as(steps), 0, atol=1e-9)
    assert 0.25 < steps.norm(dim=2).min() < 0.4 < 0.8 < steps.norm(dim=2).max() < 1
    # Two frames' rays meet at the scatterer. Later ones must point at it, over lengths that fit the delays.
    rays = torch.stack([toward[:, 0, 1:], -toward[:, 1, 1:]], 3)
    reach = torch.linalg.lstsq(rays, steps[:, :1, :, None].expand(-1, 7, -1, -1)).solution[..., 0, :]
    lines = (users[:, :1] + reach * toward[:, 0, 1:])[:, None] - users[:, :, None]
    close(lines / lines.norm(dim=3, keepdim=True), toward[:, :, 1:], 0, atol=1e-6)
    close(lines.norm(dim=3).diff(dim=1), LIGHT * ir.delay[..., 1:].diff(dim=1), 0, atol=1e-5)
    turned = (ir.gain * (2j * math.pi * 28e9 * ir.delay).exp()).sgn()
    close(turned, turned[:, :1].expand_as(turned), 0, atol=1e-6)
    assert same(tracks.frame(0).ti, tracks.frame(-1).ti)


@pytest.mark.parametrize("users", [None, 2])
@pytest.mark.parametrize(
    "model", [it.Rician(0), it.RicianSite(0), it.SalehValenzuela(los_shadowing_db=0)], ids=type
)
def test_fading_is_gauss_markov_and_starts_from_the_snapshot(model, users):
    tracks = tracks_of(model, 1000, 4, correlation=0.8, users=users)
    snapshots = it.SyntheticChannels(model, dtype=torch.float64, system=MISO, users=users)
    assert same(tracks.frame(0), snapshots.draw("test", torch.arange(1000))[0])
    links = tracks.channel.links if users else tracks.channel
    # The line of sight of the paper's model has the delay zero, and no shadowing here.
    values = (links.ir.gain * (links.ir.delay == 0)).sum(-1) if isinstance(links, it.Channel) else links.ir
    close(autocorrelation(values), 0.8 ** np.arange(4), 0, atol=0.07)
    close(values[:, 3].abs().square().mean(), values[:, 0].abs().square().mean(), 0.15)
    assert same(tracks_of(model, 3, 4, correlation=0.8, users=users), tracks.take(slice(3)))


def test_a_line_of_sight_stays_while_the_rest_fades():
    close(autocorrelation(tracks_of(it.Rician(3), 2000, 2).channel.ir)[1], 0.75, 0.03)


def test_a_delayed_estimate_is_that_of_an_earlier_frame():
    source = it.SyntheticChannels(it.Rician(), system=MISO, frames=5, correlation=0.5)
    whole = source.draw("test", torch.arange(2))[0]
    truth, estimate = source.changed(delay_frames=2).draw("test", torch.arange(2))
    assert same(truth, whole.window(2))
    assert same(estimate, whole.window(0, 3))
    still, noisy = source.changed(correlation=1, nmse=0.1).draw("test", torch.arange(2))
    assert same(still.frame(0), still.frame(1))
    assert not same(noisy.frame(0), noisy.frame(1))


@pytest.mark.parametrize("users", [None, 2])
def test_splits_never_cut_a_track(users):
    channel = sample(60 * (users or 1))
    tracks = it.group_frames(it.group_users(channel, users) if users else channel, 3)
    seen = []
    for source in (it.StoredChannels(channel, frames=3, users=users), it.StoredChannels(tracks)):
        for split in ("train", "validation", "test"):
            assert same(
                source.draw(split, torch.arange(source.size(split)))[0], tracks.take(source.rows(split))
            )
            assert same(
                source.snapshots().draw(split, torch.arange(2))[0],
                tracks.take(source.rows(split)[:2]).frame(0),
            )
            seen += source.rows(split).tolist()
    assert sorted(seen) == sorted([*range(20)] * 2)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("kind", ["paths", "groups_of_matrices"])
def test_stored_tracks_come_back(kind, suffix, tmp_path):
    channel = sample(12) if kind == "paths" else it.group_users(sample(12).dense(SMALL), 2, [1, 3], [0, 1])
    tracks, path = it.group_frames(channel, 3), tmp_path / f"tracks.{suffix}"
    it.save_channels(tracks, path)
    assert same(it.load_channels(path, torch.float64), tracks)
    assert same(it.load_channels(path, torch.float64, frames=2), tracks.window(0, 2))
    it.save_channels(channel, path)
    assert same(it.load_channels(path, torch.float64, frames=3), tracks)


def test_tracks_of_format_4_keep_their_rates():
    path = DATA / "format_4" / "tracks.npz"
    assert np.load(path)["format_version"] == 4
    rates = it.Expert().rate(it.load_channels(path, torch.float64), SMALL)
    close_as_vector(rates, np.load(path.with_name("rates.npy")), 1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: it.group_frames(sample(7), 3), "7 samples do not fill whole tracks of 3 frames"),
        (lambda: it.StoredChannels(sample(8), frames=3, users=2), "4 groups do not fill whole tracks"),
        (lambda: it.SyntheticChannels(frames=3, delay_frames=3), "delay_frames=3 leaves no frame"),
        (lambda: it.SyntheticChannels(delay_frames=1), "needs frames="),
        (lambda: it.SyntheticChannels(it.Geometry(), frames=2, correlation=0.5), "change by speed_mps"),
        (lambda: it.StoredChannels(it.group_frames(sample(), 2), frames=3), "stored tracks have 2 frames"),
        (lambda: it.Geometry(speed_mps=(3, 1)), "speed_mps must be"),
        (lambda: it.group_frames(sample(), 2).frame(2), "frame must be"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_speed_without_frames_is_pointed_out():
    with pytest.warns(it.IrstorchWarning, match="speed_mps has no effect"):
        it.SyntheticChannels(it.Geometry(speed_mps=3))


def test_a_user_who_drives_behind_the_surface_is_served_by_a_two_sided_one_alone():
    geometry = it.Geometry(speed_mps=30, frame_s=1, user_region_m=(0, 0, 0), paths=1)  # a line of sight alone
    source = it.SyntheticChannels(geometry, frames=2, block_direct=True)
    star = replace(MISO, surface=it.surfaces.STAR())
    tracks = source.sized_for(star).draw("test", torch.arange(12))[0]
    behind = tracks.frame(1).sides
    assert 0 < behind.sum() < 12
    assert (it.RandomIRS(0).rate(tracks, star)[:, 1] > 0).all()
    rates = it.RandomIRS(0).rate(source.sized_for(MISO).draw("test", torch.arange(12))[0], MISO)
    assert torch.equal(rates[:, 1] == 0, behind)
