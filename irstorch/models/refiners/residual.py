"""The one-pass learned refinement, which is also a template for your own model."""

from ...layers import PhaseUpdate, Sharing
from ...optim import closed_form
from ...physics import BoundChannel, Design
from ...stages import Point, design_from_phases, phases_of
from .base import Refiner


class ResidualRefiner(Refiner):
    """Corrects all phases of the closed-form design with one pass of a small network.

    A first network shares the IRS among the four strongest pairs of paths. The initial beams are those of
    :class:`Expert` or of :class:`Subspace`, whichever are better. The second network is shared by all phase
    shifters, and maps the gradient of the rate to a phase correction. Its inputs are scale-free, so one set
    of weights serves any array size, number of paths or subcarriers, and power. Both start at zero, so the
    untrained model is no worse than the expert.

    Config name: ``residual``. It needs CSI, as paths or matrices, and serves one user.

    Args:
        hidden: The width of the network.
        hedge: Make the design robust to angle errors in the CSI. The model then learns a scale factor for the
            path via the IRS, and uses idle RX chains for difference (monopulse) beams beside the main beam.
    """

    _native_values_per_phase = 12

    def __init__(self, hidden: int = 16, hedge: bool = False) -> None:
        super().__init__(hedge)
        self.update = PhaseUpdate(hidden)
        self.sharing = Sharing()
        self.arguments = {"hidden": hidden, "hedge": hedge}

    def design(self, bound: BoundChannel) -> Design:
        start = self.start(bound)
        correction = self.update(start, start.slopes())
        return design_from_phases(start.bound, start.latent.plus(correction))

    def _first_point(self, bound: BoundChannel) -> Point:
        return closed_form(bound, self.expert.beams, phases_of(self.sharing(bound)[0]))
