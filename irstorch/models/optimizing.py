"""What the models that take an objective share."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..numerics.precision import full_precision
from ..physics.binding import Bound, ChannelLike, GroupLike, bind
from ..physics.misfit import watched
from ..physics.objectives.base import follows_from_rates
from ..physics.objectives.loss import HasObjective, objective_of
from ..physics.system import System
from ..stages.optimization.problem import Problem, autograd_allowed
from .base import Model


class Optimizing(Model, HasObjective):
    """A model that can maximise any objective on any surface, through the general optimiser."""

    def _solved(self, bound: Bound, search: Callable[[Problem], Tensor]) -> Any:
        with autograd_allowed():
            problem = Problem(bound, objective_of(self.objective))
            return problem.design(search(problem))

    def _in_chunks(
        self, work: Callable[[slice, Any], Any], channel: ChannelLike | GroupLike, system: System
    ) -> Any:
        if follows_from_rates(objective_of(self.objective)):
            return super()._in_chunks(work, channel, system)
        with full_precision(), watched(channel, system):
            # In one piece, since a user's function may hold something for each channel of the batch.
            return work(slice(None), bind(channel, system))
