"""The link without its surface."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..physics.binding import Bound
from ..physics.surfaces.base import irs_shape
from .fixed_irs import FixedIRS


def _switched_off(design_for: Callable[[Bound], Any], bound: Bound) -> Any:
    design = design_for(bound.ideal())
    return design._replace(irs=design.irs.new_zeros(bound.samples, *irs_shape(bound.system)))


class NoIRS(FixedIRS):
    """No reflection."""

    _projection = staticmethod(_switched_off)

    def irs(self, bound: Bound) -> Tensor:
        return bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements)
