"""Spherical wavefronts, beam squint, the elements' pattern and a rectangular pitch."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.objectives import MinPower
from irstorch.physics.propagation.sides import mirrored_to_front
from irstorch.surfaces import STAR, Active, BeyondDiagonal
from tests.helpers import SMALL, build, close, rate, sample, scaled
from tests.physics.test_surfaces import WIDE

LIGHT = 299_792_458.0
SISO = it.System((1, 1), (1, 1), (64, 64), 1, 1, 1, power_dbm=30)
ALL = replace(SMALL, subcarriers=3, bandwidth_hz=3e9, squint=True, irs_pattern=1.5, irs_spacing=(0.4, 0.7))
ROOM = it.Geometry(
    (0, 0, 1), (0.5, 0.4, 1.1), (0.3, 0.1, 0.9), (0.1, 0.1, 0.1), None, (20, 10, -30), (-110, -15, 25),
    extra_loss_db=(40, 10, 10), paths=3, wavefront="spherical",
)  # fmt: skip


def drawn(geometry, count=4, dtype=torch.float64):
    return geometry.sample(count, torch.Generator().manual_seed(0), dtype=dtype)


def in_sight(**settings):
    return it.Geometry(**{"paths": 1, "extra_loss_db": (300, 0, 0), "wavefront": "spherical"} | settings)


def snr_db(model, channel, system):
    return 10 * (rate(model, channel, system).exp2() - 1).log10()


def elements(position, turn_deg, shape, pitch, wavelength):
    local = [(0, h * pitch[0], v * pitch[1]) for h in range(shape[0]) for v in range(shape[1])]
    return position + Rotation.from_euler("ZYX", turn_deg, degrees=True).apply(np.array(local) * wavelength)


@pytest.mark.parametrize("squint", [False, True])
@pytest.mark.parametrize("pattern", [None, 1.5])
def test_matrices_against_the_positions_of_the_elements(squint, pattern):
    system, turn, exponents = (
        replace(ALL, squint=squint, irs_pattern=pattern, irs_gain="directivity"),
        (140, 30, 50),
        (3.0, 2.0, 2.4),
    )
    room = replace(
        ROOM, paths=1, user_region_m=(0, 0, 0), rx_orientation_deg=turn, extra_loss_db=0, exponent=exponents
    )
    wavelength = LIGHT / 28e9
    tx = elements(room.tx_position_m, room.tx_orientation_deg, system.tx, (0.5, 0.5), wavelength)
    irs = elements(room.irs_position_m, room.irs_orientation_deg, system.irs, (0.4, 0.7), wavelength)
    rx = elements(room.user_center_m, turn, system.rx, (0.5, 0.5), wavelength)
    normal = Rotation.from_euler("ZYX", room.irs_orientation_deg, degrees=True).apply([1, 0, 0])
    ends = (rx, tx, 0), (irs, tx, -1), (rx, irs, 1)
    for matrix, (to, start, outward), exponent in zip(
        drawn(room, 1).dense(system), ends, exponents, strict=True
    ):
        lines = to[:, None] - start
        distance = np.linalg.norm(lines, axis=2)
        amplitude = wavelength / (4 * np.pi) * distance ** (-exponent / 2)
        if pattern and outward:
            amplitude = (
                amplitude * (2 * (pattern + 1) * (outward * lines @ normal / distance) ** pattern) ** 0.5
            )
        offsets = np.arange(3)[:, None, None] * 1e9
        cycles = (28e9 * distance + offsets * (distance if squint else distance[0, 0])) / LIGHT
        close(matrix[0], amplitude * np.exp(-2j * np.pi * cycles))


def test_far_away_and_narrowband_they_are_the_plane_model():
    far = it.Geometry((0, 0, 1e5), (5e5, 6e4, 4e4), (4.5e5, 0, 1.5e4))
    for system in (replace(ALL, squint=False), ALL):
        for sphere, plane in zip(
            *(drawn(replace(far, wavefront=w)).dense(system) for w in ("spherical", "plane")), strict=True
        ):
            close(sphere, plane, 1e-4)
    narrow = replace(ALL, bandwidth_hz=10.0)
    for pair in zip(*(sample().dense(replace(narrow, squint=s)) for s in (True, False)), strict=True):
        close(*pair)


def test_a_close_users_gain_stops_growing_as_the_size_squared():
    channel = drawn(
        in_sight(user_center_m=(50, 5.88, 4), user_region_m=(0, 0, 0), irs_orientation_deg=(-110, 0, 0)), 1
    )
    gains = []
    for side in (1, 2, 128, 256):
        _, ti, ir = channel.dense(replace(SISO, irs=(side, side), irs_pattern=2))
        gains.append(20 * (ti.flatten() * ir.flatten()).abs().sum().log10())
    assert gains[1] - gains[0] == pytest.approx(12.04, abs=0.3)
    assert gains[3] - gains[2] < 4


def test_squint_against_its_closed_form():
    system = it.System((1, 1), (1, 1), (256, 1), 1, 1, 1, 2, 400e6, 0, 0, carrier_hz=30e9, squint=True)
    one, level = torch.ones(1, 1, dtype=torch.float64), math.pi / 2
    into = it.Paths(one + 0j, 0 * one, level * one, 0 * one, level * one, 0 * one)
    channel = it.Channel(into._replace(gain=0j * one), into, into._replace(aod_az=math.pi / 3 * one))
    bound = it.bind(channel, system)
    carrier, above = bound.reflect(it.stages.align_irs(bound)).mode_gains(1).flatten()
    turn = math.pi * math.sin(math.pi / 3) * 200e6 / 30e9 / 2
    assert above / carrier == pytest.approx((math.sin(256 * turn) / (256 * math.sin(turn))) ** 2)
    assert 10 * (carrier / above).log10() == pytest.approx(10.04, abs=0.01)


def test_a_pattern_sends_all_its_power_to_the_front():
    generator, one = torch.Generator().manual_seed(0), torch.ones(200_000, 1, dtype=torch.float64)
    azimuth, height = torch.rand(2, 200_000, 1, generator=generator, dtype=torch.float64) * 2 - 1
    paths = it.Paths(one + 0j, *[math.pi * azimuth, height.acos()] * 2)
    tr, *hops = it.Channel(paths, paths, paths).dense(replace(SISO, irs=(1, 1), irs_pattern=3, spacing=1))
    close(tr.abs().flatten(), one.flatten())
    for hop in hops:
        assert hop.abs().square().mean() == pytest.approx(1, abs=0.02)
        assert not hop.flatten()[azimuth.flatten().abs() > 0.5].any()


CHANNELS = {
    "sphere": (replace(ALL, squint=False), lambda: drawn(ROOM)),
    "squint": (ALL, lambda: scaled(sample(), ti=300)),
    "both": (ALL, lambda: drawn(ROOM)),
    "factored": (replace(ALL, squint=False, bandwidth_hz=2e8), lambda: scaled(sample(), ti=300)),
}
SURFACES = [None, BeyondDiagonal(4), Active(30, -60), STAR()]


@pytest.mark.parametrize("surface", SURFACES, ids=repr)
@pytest.mark.parametrize("name", CHANNELS)
def test_paths_and_matrices_give_one_rate(name, surface):
    system, channel = replace(CHANNELS[name][0], surface=surface), CHANNELS[name][1]()
    group = it.group_users(channel, 2, sides=[0, 1])
    if surface == STAR():  # the second user of each group moves to its mirror image, behind the surface
        group = it.group_users(mirrored_to_front(group.flat()), 2, sides=[0, 1])
    groups = [group, it.group_users(group.flat().dense(system), 2)]
    for model, (paths, matrices) in (
        (it.Expert(), (channel, channel.dense(system))),
        (it.ZeroForcing(), groups),
    ):
        design = model(paths, system)
        it.check_design(design, system, matrices)
        close(*(it.spectral_efficiency(design, x, system) for x in (paths, matrices)))


@pytest.mark.parametrize("name", CHANNELS)
def test_paths_and_matrices_give_one_slope(name):
    system, channel = CHANNELS[name][0], CHANNELS[name][1]()
    phases = it.stages.Point.subspace(it.bind(channel, system).aligned()).latent
    points = (it.stages.Point(it.bind(x, system), phases) for x in (channel, channel.dense(system)))
    for pair in zip(*(point.gradients()[0] for point in points), strict=True):
        close(*(x.resolve_conj() for x in pair), 1e-6)


def test_a_tabulated_surface_follows_the_frequency_under_squint():
    system, channel = replace(WIDE, squint=True), scaled(sample(), ti=300)
    design = it.Expert()(channel, system)
    close(*(it.spectral_efficiency(design, x, system) for x in (channel, channel.dense(system))))


def test_a_pattern_and_a_pitch_keep_the_kernels():
    system, channel = CHANNELS["factored"][0], CHANNELS["factored"][1]().to(torch.float32)
    assert it.bind(channel, system).has_kernels() == it.bind(channel, SMALL).has_kernels()
    design = it.Expert()(channel, system)
    close(*(it.spectral_efficiency(design, x, system) for x in (channel, channel.dense(system))), 1e-4)


@pytest.mark.filterwarnings("ignore:this model's hypotheses")
@pytest.mark.parametrize("name", MODELS)
def test_every_model_runs_with_all_of_them(name):
    channel = drawn(ROOM, dtype=torch.float32)
    for given in (channel, *[it.group_users(channel, 2)] * ENTRIES[name].groups):
        with torch.inference_mode():
            design = build(name)(given, ALL)
        it.check_design(design, ALL)
        assert (it.spectral_efficiency(design, given, ALL) > 0).all()


def test_aware_designs_focus_and_the_expert_does_not():
    channel = drawn(it.Geometry(wavefront="spherical"), dtype=torch.float32)
    tr, ti, ir = (x.flatten(1) for x in channel.dense(SISO))
    optimum = 20 * (tr.abs()[:, 0] + (ti * ir).abs().sum(1)).log10() + 121
    for model in (it.Converged(20, 3), it.pretrained("unfolded")):
        assert (optimum - snr_db(model, channel, SISO)).abs().max() < 0.1
    channel = drawn(in_sight(user_region_m=(0, 0, 0)), 1)
    loss = snr_db(it.Converged(2, 2), channel, SISO) - snr_db(it.Expert(), channel, SISO)
    assert loss == pytest.approx(7.4, abs=0.1)


@pytest.mark.parametrize("power_dbm", [10, 50])
def test_aware_designs_beat_a_focus_at_any_one_frequency(power_dbm):
    system = replace(SISO, irs=(32, 32), subcarriers=16, bandwidth_hz=4e9, squint=True, power_dbm=power_dbm)
    channel = drawn(in_sight(), dtype=torch.float32)
    _, ti, ir = channel.dense(system)
    focused = (ti[..., 0] * ir[:, :, 0]).sgn().conj()
    best = torch.stack([it.digital_rate(irs, channel, system) for irs in focused.unbind(1)]).amax(0)
    for model in (it.Converged(20, 5), it.pretrained("unfolded")):
        assert (rate(model, channel, system) > best).all()


def messages(act):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        act()
    return [str(x.message) for x in caught if "1 dB" in str(x.message)]


def test_plane_waves_that_were_drawn_for_smaller_arrays_are_refused_and_a_tracers_get_a_warning():
    large, low = replace(SISO, irs=(128, 128)), it.SyntheticChannels(it.Geometry(carrier_hz=2.4e9))
    with pytest.raises(ValueError, match=r"near field of this IRS.* with system="):
        it.Expert()(drawn(it.Geometry()), large)
    assert not messages(lambda: it.Expert()(drawn(it.Geometry(wavefront="plane")), large))
    assert not messages(lambda: compare({"": it.Expert()}, it.SyntheticChannels(), large, 8))
    traced = it.Channel(*(it.Paths(*paths) for paths in drawn(it.Geometry())))
    assert len(messages(lambda: [it.Expert()(traced, large) for _ in range(2)])) == 1
    with pytest.raises(ValueError, match="give both the same"):
        compare({"": it.Expert()}, low, ALL, 8)
    with pytest.raises(ValueError, match="irs_pattern acts on paths"):
        compare({"": it.Subspace()}, it.SyntheticChannels(it.Rician()), ALL, 8)


@pytest.mark.parametrize(
    ("side", "model", "warns"),
    [(128, it.BeamSweep, True), (16, it.BayesianPursuit, False), (128, it.Greedy, False)],
)
def test_pilot_models_say_when_plane_waves_no_longer_fit(side, model, warns):
    link = it.Sounder(drawn(in_sight(), 2, torch.float32), replace(SISO, irs=(side, side)), 4)
    assert ["hypotheses" in message for message in messages(lambda: model().acquire(link))] == [True] * warns


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_they_are_saved(suffix, tmp_path):
    group, system = it.group_users(drawn(ROOM), 2), replace(ALL, irs_pattern=0)
    design = it.ZeroForcing()(group, system)
    it.save_designs(design, system, tmp_path / f"design.{suffix}")
    it.save_channels(group, tmp_path / f"group.{suffix}")
    assert it.load_designs(tmp_path / f"design.{suffix}")[1] == system
    stored = it.load_channels(tmp_path / f"group.{suffix}", torch.float64)
    close(it.user_rates(design, stored, system), it.user_rates(design, group, system))


@pytest.mark.parametrize("surface", SURFACES[1:], ids=repr)
@pytest.mark.slow
def test_nothing_reads_a_value_or_leaves_the_device(surface):
    system, group = replace(ALL, surface=surface), it.group_users(drawn(ROOM), 2, sides=[0, 1]).to("meta")
    for model in (it.ZeroForcing(), it.GeneralRefiner(1, objective=MinPower(1)).to("meta")):
        assert it.user_rates(model(group, system), group, system).is_meta


@pytest.mark.parametrize("surface", SURFACES, ids=repr)
def test_the_rate_is_differentiable_in_a_direction_of_arrival(surface):
    system, channel = replace(ALL, surface=surface), drawn(ROOM, 1)
    design = it.Expert()(channel, system)

    def of_azimuth(azimuth):
        return it.spectral_efficiency(
            design, channel._replace(ti=channel.ti._replace(aoa_az=azimuth)), system
        )

    assert torch.autograd.gradcheck(of_azimuth, channel.ti.aoa_az.clone().requires_grad_())
