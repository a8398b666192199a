"""The baselines for several users: zero forcing and WMMSE."""

from dataclasses import replace

from ...numerics import checks
from ...optim import SHORT_MOMENTUM, Problem, improve, zero_forcing_design
from ...physics import BoundGroup, MultiUserDesign
from ...stages import WeightedMMSE
from ..base import GroupModel


class ZeroForcing(GroupModel):
    """Computes a closed-form multi-user design with regularised zero forcing (RZF) in the baseband.

    The IRS is aligned with one of the four users who gain most from it, or is shared evenly among all,
    whichever is better for the group. The analog beams follow each user's strongest eigenmodes. The powers
    come from water-filling, and a few iterations that account for the interference. A user whose channel is
    too correlated with that of a stronger user is dropped, if that is better for the group.

    Config name: ``zero_forcing``. It needs CSI, as paths or matrices, and serves one user or a group. The
    design carries no gradient.
    """

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        return zero_forcing_design(Problem(group.detached())).design()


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
