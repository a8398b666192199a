"""Against the live Sionna package."""

import math
from dataclasses import replace

import pytest
import torch

import irstorch as it
from tests.helpers import close, close_as_vector, results

sionna = pytest.importorskip("sionna.phy")
SYSTEM = it.System((2, 2), (1, 1), (4, 3), 2, 1, 1, irs_spacing=(0.4, 0.3), power_dbm=60)
AT_ONE_SPOT = {"user_region_m": (0, 0, 0), "user_center_m": (58, 2, 1.5)}


def draw(count, system=SYSTEM, options=None, **settings):
    source = it.SyntheticChannels(it.TR38901(**settings), system=system, **options or {})
    return source.draw("test", torch.arange(count))[0]


@pytest.mark.slow
def test_the_path_loss_and_the_line_of_sight_are_those_of_the_standard():
    channel = draw(100, **AT_ONE_SPOT)
    layout = {name: getattr(it.TR38901(), name) for name in ("tx_position_m", "irs_position_m")} | AT_ONE_SPOT
    sight = it.Geometry(paths=1, **layout).sample(1).dense(SYSTEM)
    for link, start, end in (
        ("ti", "tx_position_m", "irs_position_m"),
        ("ir", "irs_position_m", "user_center_m"),
    ):
        matrices, expected = getattr(channel, link).flatten(1), getattr(sight, link).flatten()
        # Table 7.4.1-1, UMi in line of sight. The shadowing has 4 dB, and the mean K-factor is 9 dB.
        loss_db = 32.4 + 21 * math.log10(math.dist(layout[start], layout[end])) + 20 * math.log10(28)
        assert float(10 * matrices.abs().square().mean(1).log10().mean()) == pytest.approx(-loss_db, abs=1.3)
        shares = (matrices @ expected.conj() / expected.norm() / matrices.norm(dim=1)).abs().square()
        assert shares.median() > 0.8


def test_a_sample_depends_on_its_number_alone_and_no_generator_is_disturbed(monkeypatch):
    sionna.config.seed = 5
    torch.manual_seed(1)
    before, sionnas = torch.get_rng_state(), sionna.config.torch_rng("cpu").get_state()
    # These reach the generator of every GPU.
    monkeypatch.setattr(type(sionna.config), "_reset_rngs", None)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", None)
    source = it.SyntheticChannels(it.TR38901(line_of_sight=(None, None, True)), system=SYSTEM)
    both, second = (source.draw("test", torch.tensor(index))[0] for index in ([0, 1], [1]))
    assert all(map(torch.equal, both.take(slice(1, 2)), second))
    assert not torch.allclose(both.ir[0], both.ir[1])
    assert sionna.config.seed == 5
    assert torch.equal(sionna.config.torch_rng("cpu").get_state(), sionnas)
    assert torch.equal(torch.get_rng_state(), before)


def test_tracks_turn_at_no_more_than_the_doppler_frequency():
    system, options = replace(SYSTEM, subcarriers=2), {"frames": 3, "users": 2}
    tracks = draw(6, system, options, speed_mps=10, frame_s=2e-5)
    first, second = (tracks.frame(t).flat() for t in range(2))
    close_as_vector(first.ir, draw(6, system, {"users": 2}).flat().ir, 1e-5)
    close(second.ti, first.ti, 1e-5)
    turns = (second.ir * first.ir.conj()).flatten(1).sum(1).angle().abs()
    largest = 2 * math.pi * 10 * 2e-5 * system.carrier_hz / 299_792_458
    assert 0.6 * largest < turns.max() < 1.05 * largest


@pytest.mark.parametrize("scenario", ["uma", "inh"])
def test_the_command(scenario, command):
    sizes = (
        "system=single_antenna system.tx=[2,2] system.irs=[2,2] data.samples=2 data.frames=2 data.speed_mps=3"
    )
    command(
        "evaluate",
        "data=tr38901",
        f"data.scenario={scenario}",
        "model=subspace",
        "output_dir=out",
        *sizes.split(),
    )
    assert float(results("out")[0]["rate"]) > 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"user_center_m": (50, 0, 0)}, "height of each user"),
        ({"user_region_m": (20, 16, 1)}, "height of each user"),
        ({"irs_position_m": (50, 20, 1)}, "height of the IRS"),
        ({"user_center_m": (50, 8, 1.5)}, "IRS-RX link"),
        ({"scenario": "inh", "tx_position_m": (-200, 0, 3)}, "TX-RX link"),
        ({"system": replace(SYSTEM, carrier_hz=300e9)}, "carrier_hz"),
    ],
)
def test_what_lies_outside_the_standards_ranges_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        draw(1, **settings)


def test_only_a_two_sided_surface_reaches_users_behind_it():
    behind = {"user_center_m": (50, 40, 1.5)}
    assert not draw(2, **behind).ir.any()
    channel = draw(2, replace(SYSTEM, surface=it.surfaces.STAR()), **behind)
    assert channel.ir.any()
    assert channel.sides.all()
