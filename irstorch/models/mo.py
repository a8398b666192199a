"""The manifold-optimisation design of Wang, Fang, Dai and Li (IEEE TWC 2021)."""

from ..numerics import checks, linalg
from ..numerics.linalg import water_fill
from ..optim.projection import Projection
from ..optim.steps.manifold import factor_phases, share_irs
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages.analog.selection import subspace_phases
from ..stages.baseband.water_filling import complete
from ..stages.phases import beams_from_phases, irs_from_phases
from .base import Model


class MO(Model):
    """Computes the manifold-optimisation (MO) design of Wang, Fang, Dai and Li (IEEE TWC 2021).

    It shares the IRS among the ``Ns`` strongest pairs of paths, and then factorises the fully digital
    beamformers into analog beams and a least-squares baseband. The IRS stage ignores the direct link, but the
    beams use it. The analog stage starts from the phases of the singular vectors, whereas the authors'
    program starts at random.

    Config name: ``mo``. It needs CSI as paths with angles, and serves one user. The design carries no
    gradient.

    Args:
        steps: The number of iterations in each of the three manifold optimisations (IRS, precoder and
            combiner).
    """

    _projection = Projection()

    def __init__(self, steps: int = 100) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)

    def design(self, bound: BoundChannel) -> Design:
        bound = require_paths(bound.detached(), "MO")
        system = bound.system
        total = bound.reflect(irs_from_phases(share_irs(bound.planar(), self.steps), system))
        right, gains, left = total.modes(system.streams)
        targets, parts = (right * water_fill(gains).sqrt()[..., None, :], left), []
        for target, start in zip(targets, subspace_phases(total), strict=True):
            analog = beams_from_phases(factor_phases(target, start, self.steps), system)
            parts += [analog, linalg.least_squares(analog[:, None], target)]
        return complete(total, *parts)
