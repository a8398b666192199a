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
    """Designs the beams and the baseband for the direct link alone, as a baseline without an IRS.

    ``design.irs`` is all zero. The beams and the baseband are those of :class:`Expert` on paths, and those of
    :class:`Subspace` on matrices. For a group they are optimised.

    Config name: ``no_irs``. It needs CSI, as paths or matrices, and serves one user or a group.
    """

    _projection = staticmethod(_switched_off)

    def irs(self, bound: Bound) -> Tensor:
        return bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements)
