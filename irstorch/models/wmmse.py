"""The reference design for several users, after Guo, Liang, Chen and Larsson (IEEE TWC 2020)."""

from ..numerics import checks
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..stages.baseband.precoding import DualUplink, WeightedMMSE
from ..stages.optimization.ascent import ascend, search_grid
from ..stages.optimization.group_point import GroupPoint, Task
from ..stages.optimization.point import phase_bits
from .group_model import GroupModel
from .zero_forcing import best_closed_form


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
        start = best_closed_form(Task(group.detached(), DualUplink))
        task = start.task._replace(precoding=WeightedMMSE)
        point = GroupPoint(task, start.latent._replace(baseband=start.precoding.precoders()))
        climb = search_grid if any(phase_bits(group.system)) else ascend
        return point.at(climb(point, self.steps).phases).design()
