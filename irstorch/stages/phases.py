"""Conversion of phases to the coefficients of the IRS and to analog beams."""

import math

import torch
from torch import Tensor

from ..numerics import angle, checks, cis, to_real
from ..numerics.phasors import phasors
from ..physics import End, System, feasible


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
    return phasors(phases, system.irs_bits) if system.surface is None else feasible(cis(phases), system)


def beams_from_phases(phases: Tensor, system: System, end: str | None = None) -> Tensor:
    """Convert phases to analog beams that are feasible for the architecture and for ``analog_bits``.

    With quantised phases, the gradient is a surrogate. A phase without a connection has no effect.

    Args:
        phases: ``[B, N, chains]`` radians, for ``N`` antennas.
        system: The system, which gives the architecture and the phase resolution.
        end: ``"tx"`` or ``"rx"``. It is needed only if the two ends differ and have as many antennas.

    Returns:
        ``[B, N, chains]`` complex entries. On a fully connected end their modulus is ``1 / sqrt(N)``.
    """
    return end_for(phases, system, end).from_phases(phases)


def end_for(beams: Tensor, system: System, name: str | None) -> End:
    """Return the end of this name, or else the one that has as many antennas as these beams."""
    if name is not None:
        return system.tx_end if checks.choice("end", name, ("tx", "rx")) == "tx" else system.rx_end
    if system.is_fully_connected:
        return system.tx_end
    fitting = [end for end in system.ends if end.antennas == beams.shape[-2]]
    if not fitting or fitting[0] != fitting[-1]:
        raise ValueError(
            f'cannot tell the end of beams for {beams.shape[-2]} antennas; pass end="tx" or end="rx"'
        )
    return fitting[0]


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
