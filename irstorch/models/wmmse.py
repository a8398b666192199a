"""The reference design for several users, after Guo, Liang, Chen and Larsson (IEEE TWC 2020)."""

from dataclasses import replace

from ..numerics import checks
from ..optim.problem import Problem
from ..optim.starts.zero_forcing import zero_forcing_design
from ..optim.steps.ascent import SHORT_MOMENTUM, improve
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..stages.baseband.precoding import WeightedMMSE
from .base import GroupModel


class WMMSE(GroupModel):
    """Alternates weighted-MMSE updates of the precoder with gradient steps on the IRS and analog phases.

    It maximises the weighted sum rate, after Guo, Liang, Chen and Larsson (IEEE TWC 2020), and keeps its best
    iteration. It starts from :class:`ZeroForcing`, whereas the authors start from random phases. With this
    single initial point it keeps the user selection of zero forcing, which can leave it well below
    :class:`Converged` at high SNR. The phases move with momentum, and the precoder is solved for after each
    move, which would otherwise spoil its nulls.

    Config name: ``wmmse``. It needs CSI, as paths or matrices, and serves one user or a group. The design
    carries no gradient.

    Args:
        steps: The number of iterations.
    """

    def __init__(self, steps: int = 100) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        problem = Problem(group.detached())
        start = zero_forcing_design(problem)
        problem = replace(problem, precoding=WeightedMMSE)
        point = problem.point(start.latent._replace(baseband=start.precoding.precoders()))
        best = improve(point, self.steps, SHORT_MOMENTUM)
        return problem.point(best.at).design()
