"""The reference design for several users, after Guo, Liang, Chen and Larsson (IEEE TWC 2020)."""

from ..numerics import checks
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..stages.baseband.precoding import WeightedMMSE
from ..stages.baseband.zero_forcing import best_closed_form
from ..stages.optimization.ascent import improve
from ..stages.optimization.group_point import GroupPoint, Task
from .base import GroupModel


class WMMSE(GroupModel):
    """Weighted-MMSE updates of the precoder, in turn with gradient steps on the IRS and analog phases.

    It starts from ``ZeroForcing``, where its authors start from random phases, and keeps its best round.

    Args:
        steps: Rounds.
    """

    def __init__(self, steps: int = 100) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        start = best_closed_form(Task(group.detached()))
        task = start.task._replace(precoding=WeightedMMSE)
        point = GroupPoint(task, start.latent._replace(baseband=start.precoding.precoders()))
        return point.at(improve(point, self.steps).at).design()
