"""From phases to hardware settings: the one place where moduli and few-bit grids are imposed."""

import math

import torch
from torch import Tensor

from ..numerics.dtypes import to_real
from ..numerics.linalg import angle, cis
from ..numerics.transforms import tracked
from ..physics.surfaces.base import feasible
from ..physics.system import System


def quantize(phases: Tensor, bits: int | None) -> Tensor:
    """Round to the nearest multiple of ``2 pi / 2**bits``. Gradients pass straight through."""
    if bits is None:
        return phases
    step = 2 * math.pi / 2**bits
    rounded = (phases.detach() / step).round().remainder(2**bits) * step
    return rounded + (phases - phases.detach()) if tracked(phases) else rounded


def phases_of(values: Tensor) -> Tensor:
    """The phases of complex ``values``. A zero has phase zero and a zero gradient."""
    return angle(values)


def irs_from_phases(phases: Tensor, system: System) -> Tensor:
    """``[B, M]`` radians to the nearest coefficients that the system's surface and its grid have."""
    return _phasors(phases, system.irs_bits) if system.surface is None else feasible(cis(phases), system)


def beams_from_phases(phases: Tensor, system: System) -> Tensor:
    """``[B, N, chains]`` radians to analog beams of modulus ``1 / sqrt(N)``, on the system's grid."""
    return _phasors(phases, system.analog_bits) * phases.shape[-2] ** -0.5


def _phasors(phases: Tensor, bits: int | None) -> Tensor:
    if bits is None:
        return cis(phases)
    rounded = cis(quantize(phases.detach(), bits))
    if not tracked(phases):
        return rounded
    # The surrogate gradient runs along the chord between the two nearest grid points, and mostly where
    # the choice between them is close. A straight-through one never settles: on a grid point the rate's
    # slope does not vanish, so it keeps pushing phases that are already right.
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
