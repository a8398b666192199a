"""The link without its surface."""

from torch import Tensor

from ..physics.binding import Bound
from .fixed_irs import FixedIRS


class NoIRS(FixedIRS):
    """No reflection."""

    def irs(self, bound: Bound) -> Tensor:
        return bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements)
