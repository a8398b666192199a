"""The paper's lemma and propositions, on dense matrices of growing size."""

import math

import torch

import irstorch as it
from irstorch import stages
from tests.helpers import close, sample, scaled

SIDES = (4, 8, 16)


def setting(side, direct=1.0):
    """Channels, and their matrices under the expert's IRS, when all three arrays grow together."""
    system = it.System(tx=(side, side), rx=(side, side), irs=(2 * side, 2 * side), power_dbm=60)
    channel = scaled(sample(12, paths=3), tr=direct)
    tr, ti, ir = (matrix[:, 0] for matrix in channel.dense(system))
    irs = it.Expert()(channel, system).irs
    return system, channel, ir, irs, tr + ir * irs[:, None] @ ti


def arrivals(shape, paths):
    """Unit-norm responses, one path a column."""
    responses = it.array_response(shape, paths.aoa_az, paths.aoa_zen).mT
    return responses / responses.norm(dim=1, keepdim=True)


def assert_vanishes(errors, limit):
    errors = [float(error.median()) for error in errors]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < min(limit, errors[0] / 4)


def test_lemma_1_bounds_every_reflection_and_is_tight():
    for side in SIDES:
        system, channel, ir, aligned, _ = setting(side)
        incoming = arrivals(system.irs, channel.ti)
        _, values, vh = torch.linalg.svd(ir, full_matrices=False)
        for irs in (aligned, torch.randn_like(aligned).sgn()):
            assert ((ir * irs[:, None] @ incoming).norm(dim=1) <= values[:, :1] * (1 + 1e-9)).all()
        eigenvector_map = vh[:, 0].conj() / incoming[..., 0]
        close((ir * eigenvector_map[:, None] @ incoming[..., :1]).norm(dim=(1, 2)), values[:, 0])


def test_proposition_1_the_aligned_path_reaches_the_bound_and_the_others_fade():
    shortfalls, leaks = [], []
    for side in SIDES:
        system, channel, ir, irs, _ = setting(side)
        shares = (ir * irs[:, None] @ arrivals(system.irs, channel.ti)).norm(dim=1) ** 2
        shares /= torch.linalg.matrix_norm(ir, 2)[:, None] ** 2
        shortfalls.append(1 - shares[:, 0])
        leaks.append(shares[:, 1:])
    assert_vanishes(shortfalls, 1e-4)
    assert_vanishes(leaks, 1e-3)


def test_proposition_2_responses_become_eigenvectors():
    reflected, direct = [], []
    for side in SIDES:
        system, channel, _, _, total = setting(side, direct=side**2 / 8)  # keeps the two routes comparable
        cascade = channel.ti.gain[:, :1] * channel.ir.gain[:, :1] * system.irs_elements
        for errors, paths, gain in (
            (reflected, channel.ir, cascade),
            (direct, channel.tr, channel.tr.gain[:, :1]),
        ):
            vector, value = arrivals(system.rx, paths)[..., :1], (gain.abs() ** 2 * side**4)[..., None]
            errors.append((total @ (total.mH @ vector) / value - vector).norm(dim=1))
    assert_vanishes(reflected, 0.05)
    assert_vanishes(direct, 0.05)


def test_proposition_3_singular_vectors_are_the_best_orthonormal_beams():
    for side in SIDES:
        system, channel, _, irs, total = setting(side)
        bound, limit = it.bind(channel, system), it.digital_rate(irs, channel, system)
        u, _, vh = torch.linalg.svd(total)
        best = (vh.mH[..., :4], u[..., :4])
        near = [torch.linalg.qr(beams + 0.1 / side * torch.randn_like(beams)).Q for beams in best]
        exact, other = (
            it.spectral_efficiency(stages.water_filled_design(bound.reflect(irs), *beams), bound, system)
            for beams in (best, near)
        )
        close(exact, limit)
        assert (other < limit).all()


def test_the_expert_approaches_fully_digital_beamforming():
    gaps = []
    for side in (4, 16, 64):
        # The direct link grows and the power falls with the arrays, so that only their resolution changes.
        system = it.System(
            tx=(side, side), rx=(side, side), irs=(side, side), power_dbm=110 - 80 * math.log10(side)
        )
        channel = scaled(sample(40, paths=3), tr=side**2 / 32)
        design = it.Expert()(channel, system)
        gaps.append(
            1 - it.spectral_efficiency(design, channel, system) / it.digital_rate(design.irs, channel, system)
        )
    assert_vanishes(gaps, 1e-4)


def test_the_reflected_eigenvalue_grows_as_m_squared():
    channel, errors = scaled(sample(12), tr=0), []
    for side in (4, 16, 64):
        system = it.System(irs=(side, side))
        dense = channel.dense(system)
        total = dense.ir * it.Expert()(channel, system).irs[:, None, None] @ dense.ti
        law = (channel.ti.gain[:, 0] * channel.ir.gain[:, 0]).abs() ** 2 * 64 * 16 * (side * side) ** 2
        errors.append((torch.linalg.matrix_norm(total[:, 0], 2) ** 2 / law - 1).abs())
    assert_vanishes(errors, 1e-3)
