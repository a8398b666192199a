"""The reference design for several users, after Guo, Liang, Chen and Larsson (IEEE TWC 2020)."""

from dataclasses import replace

from ..numerics import checks
from ..optim.problem import Problem
from ..optim.starts.zero_forcing import zero_forcing_design
from ..optim.steps.ascent import MOMENTUM, SHORT_MOMENTUM, improve
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..stages.baseband.precoding import AlternatingMMSE, WeightedMMSE
from .base import GroupModel


class WMMSE(GroupModel):
    """Weighted-MMSE updates of the precoder, in turn with gradient steps on the IRS and analog phases.

    It starts from ``ZeroForcing``, where its authors start from random phases, and keeps its best round.

    Args:
        steps: Rounds.
        accelerated: Extrapolate the phases, and solve for the precoder after they have moved. Otherwise both
            move at once. The phases then spoil the precoder's nulls, and from some 30 dB on they stall.
    """

    def __init__(self, steps: int = 100, accelerated: bool = True) -> None:
        super().__init__()
        self.steps, self.accelerated = checks.integer("steps", steps), checks.flag("accelerated", accelerated)

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        problem = Problem(group.detached())
        start, precoding = zero_forcing_design(problem), AlternatingMMSE if self.accelerated else WeightedMMSE
        problem = replace(problem, precoding=precoding, damped=self.accelerated)
        point = problem.point(start.latent._replace(baseband=start.precoding.precoders()))
        best = improve(point, self.steps, SHORT_MOMENTUM if self.accelerated else MOMENTUM)
        return problem.point(best.at).design()
