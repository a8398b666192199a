"""From a design for the ideal surface to one for blocks, two sides or amplifiers."""

from typing import Any

import torch
from torch import Tensor

from ...physics.binding import Bound
from ...physics.design import AnyDesign
from ...physics.objectives.sum_rate import SumRate
from ...physics.surfaces.base import amplifiers_of
from .jumps import jump
from .problem import Problem, autograd_allowed
from .stand_in import full_gain

# From the best ideal design, enough for single antennas to come within 1% of the optimum for blocks.
JUMPS = 4


def lifted(design: AnyDesign, bound: Bound, jumps: int) -> Any:
    """The analog beams of ``design``, a surface that starts from its phases, and a baseband to fit.

    Args:
        design: For ``stand_in(bound)``. Gradients in its phases pass straight through the jumps.
        jumps: Closed-form steps of the surface toward the rate's gradient.
    """
    with autograd_allowed():
        problem = Problem(bound, SumRate())
        irs: Tensor = problem.surface.from_ideal(design.irs.clone(), problem.system)
        if amplifiers_of(problem.system) is not None:
            irs = irs * full_gain(problem.group)[:, None]
        start = problem.start_from(design._replace(irs=irs))
        with torch.no_grad():
            end = jump(problem, start.detach(), jumps).at if jumps else start.detach()
            if jumps and problem.discrete_parts(end):
                end = jump(problem, problem.rounded(end), jumps, exact=True).at
        return problem.design(problem.rounded(end) + (start - start.detach()))
