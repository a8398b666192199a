"""The strongest closed-form design."""

from ..optim.projection import Projection
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import reflect_aligned, subspace_beams, whitened_design
from .base import Model


class Subspace(Model):
    """The expert's IRS, analog phases from the leading singular vectors, and the exact baseband."""

    _projection = Projection()

    def design(self, bound: BoundChannel) -> Design:
        total = reflect_aligned(bound)
        return whitened_design(total, *subspace_beams(total))
