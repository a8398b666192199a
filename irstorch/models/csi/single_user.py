"""The baselines for one user: singular-vector beams, manifold optimisation, and the geometric mean."""

from functools import partial

from ...numerics import checks
from ...physics import BoundChannel, Design, require_paths
from ...stages import manifold_irs, mo_altmin_beams
from .two_stage import TwoStage


class Subspace(TwoStage):
    """Computes a closed-form design whose analog beams are the phases of the leading singular vectors.

    The IRS is that of :class:`Expert`. The baseband whitens the analog beams and then water-fills, which is
    optimal for given beams.

    Config name: ``subspace``. It needs CSI, as paths or matrices, and serves one user.
    """

    def __init__(self) -> None:
        super().__init__("aligned", "subspace", "whitened")


class MO(TwoStage):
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

    def __init__(self, steps: int = 100) -> None:
        checks.integer("steps", steps)
        beams = partial(mo_altmin_beams, steps=steps, water_filled=True)
        super().__init__(partial(manifold_irs, steps=steps), beams, "least_squares")

    def design(self, bound: BoundChannel) -> Design:
        return super().design(require_paths(bound.detached(), "MO"))


class GMD(TwoStage):
    """Computes the hybrid design that is based on the geometric mean decomposition (GMD).

    The reference is Ying, Gao, Lyu, Wu, Wang and Alouini (IEEE Access 2020). The IRS is that of
    :class:`Expert`, and matching pursuit over the paths' array responses gives the analog beams. The GMD of
    the whitened effective channel gives all streams equal gain and equal power, which loses much rate at low
    SNR.

    Config name: ``gmd``. It needs CSI as paths with angles, and serves one user. The design carries no
    gradient.
    """

    def __init__(self) -> None:
        super().__init__("aligned", "omp", "gmd")

    def design(self, bound: BoundChannel) -> Design:
        return super().design(require_paths(bound.detached(), "GMD"))
