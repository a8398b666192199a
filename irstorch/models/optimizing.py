"""The base class of the models that take an objective."""

from collections.abc import Callable
from typing import Any

from ..numerics.precision import full_precision
from ..optim.problem import Problem
from ..optim.tuning import SearchTuning
from ..physics.binding import Bound, ChannelLike, GroupLike, bind
from ..physics.misfit import watched
from ..physics.objectives.constraints import requirements_under
from ..physics.objectives.loss import HasConstraints
from ..physics.system import System
from .base import Model


class Optimizing(Model, HasConstraints):
    """A model that can maximise any objective under constraints, on any surface, for one user or several."""

    tuning: SearchTuning

    def design(self, bound: Bound) -> Any:
        return self._optimized(bound)

    design_group = design

    def _problem(self, bound: Bound) -> Problem:
        objective, constraints = self.stated_problem()
        return Problem(bound, objective, constraints=constraints, tuning=self.tuning)

    def _optimized(self, bound: Bound) -> Any:
        raise NotImplementedError

    def _in_chunks(
        self, work: Callable[[slice, Any], Any], channel: ChannelLike | GroupLike, system: System
    ) -> Any:
        if requirements_under(*self.stated_problem()).stateless:
            return super()._in_chunks(work, channel, system)
        with full_precision(), watched(channel, system):
            # In one piece, since a user's function may hold something for each channel of the batch.
            return work(slice(None), bind(channel, system))
