"""Analog beams that imitate digital ones."""

import torch
from torch import Tensor

from ...numerics import linalg
from ...numerics.acceleration import accelerated
from ..phases import dft_phases

POWER_ITERATIONS = 3  # toward the strongest part of the residual, for each chain
SWEEPS = 2  # of alternating minimisation


def fit_phases(target: Tensor, chains: int) -> Tensor:
    """``[B, N, chains]`` phases whose beams span as much of the ``[B, N, n]`` target as they can.

    Each chain takes the strongest part of what those before it left. So a chain that no stream needs repairs
    the error that the constant modulus causes in the others.
    """
    elements = target.shape[1]
    if target.shape[2] > elements:  # only target @ target^H counts
        target = linalg.root(linalg.gram(target.mH), 1e-10).mH.to(target.dtype)
    fallback = 1e-4 * linalg.cis(dft_phases(target.new_empty(elements, chains))).T / elements**0.5
    return fit_with_fallback(target, fallback)


@accelerated
def fit_with_fallback(target: Tensor, fallback: Tensor) -> Tensor:
    """Do :func:`fit_phases`. Where nothing is left to fit, a chain takes its row of ``fallback``."""
    rows = target.mT * linalg.power_or_zero(linalg.energy(target.flatten(1)), -0.5)[:, None, None]
    beams = _sweep(_greedy(rows.contiguous(), fallback), rows)
    phases = linalg.angle(beams).mT
    return phases - phases[:, :1]


def _greedy(rest: Tensor, fallbacks: Tensor) -> Tensor:
    """``[B, chains, N]`` beams of modulus one for ``[B, n, N]`` rows of unit total energy."""
    beams, basis = [], rest[:, :0]
    for fallback in fallbacks:
        beam = linalg.take_rows(rest, linalg.energy(rest).argmax(1, keepdim=True))
        for _ in range(POWER_ITERATIONS):
            beam = linalg.unit((_unit_row(beam @ rest.mH) @ rest + fallback) * 1e3)
        beams.append(beam)
        new = _unit_row(beam - (beam @ basis.mH) @ basis)
        basis, rest = torch.cat([basis, new], 1), rest - (rest @ new.mH) * new
    return torch.cat(beams, 1)


def _sweep(beams: Tensor, rows: Tensor) -> Tensor:
    """Alternate the least-squares baseband with an over-relaxed update of one chain after another."""
    chains, elements = beams.shape[1:]
    for _ in range(SWEEPS):
        gram = beams @ beams.mH + 1e-4 * elements * linalg.eye(chains, chains, beams)
        baseband = rows @ beams.mH @ torch.linalg.inv_ex(gram).inverse * elements**0.5
        load = baseband.mH @ baseband
        error = baseband.mH @ rows * elements**0.5 - load @ beams
        moved = []
        for chain, beam in enumerate(beams.unbind(1)):
            own = load[:, chain, chain, None].real + 1e-4
            moved.append(linalg.unit(beam + error[:, chain] * (1.3 / own)))
            error = error - load[:, :, chain, None] * (moved[-1] - beam)[:, None]
        beams = torch.stack(moved, 1)
    return beams


def _unit_row(row: Tensor) -> Tensor:
    return row * linalg.power_or_zero(linalg.energy(row), -0.5)[..., None]
