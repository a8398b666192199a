"""Newton's method on the constraints, which takes an iterate that misses them onto their boundary."""

import torch

from ...numerics.per_channel import Best, select
from ..forward.variables import Variables
from ..problem import Problem
from ..step_sizes import layout_of

_STEPS = 4  # after Adam's shrinking steps the miss is small, and each of these about squares it
_BACKTRACKING = 0.3  # the factor on the next step, after one that made the miss larger


def restored(problem: Problem, start: Variables, rounding: bool = False) -> Best[Variables]:
    """Return the best iterate. With ``rounding``, each is rounded to what the hardware can take."""
    layout, here = layout_of(start, problem.system, problem.fixed), problem.evaluate(start)
    length = torch.ones_like(here.value[:, None])
    for _ in range(_STEPS):
        assert here.boundaries is not None
        vector = here.at.vector()
        move = length * here.boundaries.correction(torch.zeros_like(vector), vector, layout)
        moved = start.with_vector((vector + move).minimum(layout.ceiling))
        trial = problem.evaluate(problem.rounded(moved) if rounding else moved)
        kept = trial.value > here.value
        here, length = select(kept, trial, here), select(kept, length, length * _BACKTRACKING)
    return Best(here.at, here.value)
