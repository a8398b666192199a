"""The gain of an element against the physical optics of a metal plate."""

import math
import warnings
from dataclasses import replace

import pytest
import torch

import irstorch as it
from tests.helpers import close, sample

SISO = it.System((1, 1), (1, 1), (8, 6), 1, 1, 1, irs_pattern=1, irs_gain="area")
WAVELENGTH = 299_792_458 / SISO.carrier_hz


def link(tx, user, **options):
    """The surface is at the origin, and faces +x."""
    place = {"irs_position_m": (0, 0, 0), "irs_orientation_deg": (0, 0, 0), "user_region_m": (0, 0, 0)}
    return it.Geometry(tx, user_center_m=user, paths=1, **place, **options).sample(1, dtype=torch.float64)


def focused_gain(channel, system):
    _, ti, ir = channel.dense(system)
    return float((ti.flatten() * ir.flatten()).abs().sum().square())


@pytest.mark.parametrize("pitch", [(0.5, 0.5), (0.25, 0.25), (0.3, 0.45)])
def test_a_surface_reflects_like_a_plate_of_its_size(pitch):
    """In the far field a plate of area A gives (A / (4 pi d1 d2))^2 cos(incidence) cos(reflection)."""
    tx, user = (30, 20, 5), (10, -12, 3)
    far, near = math.hypot(*tx), math.hypot(*user)
    area = 48 * pitch[0] * pitch[1] * WAVELENGTH**2
    plate = (area / (4 * math.pi * far * near)) ** 2 * (tx[0] / far) * (user[0] / near)
    assert focused_gain(link(tx, user), replace(SISO, irs_spacing=pitch)) == pytest.approx(plate)


def test_a_large_surface_close_by_returns_less_than_was_sent():
    """Each isotropic antenna sends or collects over half of all directions at most."""
    close_by = link((0.1, 0.34, 0.34), (0.21, 0.34, 0.34), wavefront="spherical")
    assert 0.01 < focused_gain(close_by, replace(SISO, irs=(128, 128))) < 0.25


@pytest.mark.parametrize(
    ("settings", "excess"),
    [({}, "2.1 dB"), ({"spacing": 0.25}, "14.1 dB"), ({"irs_pattern": 0.5}, None), ({"spacing": 0.6}, None)],
)
@pytest.mark.parametrize(
    "use", [lambda channel, system: channel.dense(system), it.Expert()], ids=["dense", "model"]
)
def test_a_directivity_past_the_area_warns_once(settings, excess, use):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for system in [replace(SISO, irs_gain="directivity", **settings), replace(SISO, spacing=0.25)] * 2:
            use(sample(), system)
    assert [excess in str(found.message) for found in caught] == [True] * bool(excess)


def test_the_gain_of_the_area_is_checked_and_saved(tmp_path):
    for pattern in (None, 0.5):
        with pytest.raises(ValueError, match="irs_pattern of 1 or more"):
            replace(SISO, irs_pattern=pattern)
    it.save_designs(it.Expert()(sample(), SISO), SISO, tmp_path / "design.mat")
    assert it.load_designs(tmp_path / "design.mat")[1] == SISO


def test_a_geometry_follows_the_systems_carrier():
    low, generator = replace(SISO, carrier_hz=3.5e9), torch.Generator()
    follows = it.Geometry().sample(4, generator.manual_seed(0), system=low)
    close(follows.ti.gain, it.Geometry(carrier_hz=3.5e9).sample(4, generator.manual_seed(0)).ti.gain)
    close(follows.ti.gain.abs(), 8 * it.Geometry().sample(4, generator.manual_seed(0)).ti.gain.abs(), 1e-6)
    with pytest.raises(ValueError, match="give both the same"):
        it.Geometry(carrier_hz=28e9).sample(4, system=low)
