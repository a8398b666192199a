"""What the two refiners share: the design that they start from."""

import torch
from torch import nn

from ..numerics import checks
from ..numerics.precision import full_precision
from ..optim.projection import Projection
from ..optim.single_user import closed_form
from ..physics.bound import BoundChannel
from ..stages.analog.monopulse import difference_beams
from ..stages.gradient.point import Point
from .base import Model
from .expert import Expert


class Refiner(Model):
    """A model that improves on a closed-form design. The expert is its non-trainable layer.

    Args:
        hedge: Allow for angle errors in the channel given. The model then learns how much of the
            reflection to count on, and turns idle receive chains to the flanks of its main beam.
    """

    _values_per_phase, _projection = 12, Projection(redesign=True)

    def __init__(self, hedge: bool = False) -> None:
        super().__init__()
        self.expert = Expert()
        self.hedge = checks.flag("hedge", hedge)
        if hedge:
            self.log_trust = nn.Parameter(torch.zeros(()))

    @full_precision()
    def start(self, bound: BoundChannel) -> Point:
        """The closed-form design, as the point to refine."""
        point = self._first_point(bound)
        if not self.hedge:
            return point
        load = point.slopes()[2].weight[:, 0].detach()
        flanks = difference_beams(point.latent.combiner, load, bound.system)
        return Point(bound.with_reflection(self.log_trust.exp()), point.latent._replace(combiner=flanks))

    def _first_point(self, bound: BoundChannel) -> Point:
        return closed_form(bound.detached(), self.expert.beams).under(bound)
