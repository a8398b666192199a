"""What the baselines that do not steer the surface share."""

from functools import reduce

from torch import Tensor

from ..physics.binding import Bound
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design, MultiUserDesign
from ..stages import phases_of
from ..stages.baseband.precoding import DualUplink
from ..stages.baseband.water_filling import design_for
from ..stages.baseband.zero_forcing import zero_forcing_point
from ..stages.optimization.ascent import ascend, search_grid
from ..stages.optimization.group_point import Task
from ..stages.optimization.point import Best
from .base import Model

_STEPS = 25


class FixedIRS(Model):
    """Beams and baseband for the IRS that :meth:`irs` gives.

    They are the expert's on paths, and those of ``Subspace`` on matrices. For groups, they are optimised.
    """

    def irs(self, bound: Bound) -> Tensor:
        raise NotImplementedError

    def design(self, bound: BoundChannel) -> Design:
        return design_for(bound.reflect(self.irs(bound)))

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        if group.users == 1:
            return super().design_group(group)
        group = group.detached()
        total = group.reflect(self.irs(group))
        task, phases = Task(group, DualUplink, total=total), group.by_group(phases_of(total.irs))[:, 0]
        # Two starts, because the best precoder may serve all users or just the strongest.
        points = [zero_forcing_point(task, phases, spare=spare) for spare in (0.01, 3.0)]
        climb = search_grid if group.system.analog_bits else ascend
        return points[0].at(reduce(Best.after, (climb(point, _STEPS) for point in points)).phases).design()
