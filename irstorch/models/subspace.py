"""The strongest closed-form design."""

from ..optim.projection import Projection
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages.analog.selection import subspace_beams
from ..stages.baseband.water_filling import whitened_design
from ..stages.reflection.alignment import reflect_aligned
from .base import Model


class Subspace(Model):
    """Computes a closed-form design whose analog beams are the phases of the leading singular vectors.

    The IRS is that of :class:`Expert`. The baseband whitens the analog beams and then water-fills, which is
    optimal for given beams.

    Config name: ``subspace``. It needs CSI, as paths or matrices, and serves one user.
    """

    _projection = Projection()

    def design(self, bound: BoundChannel) -> Design:
        total = reflect_aligned(bound)
        return whitened_design(total, *subspace_beams(total))
