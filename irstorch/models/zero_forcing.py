"""The closed-form design for several users."""

from ..optim.problem import Problem
from ..optim.starts.zero_forcing import zero_forcing_design
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from .base import GroupModel


class ZeroForcing(GroupModel):
    """The expert's three stages, for groups.

    The IRS is aimed at one of the four users who gain most from it, or shared evenly among all, whichever
    gives the group more. Analog beams follow each user's strongest modes. The baseband is regularised zero
    forcing, with powers from water-filling and a few passes that allow for the interference. A user who
    is too like a stronger one is dropped, if the group gains by that.
    """

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        return zero_forcing_design(Problem(group.detached())).design()
