"""The one-pass refinement, and the model to copy."""

from ..layers.phase_update import PhaseUpdate
from ..layers.sharing import Sharing
from ..numerics import checks
from ..optim.single_user import closed_form
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import design_from_phases, phases_of
from ..stages.gradient.point import Point
from .refiner import Refiner


class ResidualRefiner(Refiner):
    """One pass of a network that corrects the phases of the closed-form design.

    The correction starts at zero, so the untrained model is no worse than the expert.

    Args:
        hidden: Width of the network.
        hedge: Allow for angle errors in the channel given.
        share: A second network shares the IRS among the strongest pairs of paths before the beams are chosen.
    """

    _native_values_per_phase = 12

    def __init__(self, hidden: int = 16, hedge: bool = False, share: bool = True) -> None:
        super().__init__(hedge)
        self.update = PhaseUpdate(hidden)
        self.sharing = Sharing() if checks.flag("share", share) else None
        self.arguments = {"hidden": hidden, "hedge": hedge, "share": share}

    def design(self, bound: BoundChannel) -> Design:
        start = self.start(bound)
        correction = self.update(start, start.slopes())
        return design_from_phases(start.bound, start.latent.plus(correction))

    def _first_point(self, bound: BoundChannel) -> Point:
        if self.sharing is None:
            return super()._first_point(bound)
        return closed_form(bound, self.expert.beams, phases_of(self.sharing(bound)[0]))
