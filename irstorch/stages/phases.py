"""Conversion of phases to coefficients. Only here are constant modulus and phase quantisation imposed."""

import math

import torch
from torch import Tensor

from ..numerics import angle, cis, to_real, tracked
from ..physics import System, feasible


def quantize(phases: Tensor, bits: int | None) -> Tensor:
    """Round phases to the nearest multiple of ``2 pi / 2**bits``, with a straight-through gradient.

    Args:
        phases: Phases in radians, of any shape.
        bits: The phase resolution; ``None`` returns ``phases`` unchanged.

    Returns:
        The quantised phases in radians, in ``[0, 2 pi)``, with the same shape.
    """
    if bits is None:
        return phases
    step = 2 * math.pi / 2**bits
    rounded = (phases.detach() / step).round().remainder(2**bits) * step
    return rounded + (phases - phases.detach()) if tracked(phases) else rounded


def phases_of(values: Tensor) -> Tensor:
    """Return the phases of complex values, in radians from ``-pi`` to ``pi``, with the same shape.

    Use it in place of ``torch.angle``, whose gradient is not finite near zero.

    Args:
        values: A complex tensor. A zero entry has phase zero and a zero gradient.
    """
    return angle(values)


def irs_from_phases(phases: Tensor, system: System) -> Tensor:
    """Convert phases to the nearest IRS coefficients that the surface and ``irs_bits`` allow.

    With quantised phases, the gradient is a surrogate.

    Args:
        phases: ``[B, M]`` radians.
        system: The system, which gives the surface and the phase resolution.

    Returns:
        ``[B, M]`` complex coefficients, or the surface's shape, as in ``Design.irs``.
    """
    return _phasors(phases, system.irs_bits) if system.surface is None else feasible(cis(phases), system)


def beams_from_phases(phases: Tensor, system: System) -> Tensor:
    """Convert phases to constant-modulus analog beams, quantised to ``analog_bits``.

    With quantised phases, the gradient is a surrogate.

    Args:
        phases: ``[B, N, chains]`` radians, for ``N`` antennas.
        system: The system, which gives the phase resolution.

    Returns:
        ``[B, N, chains]`` complex entries of modulus ``1 / sqrt(N)``.
    """
    return _phasors(phases, system.analog_bits) * phases.shape[-2] ** -0.5


def _phasors(phases: Tensor, bits: int | None) -> Tensor:
    if bits is None:
        return cis(phases)
    rounded = cis(quantize(phases.detach(), bits))
    if not tracked(phases):
        return rounded
    # The surrogate gradient runs along the chord between the two nearest grid points, and mostly where
    # the choice between them is close. A straight-through one never settles: on a grid point the rate's
    # gradient does not vanish, so it keeps pushing phases that are already right.
    step = 2 * math.pi / 2**bits
    cells = phases.detach() / step
    chord = cis((cells.floor() + 1) * step) - cis(cells.floor() * step)
    nearness = 0.001 + 10 * (math.pi * cells).sin() ** 64  # about one on average
    return rounded + chord * (nearness / step * (phases - phases.detach()))


def dft_phases(like: Tensor) -> Tensor:
    """The phases of orthogonal beams, ``[N, chains]``, for beams shaped ``like``."""
    elements, chains = like.shape[-2:]
    index = torch.arange(elements, dtype=to_real(like.dtype), device=like.device)
    return (index[:, None] * index[:chains]).remainder(elements) * (2 * math.pi / elements)


def beam_phases(vectors: Tensor) -> Tensor:
    """The phases of ``[B, N, chains]`` vectors, counted from the first antenna.

    A zero column asks for no direction and gets a fixed beam of its own.
    """
    empty = (vectors == 0).all(-2, keepdim=True)
    phases = angle(vectors)
    return torch.where(empty, dft_phases(vectors), phases - phases[..., :1, :])


def nearest_beams(values: Tensor, system: System) -> Tensor:
    """Return the feasible ``[..., N, chains]`` analog beams with the phases of complex ``values``."""
    return beams_from_phases(angle(values), system)
