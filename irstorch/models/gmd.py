"""The geometric-mean-decomposition design of Ying, Gao, Lyu, Wu, Wang and Alouini (IEEE Access 2020)."""

from ..optim.projection import Projection
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import reflect_aligned
from ..stages.analog.matching_pursuit import pursue_beams
from ..stages.baseband.geometric_mean import geometric_mean_design
from .base import Model


class GMD(Model):
    """The expert's IRS, beams by matching pursuit, and streams of equal power and equal gain."""

    _projection = Projection()

    def design(self, bound: BoundChannel) -> Design:
        total = reflect_aligned(require_paths(bound.detached(), "GMD"))
        return geometric_mean_design(total, *pursue_beams(total))
