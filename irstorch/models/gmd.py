"""The geometric-mean-decomposition design of Ying, Gao, Lyu, Wu, Wang and Alouini (IEEE Access 2020)."""

from ..optim.projection import Projection
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages.analog.matching_pursuit import pursue_beams
from ..stages.baseband.geometric_mean import geometric_mean_design
from ..stages.reflection.alignment import reflect_aligned
from .base import Model


class GMD(Model):
    """Computes the hybrid design that is based on the geometric mean decomposition (GMD).

    The reference is Ying, Gao, Lyu, Wu, Wang and Alouini (IEEE Access 2020). The IRS is that of
    :class:`Expert`, and matching pursuit over the paths' array responses gives the analog beams. The GMD of
    the whitened effective channel gives all streams equal gain and equal power, which loses much rate at low
    SNR.

    Config name: ``gmd``. It needs CSI as paths with angles, and serves one user. The design carries no
    gradient.
    """

    _projection = Projection()

    def design(self, bound: BoundChannel) -> Design:
        total = reflect_aligned(require_paths(bound.detached(), "GMD"))
        return geometric_mean_design(total, *pursue_beams(total))
