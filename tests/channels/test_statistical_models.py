"""Each source against its theory."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from tests.helpers import SMALL, close, close_as_vector, rate, sample

TINY = it.System(tx=(2, 1), rx=(2, 1), irs=(3, 2), tx_chains=1, rx_chains=1, streams=1, snr_db=0)


def drawn(model, count, system=TINY, **options):
    return it.SyntheticChannels(model, system=system, dtype=torch.float64, **options).draw(
        "test", torch.arange(count)
    )


@pytest.mark.parametrize("subcarriers", [1, 6])
def test_rician_power_and_k_factor(subcarriers):
    model = it.Rician(k_factor=(0, 3, 10), path_loss_db=(0, 20, 7))
    channel = drawn(model, 20_000, replace(TINY, subcarriers=subcarriers))[0]
    for matrix, factor, loss_db in zip(channel, model.k_factor, model.path_loss_db, strict=True):
        power = matrix.abs().square()
        close(power.mean(), 10 ** (-loss_db / 10), 0.015)
        close(power.var() / power.mean() ** 2, (1 + 2 * factor) / (1 + factor) ** 2, 0.04)


@pytest.mark.parametrize("correlation", [0.7, "isotropic"])
def test_correlation_across_the_irs(correlation):
    channel = drawn(it.Rician(0, irs_correlation=correlation), 20_000, replace(TINY, spacing=0.2))[0]
    across, down = (np.abs(x[:, None] - x) for x in np.divmod(np.arange(6), 2))
    expected = 0.7 ** (across + down) if correlation == 0.7 else np.sinc(0.4 * np.hypot(across, down))
    for rows in (channel.ti[:, 0].mT.flatten(0, 1), channel.ir.flatten(0, 2)):
        close_as_vector(rows.T @ rows.conj() / len(rows), expected + 0j, 0.02)


def test_a_link_budget_by_hand():
    still = {"user_region_m": (0, 0, 0), "paths": 1, "exponent": 2, "extra_loss_db": 0}
    geometry = it.Geometry((0, 0, 0), (30, 40, 0), (36, 32, 0), **still)
    channel = drawn(geometry, 1, block_direct=True)[0]
    free_space_db = [20 * math.log10(4 * math.pi * metres * 28e9 / 299_792_458) for metres in (50, 10)]
    snr_db = 40 + 91 - sum(free_space_db) + 10 * math.log10(64 * 16 * 256**2)
    close(rate(it.Expert(), channel, it.System()), [math.log2(1 + 10 ** (snr_db / 10))])
    close(channel.ti.delay, [[50 / 299_792_458]])


def test_line_of_sight_matrices_follow_from_the_distances_between_elements():
    from scipy.spatial.transform import Rotation

    places = {"tx": (0, 0, 900), "irs": (5000, 3000, 400), "rx": (4000, -2000, 100)}
    turns = {"tx": (20, 10, -30), "irs": (-100, 5, 40), "rx": (140, -20, 15)}
    geometry = it.Geometry(
        *places.values(), (0, 0, 0), None, *turns.values(), exponent=2, extra_loss_db=0, paths=1
    )
    wavelength, elements = 299_792_458 / 28e9, {}
    for end in places:
        across, down = np.divmod(np.arange(math.prod(getattr(SMALL, end))), getattr(SMALL, end)[1])
        offsets = np.stack([0 * across, across, down], 1) * wavelength / 2
        elements[end] = places[end] + Rotation.from_euler("ZYX", turns[end], degrees=True).apply(offsets)
    for matrix, (to, start) in zip(
        drawn(geometry, 1)[0].dense(SMALL), (("rx", "tx"), ("irs", "tx"), ("rx", "irs")), strict=True
    ):
        distance = np.linalg.norm(elements[to][:, None] - elements[start], axis=2)
        close(
            matrix[0, 0],
            wavelength / (4 * np.pi * distance) * np.exp(-2j * np.pi * distance / wavelength),
            1e-3,
        )


def test_geometric_scattering_has_its_power_k_factor_and_delay_spread():
    paths = drawn(it.Geometry(user_region_m=(0, 0, 0), k_factor=4), 10_000)[0].tr
    power, distance = paths.gain.abs().square().mean(0), math.dist((0, 0, 10), (45, 0, 1.5))
    close(power.sum(), (299_792_458 / 28e9 / 4 / math.pi) ** 2 * distance**-3.5 * 1e-3, 0.01)
    close(power[0] / power[1:].sum(), 4.0, 0.02)
    close((paths.delay[:, 1:] - paths.delay[:, :1]).mean(), 20e-9, 0.02)


def test_two_hop_channels_have_the_published_gain_under_perfect_knowledge():
    system = it.System((1, 1), (1, 1), (8, 8), 1, 1, 1, snr_db=0)
    channel = drawn(it.TwoHop(), 30_000, system)[0]
    gain = (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1).square().mean()
    assert 10 * gain.log10() == pytest.approx(35.65, abs=0.3)  # both means have heavy tails


@pytest.mark.parametrize(
    "model", [it.Rician(), it.Geometry(), it.SalehValenzuela()], ids=lambda m: type(m).__name__
)
def test_samples_are_fixed_by_their_index_and_blocking_takes_only_the_direct_link(model):
    source = it.SyntheticChannels(model, system=TINY)
    whole, part = (source.draw("test", index)[0] for index in (torch.arange(9), torch.tensor([7, 2])))
    torch.testing.assert_close(part, whole.take(torch.tensor([7, 2])), rtol=1e-6, atol=0)
    blocked = source.changed(block_direct=True).draw("test", torch.arange(9))[0]
    torch.testing.assert_close(blocked[1:], whole[1:], rtol=0, atol=0)
    assert (rate(it.NoIRS(), blocked, TINY) == 0).all()
    assert not torch.equal(
        *(rate(it.NoIRS(), source.draw(s, torch.arange(9))[0], TINY) for s in ("train", "test"))
    )


def test_estimation_error_of_matrices():
    truth, estimate = drawn(it.Rician(path_loss_db=(0, 30, 60)), 5000, nmse=0.1)
    for true, estimated in zip(truth, estimate, strict=True):
        close((estimated - true).abs().square().mean() / true.abs().square().mean(), 0.1, 0.03)


def test_the_munich_site_gives_its_published_rate():
    channel = it.load_channels(it.munich_site_path())
    first = it.StoredChannels(channel, block_direct=True).draw("all", torch.arange(400))[0]
    assert channel.samples == 5000
    close(rate(it.Expert(), first, it.System(power_dbm=30)).mean(), 2.85, 0.003)


def test_rays_share_their_clusters_power_and_spread_about_its_angles():
    settings = {"paths": 3, "nlos_shadowing_db": 0.0, "los_shadowing_db": 0.0}
    plain, rays = sample(4000, **settings), sample(4000, rays=5, angle_spread_deg=7.5, **settings)
    for before, after in zip(plain, rays, strict=True):
        close(after.gain.abs().square().sum(1).mean(), before.gain.abs().square().sum(1).mean(), 0.03)
        assert torch.equal(after.delay, before.delay.repeat_interleave(5, 1))
    offsets = (rays.tr.aoa_zen - plain.tr.aoa_zen.repeat_interleave(5, 1)).rad2deg()
    close(torch.stack([offsets.std(), offsets.abs().mean()]), [7.5, 7.5 / 2**0.5], 0.02)
    assert ((rays.ti.gain != 0).sum(1) == 1 + 2 * 5).all()
    line_of_sight = rays.ti.gain[:, 1::5] == 0
    for name in ("gain", "aod_az"):
        assert torch.equal(
            getattr(rays.ti, name)[:, ::5][line_of_sight], getattr(plain.ti, name)[line_of_sight]
        )


def test_rays_fade_along_a_track_and_keep_their_angles():
    model = it.SalehValenzuela(paths=2, rays=3, nlos_shadowing_db=0.0)
    tracks = it.SyntheticChannels(model, frames=2, correlation=0.6).draw("test", torch.arange(3000))[0]
    first, second = (tracks.frame(n).tr for n in range(2))
    assert torch.equal(first.gain, it.SyntheticChannels(model).draw("test", torch.arange(3000))[0].tr.gain)
    assert torch.equal(first.aod_az, second.aod_az)
    close((first.gain.conj() * second.gain).sum().real / first.gain.abs().square().sum(), 0.6, 0.05)
