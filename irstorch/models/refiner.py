"""What the two refiners share: the design that they start from."""

import torch
from torch import nn

from ..numerics import checks
from ..physics.bound import BoundChannel
from ..stages import phases_of, reflect_aligned
from ..stages.analog import subspace_phases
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

    _values_per_phase = 12

    def __init__(self, hedge: bool = False) -> None:
        super().__init__()
        self.expert = Expert()
        self.hedge = checks.flag("hedge", hedge)
        if hedge:
            self.log_trust = nn.Parameter(torch.zeros(()))

    def start(self, bound: BoundChannel) -> Point:
        """The closed-form design, as the point to refine."""
        with torch.no_grad():
            point = closed_form(bound, self.expert)
            if not self.hedge:
                return point
            flanks = difference_beams(point.latent.combiner, point.slopes()[2].weight[:, 0], bound.system)
        return Point(bound.with_reflection(self.log_trust.exp()), point.latent._replace(combiner=flanks))


def closed_form(bound: BoundChannel, expert: Expert) -> Point:
    """The expert's IRS, under the better of the expert's beams and those of ``Subspace``."""
    total = reflect_aligned(bound)
    # Before rounding, to show how near the next grid point is.
    irs = phases_of(total.irs if bound.system.irs_bits is None else bound.strongest_pairs(1)[0][:, 0])
    subspace = Point(bound, Phases(irs, *subspace_phases(total)), total)
    if not bound.has_paths:
        return subspace
    return subspace.or_better(Point(bound, Phases(irs, *map(phases_of, expert.beams(total))), total))
