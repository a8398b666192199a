"""Hybrid factorisation: analog beams that approximate fully digital ones."""

import torch
from torch import Tensor

from ...numerics import accelerated, cis, constant, diagonal, linalg, plus_identity, power_or_zero, take_rows
from ...physics import End
from ..phases import dft_phases

POWER_ITERATIONS = 3  # toward the strongest part of the residual, for each chain
SWEEPS = 2  # of alternating minimisation


def fit_phases(target: Tensor, end: End) -> Tensor:
    """``[B, N, chains]`` phases whose beams span as much of the ``[B, N, n]`` target as they can.

    Each chain takes the strongest part of what those before it left. So a chain that no stream needs repairs
    the error that the constant modulus causes in the others.
    """
    elements, chains = target.shape[1], end.chains
    if end.is_digital:
        return target.real.new_zeros(target.shape[0], elements, chains)
    if target.shape[2] > elements:  # only target @ target^H counts
        target = linalg.root(linalg.gram(target.mH), 1e-10).mH.to(target.dtype)
    fallback = _small_dft_beams(elements, chains, target)
    if end.is_fully_connected:
        return fit_with_fallback(target, fallback)
    # On subarrays, a chain fits only the rows of its own antennas.
    rest, columns = _unit_rows(target), []
    for moduli, own in zip(end.moduli(fallback.T).T, fallback, strict=True):
        beam = _greedy(rest * (moduli > 0), own[None]) * moduli
        rest = rest - (rest @ beam.mH) * beam
        columns.append(beam)
    return linalg.angle(torch.cat(columns, 1)).mT


def _unit_rows(target: Tensor) -> Tensor:
    return target.mT * power_or_zero(linalg.energy(target.flatten(1)), -0.5)[:, None, None]


@constant
def _small_dft_beams(elements: int, chains: int, like: Tensor) -> Tensor:
    return 1e-4 * cis(dft_phases(like.new_empty(elements, chains))).T / elements**0.5


@accelerated
def fit_with_fallback(target: Tensor, fallback: Tensor) -> Tensor:
    """Do :func:`fit_phases`. Where nothing is left to fit, a chain takes its row of ``fallback``."""
    rows = _unit_rows(target)
    beams = _sweep(_greedy(rows.contiguous(), fallback), rows)
    phases = linalg.angle(beams).mT
    return phases - phases[:, :1]


def _greedy(rest: Tensor, fallbacks: Tensor) -> Tensor:
    """``[B, chains, N]`` beams of modulus one for ``[B, n, N]`` rows of unit total energy."""
    beams, basis = [], rest[:, :0]
    for fallback in fallbacks:
        beam = take_rows(rest, linalg.energy(rest).argmax(1, keepdim=True))
        for _ in range(POWER_ITERATIONS):
            weights = linalg.normalized(beam @ rest.mH)
            beam = linalg.unit(torch.baddbmm(fallback, weights, rest, beta=1e3, alpha=1e3))
        beams.append(beam)
        if len(beams) < len(fallbacks):
            new = linalg.normalized(torch.baddbmm(beam, beam @ basis.mH, basis, alpha=-1))
            basis, rest = torch.cat([basis, new], 1), rest.addcmul(rest @ new.mH, new, value=-1)
    return torch.cat(beams, 1)


def _sweep(beams: Tensor, rows: Tensor) -> Tensor:
    """Alternate the least-squares baseband with an over-relaxed update of one chain after another."""
    elements = beams.shape[2]
    rows = rows * elements**0.5
    for _ in range(SWEEPS):
        gram = plus_identity(beams @ beams.mH, 1e-4 * elements)
        baseband = rows @ beams.mH @ torch.linalg.inv_ex(gram).inverse
        load = baseband.mH @ baseband
        error = torch.baddbmm(baseband.mH @ rows, load, beams, alpha=-1)
        steps = 1.3 / (diagonal(load) + 1e-4)
        moved = []
        for chain, beam in enumerate(beams.unbind(1)):
            moved.append(linalg.unit(beam.addcmul(error[:, chain], steps[:, chain, None])))
            error = error.addcmul(load[:, :, chain, None], (beam - moved[-1])[:, None])
        beams = torch.stack(moved, 1)
    return beams


def fit_beams(target: Tensor, end: End) -> Tensor:
    """Return feasible beams for a target: those of :func:`fit_phases`, or its projected directions."""
    if end.has_only_phases or end.is_digital:
        return end.beamformer(fit_phases(target, end))
    powers, directions = linalg.row_space(target.mH, end.chains)
    return end.project(
        linalg.with_fixed_phases(directions) * power_or_zero(linalg.over_largest(powers, 1), 0.5)[:, None]
    )
