"""The manifold-optimisation design of Wang, Fang, Dai and Li (IEEE TWC 2021)."""

from ..numerics import checks, linalg
from ..optim.projection import Projection
from ..optim.steps.manifold import factor_phases, share_irs
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import beams_from_phases, irs_from_phases, water_fill
from ..stages.analog.selection import subspace_phases
from ..stages.baseband.water_filling import complete
from .base import Model


class MO(Model):
    """Shares the IRS among the Ns strongest path pairs, then factors the fully digital beamformers.

    The IRS stage ignores the direct link; the beams do not.

    Args:
        steps: Iterations of each of its three manifold optimisations.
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
