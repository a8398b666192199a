"""The IRS stage."""

from torch import Tensor

from ...physics import BoundChannel, TotalChannel
from ..phases import irs_from_phases, phases_of


def align_irs(bound: BoundChannel) -> Tensor:
    """Steer the strongest TX-IRS path into the strongest IRS-RX path (the paper's ``v*``).

    For a dense channel, the leading singular vectors of the two links replace the paths. It uses the angles
    at the carrier, and ignores spherical wavefronts and beam squint.

    Reference: Hong, Park, Kim and Choi, IEEE TWC 2022.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    irs = bound.planar().strongest_pairs(1)[0][:, 0]
    return irs if takes_any_phase(bound) else irs_from_phases(phases_of(irs), bound.system)


def reflect_aligned(bound: BoundChannel) -> TotalChannel:
    """Return the total channel ``bound.reflect(align_irs(bound))``, by a faster route where one exists.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.
    """
    short = takes_any_phase(bound) and bound.planar() is bound
    return bound.aligned() if short else bound.reflect(align_irs(bound))


def takes_any_phase(bound: BoundChannel) -> bool:
    return bound.system.irs_bits is None and bound.system.surface is None
