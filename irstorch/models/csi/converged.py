"""The reference optimiser, which optimises the whole design for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ...numerics import Best, Config, best_of, checks
from ...optim import Problem, SearchTuning, differentiable, general, multi_user, single_user
from ...physics import Bound, Channels, Constraint, Objective, System, group_of_one, group_size, unbound
from ..base import Optimizing


class Converged(Optimizing):
    """Optimises the IRS, the analog beams and the baseband jointly, by multi-start gradient ascent.

    This is the reference optimiser. It finds a local optimum, so it is not an upper bound.

    For one user it first optimises the IRS under a fully digital precoder, from each initial point. It then
    tries hybrid beams on the best few results and on the closed-form design, and ascends on all phases with
    momentum. For a group, the initial points are selections of users, and :class:`ZeroForcing`.

    On the ideal surface, the sum rate and proportional fairness have closed-form gradients. Any other surface
    or objective continues from their results with autograd. Few-bit phases and discrete states are searched
    last. If a simpler surface is a special case of the given one, the result is never below that for the
    simpler surface.

    Config name: ``converged``. It needs CSI, as paths or matrices, and serves one user or a group on any
    surface. The design carries no gradient.

    Args:
        steps: The number of steps from the best initial point, and again for each search of the phase grid.
            No earlier stage takes more. The last ascent with autograd takes twice as many.
        starts: The number of initial points, from 1 to 10,000.
        objective: ``"sum_rate"``, ``"proportional_fair"``, one of ``irstorch.objectives``, or any function
            ``objective(design, channel, system)`` that returns ``[B]`` values to maximise. With a plain
            function the batch is not split into chunks.
        constraints: A sequence of ``objectives.AtLeast`` and ``objectives.AtMost``, which are met to 0.1%.
            Where the search cannot meet them, it returns the design that came nearest.
        tuning: The constants of the search, as a :class:`SearchTuning` or a dict of the changed ones.
    """

    _values_per_phase, _native_values_per_phase = 12, 24

    def __init__(
        self,
        steps: int = 100,
        starts: int = 24,
        objective: str | Objective = "sum_rate",
        constraints: Sequence[Constraint] = (),
        tuning: SearchTuning | Config | None = None,
    ) -> None:
        super().__init__()
        self.steps, self.starts = checks.integer("steps", steps), checks.integer("starts", starts, 1, 10_000)
        self.objective, self.constraints, self.tuning = objective, constraints, SearchTuning.of(tuning)

    def _table_values(self, channel: Channels, system: System) -> float:
        """Count each start, its result and their ranking. Starts run in parallel as memory allows."""
        return 3 * self.starts * system.irs_elements / group_size(channel)

    def design(self, bound: Bound) -> Any:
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
