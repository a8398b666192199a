"""The base class of the two single-user refiners, which gives their initial design."""

import torch
from torch import nn

from ...numerics import checks, full_precision
from ...optim import Projection, closed_form
from ...physics import BoundChannel
from ...stages import Point, difference_beams
from ..base import Model
from ..csi.expert import Expert


class Refiner(Model):
    """Base class of the single-user models that improve on a closed-form design.

    It holds :class:`Expert` as a layer without parameters. A subclass defines :meth:`Model.design`, and takes
    its initial point from :meth:`start`.

    Args:
        hedge: Make the design robust to angle errors in the CSI. The model then learns a scale factor for the
            path via the IRS, and uses idle RX chains for difference (monopulse) beams beside the main beam.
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
        """Compute the closed-form design, as the initial point of the refinement.

        Args:
            bound: A batch of channels, bound to a system by :func:`bind`.

        Returns:
            A ``stages.Point``, which holds the phases and gives the rate and its gradients.
        """
        point = self._first_point(bound)
        if not self.hedge:
            return point
        load = point.slopes()[2].weight[:, 0].detach()
        flanks = difference_beams(point.latent.combiner, load, bound.system)
        return Point(bound.with_reflection(self.log_trust.exp()), point.latent._replace(combiner=flanks))

    def _first_point(self, bound: BoundChannel) -> Point:
        return closed_form(bound.detached(), self.expert.beams).under(bound)
