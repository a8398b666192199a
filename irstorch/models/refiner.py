"""What the two refiners share: the design that they start from."""

from typing import Any

import torch
from torch import Tensor, nn

from ..numerics import checks
from ..numerics.notices import warn
from ..numerics.precision import full_precision
from ..physics.bound import BoundChannel
from ..stages.analog.monopulse import difference_beams
from ..stages.optimization.lifting import JUMPS
from ..stages.optimization.point import Point
from ..stages.optimization.starts import closed_form
from .base import Model
from .expert import Expert
from .layers.sharing import Sharing


class Refiner(Model):
    """A model that improves on a closed-form design. The expert is its non-trainable layer.

    Args:
        hedge: Allow for angle errors in the channel given. The model then learns how much of the
            reflection to count on, and turns idle receive chains to the flanks of its main beam.
    """

    _values_per_phase, _lifted, _jumps = 12, True, JUMPS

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


class SharingRefiner(Refiner):
    """A refiner with a :class:`Sharing` network, which it drops when it is given weights that have none."""

    _native_values_per_phase = 12
    sharing: Sharing | None
    arguments: dict[str, Any]
    WITHOUT_SHARING: dict[str, Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "sharing"):  # a whole model that irstorch 0.1 pickled
            self.sharing, self.arguments = None, self.arguments | self.WITHOUT_SHARING

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        parts = {key.removeprefix(prefix).partition(".")[0] for key in state_dict if key.startswith(prefix)}
        if "update" in parts and "sharing" not in parts and self.sharing is not None:
            ((name, value),) = self.WITHOUT_SHARING.items()
            warn(f"these weights have no sharing network, so the model's own is dropped; pass {name}={value}")
            self.sharing, self.arguments = None, self.arguments | self.WITHOUT_SHARING
        super()._load_from_state_dict(state_dict, prefix, *rest)
