"""The base class of the baselines that do not optimise the IRS."""

from torch import Tensor

from ..numerics.dtypes import to_complex
from ..optim.fixed_irs import for_group
from ..physics.binding import Bound
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design, MultiUserDesign
from ..stages.baseband.water_filling import design_for
from .base import Model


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
        return for_group(group, self.irs(group).to(to_complex(group.amplitude.dtype)))
