"""From a design for the ideal surface to one for the real surface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ..physics.binding import absorbed
from ..physics.surfaces.base import feasible, is_plain
from .problem import Problem, differentiable
from .steps.coordinate_search import coordinate_search


@dataclass(frozen=True)
class Projection:
    """How a model that knows only the ideal surface serves any other.

    A surface with one passive coefficient an element takes its nearest setting, which ``irs_from_phases``
    gives. Onto a beyond-diagonal, STAR or active surface, the design keeps its analog beams, and gets a few
    element-wise steps and a baseband to fit. Gradients in its phases pass straight through.

    Attributes:
        redesign: The model ascends the ideal surface's gradient. It first designs for that surface, and then
            designs the beams and the baseband again under the nearest setting.
        sees_coupling: The model makes no use of a gradient, so it can take a coupled channel as it is. Any
            other designs as if there were no coupling.
        steps: Element-wise ones. From the best ideal design, four take single antennas to within 1% of the
            optimum for blocks.
    """

    redesign: bool = False
    sees_coupling: bool = False
    steps: int = 4

    def __call__(self, design_for: Callable[[Any], Any], bound: Any) -> Any:
        bound = bound if self.sees_coupling else bound.linearized()
        if not is_plain(bound.system):
            return self._by_element_wise_steps(design_for, bound)
        if bound.system.surface is None or not self.redesign:
            return design_for(bound)
        irs = feasible(design_for(bound.ideal()).irs, bound.system)
        return design_for(absorbed(bound, irs))._replace(irs=irs)

    def _by_element_wise_steps(self, design_for: Callable[[Any], Any], bound: Any) -> Any:
        with differentiable(Problem(bound)) as problem:
            design = design_for(problem.forward.surrogate(bound))
            irs = problem.forward.initial_irs(design.irs.clone())
            start = problem.forward.from_design(design._replace(irs=irs))
            with torch.no_grad():
                end = start.detached()
                end = coordinate_search(problem, end, self.steps).at if self.steps else end
                if self.steps and problem.discrete_parts(end):
                    end = coordinate_search(problem, problem.rounded(end), self.steps, rounding=True).at
            return problem.design(problem.rounded(end).with_gradient_of(start))
