"""Blocks, amplifiers and two sides: their rates, constraints and files."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.objectives import EnergyEfficiency, MinPower, radiated_watts
from irstorch.physics.design import expected_shapes
from irstorch.surfaces import STAR, Active, BeyondDiagonal
from tests.helpers import SMALL, close, sample, scaled

OFDM = replace(SMALL, subcarriers=3)
ACTIVE = Active(30, -50, 40)
SURFACES = {
    "blocks": BeyondDiagonal(4),
    "whole": BeyondDiagonal(20, symmetric=False),
    "active": ACTIVE,
    "star": STAR(),
    "coupled": STAR(coupled=True),
    "switching": STAR(switching=True),
}
each_surface = pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)


def groups(system, count=3, sides=(0, 1), dense=False):
    channel = scaled(sample(2 * count), ti=300)
    return it.group_users(channel.dense(system) if dense else channel, 2, sides=sides)


def random_design(system, samples, users=None):
    generator = torch.Generator().manual_seed(1)
    shapes = expected_shapes(system, samples, users)
    parts = (torch.randn(shape, generator=generator, dtype=torch.cdouble) for shape in shapes)
    return (it.MultiUserDesign if users else it.Design)(*parts)


def dense_results(design, group, system):
    """Each user's rate, and what the surface sends, from whole matrices."""
    links = group.flat() if isinstance(group.links, it.DenseChannel) else group.flat().dense(system)
    tr, ti, ir = (x.unflatten(0, (group.samples, -1)).numpy() for x in links)
    irs, analog, send, combiner, receive = (part.resolve_conj().numpy() for part in design)
    surface, noise = system.surface, 10 ** (system.noise_dbm / 10 - 3)
    added = 10 ** (surface.noise_dbm / 10 - 3) if isinstance(surface, Active) else 0
    rates, sent = np.zeros(tr.shape[:3]), np.zeros(len(tr))
    for b, u, k in np.ndindex(rates.shape):
        side = int(group.sides[b, u])
        if isinstance(surface, STAR):
            phi = np.diag(irs[b, side])
        else:
            phi = (block_diag(*irs[b]) if irs.ndim == 4 else np.diag(irs[b])) * (1 - side)
        w, f = combiner[b, u] @ receive[b, u, k], analog[b] @ send[b, k]
        received, spill = (
            w.conj().T @ (tr[b, u, k] + ir[b, u, k] @ phi @ ti[b, 0, k]) @ f,
            w.conj().T @ ir[b, u, k] @ phi,
        )
        own = received[:, u * system.streams : (u + 1) * system.streams]
        everything = noise * w.conj().T @ w + added * spill @ spill.conj().T + received @ received.conj().T
        rates[b, u, k] = np.log2(
            np.linalg.det(everything).real / np.linalg.det(everything - own @ own.conj().T).real
        )
        sent[b] += (u == 0) * (np.linalg.norm(phi @ ti[b, 0, k] @ f) ** 2 + added * np.linalg.norm(phi) ** 2)
    return rates.mean(2), sent


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("subcarriers", [1, 3])
@pytest.mark.parametrize("surface", [None, BeyondDiagonal(5), Active(30, 0), STAR()], ids=repr)
def test_rates_against_a_dense_calculation(surface, subcarriers, dense):
    system = replace(SMALL, surface=surface, subcarriers=subcarriers)
    group, design = groups(system, dense=dense), random_design(system, 3, 2)
    rates, sent = dense_results(design, group, system)
    close(it.user_rates(design, group, system), rates)
    if isinstance(surface, Active):
        close(radiated_watts(design, group, system) - radiated_watts(design), sent, 1e-6)
        quiet = replace(system, surface=Active(30, -300))
        assert (it.user_rates(design, group, quiet)[:, 0] > 1.001 * torch.from_numpy(rates[:, 0])).any()
    alone, one = random_design(system, 3), it.group_users(group.user(0), 1)
    as_group = it.MultiUserDesign(*alone[:3], alone[3][:, None], alone[4][:, None])
    close(it.spectral_efficiency(alone, group.user(0), system), dense_results(as_group, one, system)[0][:, 0])


def test_the_digital_rate_counts_the_amplified_noise():
    system = it.System((4, 1), (3, 1), (6, 1), 4, 3, 3, power_dbm=30, noise_dbm=30, surface=Active(30, 25))
    channel = it.SyntheticChannels(it.Rician(0), dtype=torch.float64, system=system).draw(
        "test", torch.arange(4)
    )[0]
    irs = random_design(system, 4).irs
    spill = channel.ir[:, 0] * irs[:, None]
    white = torch.linalg.inv(torch.linalg.cholesky(torch.eye(3) + 10**-0.5 * spill @ spill.mH))
    direct = channel._replace(tr=white[:, None] @ (channel.tr + spill[:, None] @ channel.ti))
    close(
        it.digital_rate(irs, channel, system), it.digital_rate(0 * irs, direct, replace(system, surface=None))
    )


