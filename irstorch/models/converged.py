"""The yardstick: everything optimised for each channel."""

from dataclasses import replace
from typing import Any

import torch

from ..numerics import checks
from ..physics.binding import Bound, unbound
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design, MultiUserDesign
from ..physics.objectives.base import Objective
from ..physics.objectives.loss import objective_of, values_of
from ..physics.objectives.proportional_fair import ProportionalFair
from ..physics.objectives.sum_rate import SumRate
from ..physics.surfaces.base import surface_of
from ..stages.optimization.ascent import ascend, search_grid
from ..stages.optimization.general import converge
from ..stages.optimization.group_point import GroupPoint, Task
from ..stages.optimization.group_search import AIMING_STEPS, Effort, many_selections, search_group
from ..stages.optimization.point import Point, design_from_phases, phase_bits
from ..stages.optimization.starts import closed_form, finalists, on_grid
from ..stages.per_channel import Best, best_of
from ..stages.reflection.sharing import Aims
from .optimizing import Optimizing


class Converged(Optimizing):
    """Ascent on everything, from the best of many starts. It finds a local optimum.

    The ideal surface has slopes in closed form for the sum rate and for proportional fairness. Any other
    surface or objective goes on from their results, by autograd. Few-bit phases and discrete states are
    searched last. On a surface that contains a simpler one, it is never below its own result for that.

    Args:
        steps: Steps from the most promising start, and again for each search of the grid. No earlier phase
            of the search takes more. The last ascent by autograd takes twice as many.
        starts: IRS settings to start from.
        objective: ``"sum_rate"``, ``"proportional_fair"``, one of ``irstorch.objectives``, or any
            ``objective(design, channel, system)`` that returns ``[B]`` values, of which more is better.
    """

    _native_values_per_phase = 24
    starts = 24  # for a whole model that irstorch 0.1 pickled

    def __init__(self, steps: int = 100, starts: int = 24, objective: str | Objective = "sum_rate") -> None:
        super().__init__()
        self.steps, self.starts = checks.integer("steps", steps), checks.integer("starts", starts, 1, 10_000)
        self.objective = objective

    def design(self, bound: BoundChannel) -> Design:
        if not self._has_closed_form(bound):
            return self._searched(bound)
        bound = bound.detached()
        free, bits = bound.continuous(), phase_bits(bound.system)
        best = ascend(Point(free, best_of(finalists(free, self.steps, self.starts)).at), self.steps)
        if any(bits):
            starts = on_grid(bound, best.at), closed_form(bound)
            best = best_of(search_grid(start, self.steps) for start in starts)
        return design_from_phases(bound, best.at)

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        if not self._has_closed_form(group):
            return self._searched(group)
        if group.users == 1:
            return super().design_group(group)
        fair = isinstance(objective_of(self.objective), ProportionalFair)
        task = Task(group.detached(), fair, guarded=True)
        aims = Aims(task.group, AIMING_STEPS)
        selections = many_selections(aims, self.starts)
        best = search_group(task, aims, selections, Effort.thorough(self.steps), closed_form=True)
        return GroupPoint(task, best.at).design()

    def _searched(self, bound: Bound) -> Any:
        """The general optimiser's design, or that for a special case of the surface wherever it is better."""
        system, known = bound.system, None
        if (case := surface_of(system).special_case(system)) is not None:
            with torch.no_grad():
                known = self(unbound(bound), replace(system, surface=case.surface))
                known = known._replace(irs=case.embed(known.irs))
        design = self._solved(bound, lambda problem: converge(problem, self.steps, self.starts, known))
        if known is None:
            return design
        objective = objective_of(self.objective)
        return best_of(Best(x, values_of(objective, x, bound, system)) for x in (design, known)).at

    def _has_closed_form(self, bound: Bound) -> bool:
        """For exactly the built-in ideal case, and so for no subclass of its objectives."""
        return bound.system.surface is None and type(objective_of(self.objective)) in (
            SumRate,
            ProportionalFair,
        )
