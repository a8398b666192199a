"""The strongest closed-form design."""

from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import reflect_aligned, subspace_beams, whitened_design
from ..stages.optimization.lifting import JUMPS
from .base import Model


class Subspace(Model):
    """The expert's IRS, analog phases from the leading singular vectors, and the exact baseband."""

    _jumps = JUMPS

    def design(self, bound: BoundChannel) -> Design:
        total = reflect_aligned(bound)
        return whitened_design(total, *subspace_beams(total))
