"""What the two refiners share: the design that they start from."""

import torch
from torch import nn

from ..physics import _checks
from ..physics.bound import BoundChannel
from ..stages import phases_of, reflect_aligned
from ..stages.ascent import Phases, Point
from ..stages.hedging import difference_beams
from .base import Model
from .expert import Expert


class Refiner(Model):
    """A model that improves on a closed-form design. The expert is its non-trainable layer.

    Args:
        hedge: Allow for angle errors in the channel given. The model then learns how much of the
            reflection to count on, and turns idle receive chains to the flanks of its main beam.
    """

    def __init__(self, hedge: bool = False) -> None:
        super().__init__()
        self.expert = Expert()
        self.hedge = _checks.flag("hedge", hedge)
        if hedge:
            self.log_trust = nn.Parameter(torch.zeros(()))

    def start(self, bound: BoundChannel) -> Point:
        """The expert's IRS under the better of the expert's beams and those of ``Subspace``."""
        with torch.no_grad():
            phases = closed_form_phases(bound, self.expert)
            if self.hedge:
                weight = Point(bound, phases).slopes()[2].weight[:, 0]
                phases = phases._replace(combiner=difference_beams(phases.combiner, weight, bound.system))
        return Point(bound.with_reflection(self.log_trust.exp()) if self.hedge else bound, phases)


def closed_form_phases(bound: BoundChannel, expert: Expert) -> Phases:
    subspace = Point.subspace(reflect_aligned(bound))
    phases = subspace.latent
    if bound.system.irs_bits is not None:  # before rounding, to show how near the next grid point is
        phases = phases._replace(irs=phases_of(bound.strongest_pairs(1)[0][:, 0]))
    if not bound.has_paths:
        return phases
    design = expert(bound, bound.system)
    beams = Phases(phases.irs, phases_of(design.analog_precoder), phases_of(design.analog_combiner))
    return beams.where(Point(bound, beams, subspace.total).rate > subspace.rate, phases)
