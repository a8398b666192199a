"""The baselines for one user: singular-vector beams, manifold optimisation, and the geometric mean."""

from ...numerics import checks, linalg, water_fill
from ...optim import Projection, factor_phases, share_irs
from ...physics import BoundChannel, Design, require_paths
from ...stages import (
    beams_from_phases,
    complete,
    geometric_mean_design,
    irs_from_phases,
    pursue_beams,
    reflect_aligned,
    subspace_beams,
    subspace_phases,
    whitened_design,
)
from ..base import Model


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
