"""What the baselines that do not steer the surface share."""

from torch import Tensor

from ..physics.binding import Bound, absorbed
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design, MultiUserDesign
from ..stages.baseband.water_filling import design_for
from ..stages.baseband.zero_forcing import zero_forcing_point
from ..stages.optimization.ascent import improve
from ..stages.optimization.group_point import Task
from ..stages.per_channel import best_of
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
        irs = self.irs(group).to(group.amplitude.dtype.to_complex())
        task, unused = (
            Task(absorbed(group.detached(), irs).detached(), guarded=True),
            group.amplitude.new_zeros(group.samples, 1),
        )
        # Two starts, because the best precoder may serve all users or just the strongest.
        points = [zero_forcing_point(task, unused, spare=spare) for spare in (0.01, 3.0)]
        return points[0].at(best_of(improve(point, _STEPS) for point in points).at).design()._replace(irs=irs)
