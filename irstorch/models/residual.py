"""The one-pass refinement, and the model to copy."""

from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import design_from_phases
from .phase_update import PhaseUpdate
from .refiner import Refiner


class ResidualRefiner(Refiner):
    """One pass of a network that corrects the phases of the closed-form design.

    The correction starts at zero, so the untrained model is no worse than the expert.

    Args:
        hidden: Width of the network.
        hedge: Allow for angle errors in the channel given.
    """

    def __init__(self, hidden: int = 16, hedge: bool = False) -> None:
        super().__init__(hedge)
        self.update = PhaseUpdate(hidden)
        self.arguments = {"hidden": hidden, "hedge": hedge}

    def design(self, bound: BoundChannel) -> Design:
        start = self.start(bound)
        correction = self.update(start, start.slopes())
        return design_from_phases(start.bound, start.latent.plus(correction))
