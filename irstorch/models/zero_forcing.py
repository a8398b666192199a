"""The closed-form design for several users."""

from ..optim.problem import Problem
from ..optim.starts.zero_forcing import zero_forcing_design
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from .base import GroupModel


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