BREACHES = [
    ("blocks", lambda irs: 1.01 * irs, "unitarity"),
    ("blocks", lambda irs: irs.roll(1, 2), "symmetry"),
    ("active", lambda irs: 1.01 * irs, "IRS power"),
    ("active", lambda irs: 101 * irs.sgn(), "IRS gain"),
    ("star", lambda irs: 0.99 * irs, "energy split"),
    ("coupled", lambda irs: irs.abs() + 0j, "coupling"),
    ("switching", lambda irs: (irs + irs.flip(1)) * 0.5**0.5, "switching"),
]


@pytest.mark.parametrize(("name", "spoil", "message"), BREACHES, ids=[case[2] for case in BREACHES])
def test_each_constraint_is_checked(name, spoil, message):
    system = replace(OFDM, surface=SURFACES[name])
    group = groups(system)
    design = it.ZeroForcing()(group, system)
    it.check_design(design, system, group)
    with pytest.raises(ValueError, match=message):
        it.check_design(design._replace(irs=spoil(design.irs)), system, group)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: replace(SMALL, surface=BeyondDiagonal(2), irs_bits=2), "leave irs_bits unset"),
        (lambda: replace(SMALL, surface=BeyondDiagonal(3)), "does not divide 20"),
        (lambda: replace(SMALL, surface=STAR(coupled=True), irs_bits=1), "quarter turn"),
        (lambda: Active(10, -90, -3), "max_gain_db"),
        (lambda: it.check_design(random_design(SMALL, 2), replace(SMALL, surface=ACTIVE)), "system, channel"),
        (lambda: it.BayesianPursuit()(sample(), replace(SMALL, surface=STAR())), "pilots need.*STAR"),
        (lambda: it.Sounder(sample(), replace(SMALL, surface=ACTIVE)), "pilots need.*Active"),
        (lambda: it.group_users(sample(), 2, sides=[0, 2]), "sides must be 0"),
        (lambda: it.group_users(sample(), 2, sides=[0]), "sides must be real"),
        (lambda: it.SyntheticChannels(sides=[0, 1]), "need users="),
        (lambda: it.Converged(objective="min_power"), r"MinPower\(rate\)"),
        (lambda: MinPower(0), "rate must be positive"),
        (lambda: EnergyEfficiency(40, 1, 0), "amplifier must be"),
    ],
)
def test_what_makes_no_sense_is_refused(act, message):
    with pytest.raises(ValueError, match=message):
        act()


@each_surface
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_designs_and_sides_are_saved(surface, suffix, tmp_path):
    system = replace(OFDM, surface=surface)
    group = groups(system, 1).to(dtype=torch.float32)
    design = it.ZeroForcing()(group, system)
    it.save_designs(design, system, tmp_path / f"design.{suffix}")
    it.save_channels(group, tmp_path / f"group.{suffix}")
    (again, same), stored = (
        it.load_designs(tmp_path / f"design.{suffix}"),
        it.load_channels(tmp_path / f"group.{suffix}"),
    )
    assert same == system
    assert stored.sides.tolist() == [[0, 1]]
    close(it.user_rates(again, stored, same), it.user_rates(design, group, system), 1e-5)


def test_groups_without_sides_keep_their_two_fields():
    links, weights = it.group_users(sample(), 2)
    assert not it.MultiUserChannel(links, weights).sides.any()
    sided = it.group_users(sample(), 2, sides=[[0, 1], [1, 1]])
    assert isinstance(sided, it.MultiUserChannel)
    assert it.StoredChannels(sided).draw("all", torch.tensor([1]))[0].sides.tolist() == [[1, 1]]
    with pytest.warns(it.IrstorchWarning, match="all users are in front"):
        compare({"": it.NoIRS()}, it.SyntheticChannels(users=2), replace(SMALL, surface=STAR()), 2)


def test_a_geometry_places_its_users_by_their_positions():
    """The surface lies in the plane y = 6, so a user's mirror image there has the same hop out of it."""
    system, hops = replace(SMALL, surface=STAR()), []
    for y, side in ((2, 0), (10, 1)):
        geometry = it.Geometry(user_center_m=(45, y, 1.5), user_region_m=(4, 0, 0), paths=1)
        group = it.SyntheticChannels(geometry, users=2, system=system).draw("test", torch.arange(4))[0]
        assert (group.sides == side).all()
        ir = group.flat().dense(system).ir[:, 0]
        hops.append(ir.mH @ ir)
    close(hops[1], hops[0], 1e-4)
    assert hops[0].abs().min() > 0
    assert not it.SyntheticChannels(geometry, system=SMALL).draw("test", torch.arange(4))[0].ir.gain.any()
    with pytest.raises(ValueError, match="add users=1"):
        it.SyntheticChannels(geometry, system=system).draw("test", torch.arange(4))
