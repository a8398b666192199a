"""A user's side of the surface follows the user everywhere."""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.physics.propagation.channel import concatenate
from irstorch.surfaces import STAR
from irstorch.training.data import ChannelDataModule
from tests.helpers import SMALL, close, rate, sample, scaled

TWO_SIDED = replace(SMALL, surface=STAR())
PATTERNED = replace(TWO_SIDED, irs_pattern=1, irs_gain="area")
ASTRIDE = it.Geometry(user_center_m=(45, 6, 1.5), user_region_m=(4, 4, 0))  # the surface lies in y = 6


def coefficients(count):
    return torch.randn(count, 2, SMALL.irs_elements, dtype=torch.cdouble) * 0.7


def astride(count=8):
    return ASTRIDE.sample(count, torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("squint", [False, True])
@pytest.mark.parametrize("side", [0, 1])
def test_under_a_pattern_each_user_gets_the_paths_of_its_own_face(side, squint):
    system, channel, irs = (
        replace(PATTERNED, subcarriers=2, squint=squint),
        scaled(sample(), ti=300),
        coefficients(4),
    )
    cosine = channel.ir.aod_az.cos() * channel.ir.aod_zen.sin() * (1 - 2 * side)
    arriving = channel.ti.aoa_az.cos() * channel.ti.aoa_zen.sin()
    by_hand = scaled(
        channel, ir=(math.pi * cosine.clamp_min(0)).sqrt(), ti=(math.pi * arriving.clamp_min(0)).sqrt()
    )
    expected = it.digital_rate(irs[:, side], by_hand, replace(SMALL, subcarriers=2, squint=squint))
    user = it.group_users(channel, 1, sides=[side]).user(0)
    for given in (user, user.dense(system), *[channel] * (not side)):
        close(it.digital_rate(irs, given, system), expected)


@pytest.mark.slow
def test_with_nobody_behind_it_a_star_is_the_ideal_surface():
    system = replace(PATTERNED, tx=(1, 1), rx=(1, 1), tx_chains=1, rx_chains=1, streams=1, power_dbm=100)
    channel = scaled(sample(8), tr=0)
    close(
        rate(it.Converged(), channel, system),
        rate(it.Converged(), channel, replace(system, surface=None)),
        1e-3,
    )


def test_a_mirror_image_has_the_same_spherical_wave():
    """The user's array runs along y, so its mirror image is that of a user who is turned around."""
    hops = []
    for y, yaw in ((5.8, 0), (6.2, 180)):
        user = {"user_center_m": (50.2, y, 4), "user_region_m": (0, 0, 0), "rx_orientation_deg": (yaw, 0, 0)}
        channel = it.Geometry(**user, paths=1, wavefront="spherical").sample(1, dtype=torch.float64)
        hops.append(channel.dense(PATTERNED).ir)
    assert hops[0].abs().min() > 0
    close(hops[1], hops[0])


def test_users_behind_with_no_path_off_the_back_get_a_warning():
    with pytest.warns(it.IrstorchWarning, match="leave its back"):
        it.ZeroForcing()(it.group_users(it.Geometry().sample(2), 2, sides=[0, 1]), replace(PATTERNED))


@pytest.mark.parametrize("surface", [None, STAR()], ids=repr)
@pytest.mark.parametrize("dense", [False, True])
def test_a_user_taken_from_a_group_keeps_its_side(surface, dense):
    system, channel = replace(SMALL, surface=surface), scaled(sample(6), ti=300)
    group = it.group_users(channel.dense(SMALL) if dense else channel, 2, sides=[[0, 1], [1, 0], [1, 1]])
    irs = coefficients(6)
    seen = (
        irs[torch.arange(6), group.sides.flatten().long()] if surface else irs[:, 0] * ~group.sides.view(6, 1)
    )
    irs = irs if surface else irs[:, 0]
    flat = group.flat()
    tr, ti, ir = flat
    expected = it.digital_rate(seen, type(group.links)(tr, ti, ir), SMALL)
    halves = [flat.take(slice(2)), flat.take(slice(2, 6))]
    copies = copy.deepcopy(flat), pickle.loads(pickle.dumps(flat)), flat._replace(tr=tr), concatenate(halves)
    for users in (flat, flat.to(torch.float64), it.perturb(flat), *copies):
        close(it.digital_rate(irs, users, system), expected)
    close(it.digital_rate(irs[1::2], group.user(1), system), expected[1::2])
    assert torch.equal(it.group_users(flat, 2).sides, group.sides)
    with pytest.raises(ValueError, match="lost which side"):
        it.digital_rate(irs, type(flat)(*flat), system)


@pytest.mark.parametrize("system", [SMALL, TWO_SIDED, PATTERNED], ids=["ideal", "star", "pattern"])
def test_a_geometrys_sample_serves_every_surface_as_its_source_does(system):
    source = it.SyntheticChannels(ASTRIDE, users=2, dtype=torch.float64)
    unsized, sized = (x.draw("test", torch.arange(16))[0] for x in (source, source.sized_for(system)))
    assert 0.2 < unsized.sides.float().mean() < 0.8
    design = it.ZeroForcing()(sized, system)
    close(it.user_rates(design, unsized, system), it.user_rates(design, sized, system))


def test_a_sample_behind_a_star_has_the_rate_that_compare_gives():
    geometry = it.Geometry(user_center_m=(45, 10, 1.5), extra_loss_db=(300, 0, 0))
    drawn = geometry.sample(256, torch.Generator().manual_seed(0))
    compared = compare({"": it.Subspace()}, it.SyntheticChannels(geometry, users=1), TWO_SIDED, 256).rates[""]
    assert compared.mean() > 3
    assert rate(it.Subspace(), drawn, TWO_SIDED).mean() == pytest.approx(compared.mean(), rel=0.03)


def test_a_geometrys_sample_survives_being_rebuilt():
    channel = ASTRIDE.sample(8, torch.Generator().manual_seed(0), system=SMALL, dtype=torch.float64)
    for system, rebuilt in ((SMALL, it.Channel(*channel)), (TWO_SIDED, type(channel)(*channel))):
        close(rate(it.Subspace(), rebuilt, system), rate(it.Subspace(), astride(), system))
    group = it.group_users(channel, 2)
    assert not group._replace(sides=torch.zeros_like(group.sides)).flat().sides.any()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("users", [None, 2])
def test_the_sides_of_any_channel_are_saved(suffix, users, tmp_path):
    for channel in (astride(), it.group_users(scaled(sample(8), ti=300), 2, sides=[0, 1]).flat()):
        channel = it.group_users(channel, users) if users else channel
        it.save_channels(channel, tmp_path / f"users.{suffix}")
        stored = it.load_channels(tmp_path / f"users.{suffix}", torch.float64)
        assert torch.equal(stored.sides, channel.sides)
        for system in (SMALL, TWO_SIDED):
            design = it.ZeroForcing()(channel, system)
            close(
                it.spectral_efficiency(design, stored, system),
                it.spectral_efficiency(design, channel, system),
            )


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        ({"sides": [0, 1]}, {"users": 2}, [[0, 1]] * 3),
        ({"Sides": [[0, 1], [1, 1], [0, 0]]}, {"users": 2}, [[0, 1], [1, 1], [0, 0]]),
        ({"sides": [[0, 1, 0], [1, 1, 0]]}, {"users": 2}, [[0, 1], [1, 1], [0, 0]]),
        ({"sides": [False, True, True, True, False, False]}, {"users": 2}, [[0, 1], [1, 1], [0, 0]]),
        ({"sides": [0, 1, 1, 1, 0, 0]}, {}, [0, 1, 1, 1, 0, 0]),
        ({"back": [1, 0]}, {"users": 2, "names": {"sides": "back"}}, [[1, 0]] * 3),
        ({"sides": [1, 0]}, {"users": 2, "names": {"sides": None}}, [[0, 0]] * 3),
        ({"sides": [1, 2]}, {"users": 2}, ValueError),
        ({"sides": ["R", "T"]}, {"users": 2}, ValueError),
        ({"sides": [0, 1]}, {}, "pass users="),
    ],
)
def test_a_users_own_file_gives_the_sides(stored, options, expected, tmp_path):
    matrices = dict(zip(("H_tr", "H_ti", "H_ir"), (x.numpy() for x in sample(6).dense(SMALL)), strict=True))
    np.savez(tmp_path / "own.npz", **matrices, **stored)
    if expected is ValueError:
        with pytest.raises(ValueError, match="sides"):
            it.load_channels(tmp_path / "own.npz", system=SMALL, **options)
    elif isinstance(expected, str):
        with pytest.warns(it.IrstorchWarning, match=expected):
            assert not it.load_channels(tmp_path / "own.npz", system=SMALL, **options).sides.any()
    else:
        assert it.load_channels(tmp_path / "own.npz", system=SMALL, **options).sides.tolist() == expected


def test_sources_and_loaders_keep_the_sides_of_single_users():
    channel = astride(20)
    for users in (None, 2):
        source = it.StoredChannels(channel, users=users, gain_error=0.1)
        batch = next(iter(ChannelDataModule(source).test_dataloader()))
        for drawn in batch[:2]:
            assert torch.equal(drawn.sides.flatten(), channel.sides[source.rows("test")])


@pytest.mark.parametrize("errors", [{"gain_error": 0.2, "angle_error_deg": 3}, {"nmse": 0.1}])
def test_an_estimate_of_groups(errors):
    users = sample(6).dense(SMALL) if "nmse" in errors else sample(6)
    group = it.group_users(users, 3, weights=[1, 2, 3], sides=[0, 1, 0])
    estimate = it.perturb(group, **errors)
    assert torch.equal(estimate.weights, group.weights)
    assert torch.equal(estimate.sides, group.sides)
    for name in ("tr", "ti", "ir"):
        mine, true = (
            getattr(getattr(x.links, name), "gain", getattr(x.links, name)) for x in (estimate, group)
        )
        assert 0.05 < (mine - true).norm() / true.norm() < 0.4
        assert torch.equal(mine[:, 0], mine[:, 1]) == (name == "ti")
