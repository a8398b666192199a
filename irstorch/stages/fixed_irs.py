"""The best beams and baseband under an IRS setting that is given."""

from typing import Any

from torch import Tensor

from ..numerics import checks
from ..physics.binding import Bound, ChannelLike, GroupLike, absorbed
from ..physics.bound_group import BoundGroup
from ..physics.chunking import in_chunks
from ..physics.design import Design, MultiUserDesign, check_shape, group_of_one
from ..physics.surfaces.base import amplifiers_of, irs_shape
from ..physics.system import System
from .baseband.zero_forcing import zero_forcing_point
from .optimization.ascent import improve
from .optimization.group_point import Task
from .optimization.point import Point, design_from_phases
from .per_channel import best_of

STEPS = 25


def design_for_irs(irs: Tensor, channel: ChannelLike | GroupLike, system: System, steps: int = STEPS) -> Any:
    """The design with this ``irs``, whose beams and baseband maximise the rate or the weighted sum rate.

    They come from gradient ascent, and carry no gradient. At an optimum their own change adds nothing to the
    rate's gradient in ``irs``, so a network that gives the IRS alone trains through this.

    Args:
        irs: As in ``Design``, for any passive surface.
        steps: Of the ascent.
    """
    check_shape("irs", irs, (channel.samples, *irs_shape(system)))
    checks.integer("steps", steps)
    if amplifiers_of(system) is not None:
        raise ValueError("an active surface's noise and power depend on the beams too; use Converged")

    def design(rows: slice, bound: Bound) -> Any:
        own = irs[rows].to(bound.amplitude.dtype.to_complex())
        if not isinstance(bound, BoundGroup):
            return _for_one_user(bound, own, steps)
        return (
            group_of_one(_for_one_user(bound.everyone, own, steps))
            if bound.users == 1
            else for_group(bound, own, steps)
        )

    return in_chunks(design, channel, system, per_phase=12)


def for_group(group: BoundGroup, irs: Tensor, steps: int = STEPS) -> MultiUserDesign:
    task = Task(absorbed(group.detached(), irs.detach()).detached(), guarded=True)
    unused = group.amplitude.new_zeros(group.samples, 1)
    # Two starts, because the best precoder may serve all users or just the strongest.
    points = [zero_forcing_point(task, unused, spare=spare) for spare in (0.01, 3.0)]
    return points[0].at(best_of(improve(point, steps) for point in points).at).design()._replace(irs=irs)


def _for_one_user(bound: Any, irs: Tensor, steps: int) -> Design:
    direct = absorbed(bound.detached(), irs.detach()).detached()
    best = improve(Point.subspace(direct.aligned()), steps)
    return design_from_phases(direct, best.at)._replace(irs=irs)
