"""The reference optimiser: everything optimised for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ..numerics import checks
from ..numerics.per_channel import Best, best_of
from ..optim import general, multi_user, single_user
from ..optim.problem import Problem, differentiable
from ..physics.binding import Bound, unbound
from ..physics.design import group_of_one
from ..physics.groups import Channels, users_of
from ..physics.objectives.base import Objective
from ..physics.objectives.constraints import Constraint
from ..physics.system import System
from .optimizing import Optimizing


class Converged(Optimizing):
    """Ascent on everything, from the best of many starts. It finds a local optimum.

    The ideal surface has closed-form gradients for the sum rate and for proportional fairness. Any other
    surface or objective goes on from their results, by autograd. Few-bit phases and discrete states are
    searched last. On a surface that contains a simpler one, it is never below its own result for that.

    Args:
        steps: Steps from the most promising start, and again for each search of the grid. No earlier phase
            of the search takes more. The last ascent by autograd takes twice as many.
        starts: IRS settings to start from.
        objective: ``"sum_rate"``, ``"proportional_fair"``, one of ``irstorch.objectives``, or any
            ``objective(design, channel, system)`` that returns ``[B]`` values, of which more is better.
        constraints: ``objectives.AtLeast`` and ``AtMost``, which are met to 0.1%. Where the search
            cannot meet them, the design is the one that came nearest.
    """

    _values_per_phase, _native_values_per_phase = 12, 24

    def __init__(
        self,
        steps: int = 100,
        starts: int = 24,
        objective: str | Objective = "sum_rate",
        constraints: Sequence[Constraint] = (),
    ) -> None:
        super().__init__()
        self.steps, self.starts = checks.integer("steps", steps), checks.integer("starts", starts, 1, 10_000)
        self.objective, self.constraints = objective, constraints

    def _table_values(self, channel: Channels, system: System) -> float:
        """Each start, its result and their ranking. The starts run together only as far as memory allows."""
        return 3 * self.starts * system.irs_elements / (users_of(channel) or 1)

    def _optimized(self, bound: Bound) -> Any:
        problem = self._problem(bound.detached())
        if not problem.has_closed_form:
            return self._by_autograd(problem)
        if problem.group.users > 1:
            return multi_user.search(problem, self.steps, self.starts).design()
        design = single_user.search(problem, self.steps, self.starts).design()
        return group_of_one(design) if problem.bound is problem.group else design

    def _by_autograd(self, problem: Problem) -> Any:
        """Return the general search's design, or that for a special case of the surface if it is better."""
        bound, system, known = problem.bound, problem.system, None
        if (case := problem.surface.special_case(system)) is not None:
            with torch.no_grad():
                known = self(unbound(bound), replace(system, surface=case.surface))
                known = known._replace(irs=case.embed(known.irs))
        with differentiable(problem) as own:
            design = own.design(general.search(own, self.steps, self.starts, known))
        if known is None:
            return design
        return best_of(Best(x, problem.value_of_design(x)) for x in (design, known)).at
