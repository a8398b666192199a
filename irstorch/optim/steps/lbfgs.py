"""The step rule for narrow ridges, such as a resonance makes: L-BFGS (Nocedal, 1980), for each channel.

A library's L-BFGS would treat the whole batch as one problem, with one step length and one curvature.
"""

import torch
from torch import Tensor

from ...numerics import Best, power_or_zero, select
from ..forward.variables import Variables, layout_of
from ..problem import Problem

_MEMORY = 12  # pairs of a move and the change of the gradient over it
_BACKTRACKING, _GROWTH = 0.25, 2.0  # of the step length, after a step that lost and one that gained
_LONGEST_STEP = 2.0  # in step sizes


def lbfgs(problem: Problem, start: Variables, steps: int) -> Best[Variables]:
    """Return the last iterate. A step that loses is undone, and the next one is shorter."""
    sizes, ceiling, _ = layout_of(start, problem.system, problem.fixed)
    here = problem.evaluate(start)
    length = torch.ones_like(here.value[:, None])
    scale = power_or_zero((here.gradient * sizes).abs().amax(1, keepdim=True), -1)
    pairs: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(steps):
        move = _direction(here.gradient * sizes, pairs, scale)
        move = length * move * (_LONGEST_STEP / move.abs().amax(1, keepdim=True)).clamp_max(1)
        trial = problem.evaluate(start.with_vector((here.at.vector() + move * sizes).minimum(ceiling)))
        change = (here.gradient - trial.gradient) * sizes
        inverse = power_or_zero(_dot(move, change).clamp_min(0), -1)  # zero where it is not concave
        pairs = [*pairs[1 - _MEMORY :], (move, change, inverse)]
        scale = scale.where(inverse == 0, power_or_zero(inverse * _dot(change, change), -1))
        kept = trial.value > here.value
        here = select(kept, trial, here)
        length = select(kept, (length * _GROWTH).clamp_max(1), length * _BACKTRACKING)
    return Best(here.at, here.value)


def _direction(gradient: Tensor, pairs: list[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    """Return the gradient times the estimate of minus the inverse Hessian, by the two-loop recursion."""
    weights = []
    for move, change, inverse in reversed(pairs):
        weights.append(inverse * _dot(move, gradient))
        gradient = gradient - weights[-1] * change
    direction = scale * gradient
    for (move, change, inverse), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - inverse * _dot(change, direction)) * move
    return direction.nan_to_num(0, 0, 0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
