"""From a gradient to a step on the phases: the update of the IRS, and that of the analog beams."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import abs2, cis, diagonal, linalg, power_or_zero, quantize
from ...physics import End

TINY = 1e-15  # keeps a quotient finite where the gradient vanishes
_PROXIMAL_WEIGHT = 0.25  # keeps an element with next to no gradient where it is


class Slope(NamedTuple):
    """The gradient of the rate at each phase of one part of a design. All fields have the part's shape.

    Attributes:
        step: Radians to the best phase under a local model of the rate.
        pull: The complex preconditioned gradient, rotated so that its imaginary part points along the phase.
        weight: The fraction of the power that passes through this phase's beam, from 0 to about 1.
    """

    step: Tensor
    pull: Tensor
    weight: Tensor


Slopes = tuple[Slope, Slope, Slope]  # of the IRS, the precoder and the combiner


def irs_step(irs: Tensor, gradient: Tensor, load: Tensor, damping: Tensor) -> Slope:
    """Return the update of the IRS phases: a projected gradient step, for all elements at once.

        irs <- exp(j angle(gradient / rms(gradient) + (0.25 + damping) irs))

    Args:
        irs, gradient: ``[B, M]`` coefficients, and the rate's gradient in their conjugates.
        load: ``[B, 1]``, the rate's curvature in the analog beams. It only scales ``Slope.weight``.
        damping: ``[B, 1]``.
    """
    rotated = irs.conj() * gradient
    rms = power_or_zero(abs2(rotated).mean(1, keepdim=True), 0.5)
    rotated = rotated * (rms + TINY).reciprocal()
    weight = rms * irs.shape[1]
    weight = weight / (weight + load + TINY)
    return Slope(linalg.angle(rotated + (_PROXIMAL_WEIGHT + damping)), rotated, weight.expand_as(irs))


def beam_step(beams: Tensor, gradient: Tensor, curvature: Tensor, end: End, damping: Tensor) -> Slope:
    """Return the update of ``[B, N, chains]`` analog beams: one Gauss-Seidel sweep over the chains.

    Under the quadratic model of ``Point.gradients``, of curvature ``S``, chain ``c`` moves by ``d_c`` to

        f_c <- exp(j angle((1 + damping) f_c + (gradient_c - sum over i < c of S_ic d_i) / S_cc)) * moduli
    """
    if end.is_digital:
        return no_step(beams)
    own = diagonal(curvature)[..., None]
    top = own.amax(1, keepdim=True) + TINY
    scale = (own + 1e-3 * top).reciprocal()
    # One chain a row, with entries of modulus one, or zero where there is no connection.
    moduli, bits = end.moduli(beams), end.bits
    root = 1 / moduli if end.is_fully_connected else power_or_zero(moduli.T, -1)
    rows, newton = beams.mT.contiguous() * root, gradient.mT.contiguous() * (scale * root)
    coupling, conjugates = curvature.mT * scale, rows.conj().resolve_conj()
    later, targets = newton.addcmul(rows, 1 + damping), []
    for chain in range(rows.shape[1] - 1):
        target, row = later[:, :1], rows[:, chain, None]
        moved = linalg.unit(target) if bits is None else row * _rotation(row.conj() * target, bits)
        moved = moved if end.is_fully_connected else moved * (root[chain] > 0)
        later = later[:, 1:].addcmul(coupling[:, chain + 1 :, chain, None], row - moved)
        targets.append(target)
    steps = linalg.angle(conjugates * torch.cat([*targets, later], 1))
    return Slope(steps.mT, (conjugates * newton).mT, (own / top).mT.expand_as(beams))


def no_step(beams: Tensor) -> Slope:
    zero = torch.zeros_like(beams)
    return Slope(zero.real, zero, zero.real)


def _rotation(values: Tensor, bits: int) -> Tensor:
    """The phasors on the grid that are nearest in phase."""
    return cis(quantize(linalg.angle(values), bits))
