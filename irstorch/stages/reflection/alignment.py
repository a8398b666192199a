"""The IRS stage."""

from torch import Tensor

from ...physics.bound import BoundChannel, TotalChannel
from ..phases import irs_from_phases, phases_of


def align_irs(bound: BoundChannel) -> Tensor:
    """Steer the strongest TX-IRS path into the strongest IRS-RX path: the paper's ``v*``.

    A dense channel has no paths, so its links' leading singular vectors stand in for them. It goes by
    the angles on the carrier, whatever the wavefronts and the squint are.

    Returns:
        ``[B, M]`` coefficients: the nearest that the system's surface and its grid have.
    """
    irs = bound.planar().strongest_pairs(1)[0][:, 0]
    return irs if takes_any_phase(bound) else irs_from_phases(phases_of(irs), bound.system)


def reflect_aligned(bound: BoundChannel) -> TotalChannel:
    """``bound.reflect(align_irs(bound))``, by a shorter route where the channel has one."""
    short = takes_any_phase(bound) and bound.planar() is bound
    return bound.aligned() if short else bound.reflect(align_irs(bound))


def takes_any_phase(bound: BoundChannel) -> bool:
    return bound.system.irs_bits is None and bound.system.surface is None
