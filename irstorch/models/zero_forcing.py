"""The closed-form design for several users."""

from functools import reduce

from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..stages.baseband.precoding import DualUplink
from ..stages.baseband.zero_forcing import Aims, distinctness, zero_forcing_point
from ..stages.optimization.group_point import GroupPoint, Task
from ..stages.optimization.point import Best
from .group_model import GroupModel

_POWER_PASSES = 6


class ZeroForcing(GroupModel):
    """The expert's three stages, for groups.

    The IRS is aimed at one of the four users who gain most from it, or shared evenly among all, whichever
    gives the group more. Analog beams follow each user's strongest modes. The baseband is regularised zero
    forcing, with powers from water-filling and a few passes that allow for the interference. A user who
    is too like a stronger one is dropped, if the group gains by that.
    """

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        return best_closed_form(Task(group.detached(), DualUplink)).design()


def best_closed_form(task: Task) -> GroupPoint:
    aims = Aims(task.group)
    points = (zero_forcing_point(task, aims.shared(mark)).settled(_POWER_PASSES) for mark in aims.leaders())
    best = reduce(Best.after, map(Best.of, points))
    thinned = zero_forcing_point(
        task, best.phases.irs, distinctness(task.group, best.phases.irs) ** 2, spare=0
    )
    return GroupPoint(task, best.after(Best.of(thinned.settled(_POWER_PASSES))).phases)
