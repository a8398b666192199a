"""The general step rule: Adam (Kingma and Ba, 2015), and Newton steps that restore the constraints after it.

Adam is written out here because a network is trained through its steps, which a library's optimiser does not
allow.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import Best, select
from ..forward.variables import Variables, layout_of
from ..problem import Evaluation, Problem

_BETAS = (0.7, 0.95)  # shorter memories than in training, since the gradients are exact and the run is short
_EPSILON = 0.03  # of a field's typical gradient. A variable with far less is not blown up to a full step.
_LARGEST_GRADIENT = 1e12  # a larger objective is scaled down, lest squares overflow in single precision


class State(NamedTuple):
    """What a step is made from. All but ``members`` are ``[B, D]``.

    Attributes:
        here, before: This evaluation and the last.
        mean, scale: Adam's mean of the gradients, and their root mean square.
        sizes: This step's length for each variable.
        last_move: The step that led here.
        members: As in ``Layout``.
    """

    step: int
    here: Evaluation
    before: Evaluation
    mean: Tensor
    scale: Tensor
    sizes: Tensor
    last_move: Tensor
    members: Tensor

    def move(self) -> Tensor:
        return self.sizes * self.mean / self.scale


def adam(
    problem: Problem,
    start: Variables,
    steps: int,
    step_scale: float = 1.0,
    move: Callable[[State], Tensor] = State.move,
    rounding: bool = False,
) -> Best[Variables]:
    """Return the best iterate of Adam, whose steps shrink to zero along a cosine.

    Args:
        step_scale: A factor on all step sizes.
        move: Gives each step in place of Adam's own.
        rounding: Round each iterate to what the hardware can take.
    """
    sizes, ceiling, members = layout = layout_of(start, problem.system, problem.fixed)
    here, vector = problem.evaluate(start), start.vector()
    unit = (_LARGEST_GRADIENT / here.gradient.detach().abs().amax(1)).clamp_max(1)
    best, mean, square, last_move = Best(vector, here.value), *[torch.zeros_like(vector)] * 3
    before = None
    for step in range(steps):
        here = here._replace(value=here.value * unit, gradient=here.gradient * unit[:, None])
        gradient = here.gradient * (sizes > 0)
        mean = mean.lerp(gradient, (1 - _BETAS[0]) / (1 - _BETAS[0] ** (step + 1)))
        square = square.lerp(gradient.square(), (1 - _BETAS[1]) / (1 - _BETAS[1] ** (step + 1)))
        typical = (square @ members + _EPSILON**2 * square.mean(1, keepdim=True)) @ members.T.sign()
        scale = (square + _EPSILON**2 * typical + torch.finfo(square.dtype).tiny ** 0.5).sqrt()
        length = step_scale * (1 + math.cos(math.pi * step / steps)) / 2
        last_move = move(State(step, here, before or here, mean, scale, sizes * length, last_move, members))
        if here.boundaries is not None:
            last_move = last_move + here.boundaries.correction(last_move, vector, layout)
        vector = (vector + last_move).minimum(ceiling)
        vector = problem.rounded(start.with_vector(vector)).vector() if rounding else vector
        if step + 1 < steps:
            vector, evaluated = _ClipCurvature.apply(vector) if vector.requires_grad else (vector, vector)
            before, here = here, problem.evaluate(start.with_vector(evaluated))
            value = here.value
        else:  # the last iterate needs no gradient
            value = problem.value(start.with_vector(vector))
        best = best.after(Best(vector, value))
    found = Best(start.with_vector(best.at), best.value)
    if problem.constraints:
        return found.after(restored(problem, start.with_vector(vector), rounding))
    return found


class _ClipCurvature(torch.autograd.Function):
    """Two copies of an iterate: one for the next step, and one at which the gradient is taken.

    Training goes back through a step as ``g <- g + step size * Hessian @ g``. At a high SNR the rate curves
    so sharply that this can grow ten-thousandfold in each step, and overflow. Where the steps are stable, the
    second term is at most twice the first, so each channel's is clipped to that.
    """

    @staticmethod
    def forward(ctx: Any, vector: Tensor) -> tuple[Tensor, Tensor]:
        return vector.clone(), vector.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        direct, curved = gradients[0], gradients[1].nan_to_num(0, 0, 0)
        limit, size = (x.double().norm(dim=1, keepdim=True) for x in (2 * direct, curved))
        return direct + curved * (limit / size).where(size > limit, 1).to(curved.dtype)


_RESTORATION_STEPS = 4  # after Adam's shrinking steps the miss is small, and each of these about squares it
_BACKTRACKING = 0.3  # the factor on the next step, after one that made the miss larger


def restored(problem: Problem, start: Variables, rounding: bool = False) -> Best[Variables]:
    """Return the best iterate. With ``rounding``, each is rounded to what the hardware can take."""
    layout, here = layout_of(start, problem.system, problem.fixed), problem.evaluate(start)
    length = torch.ones_like(here.value[:, None])
    for _ in range(_RESTORATION_STEPS):
        assert here.boundaries is not None
        vector = here.at.vector()
        move = length * here.boundaries.correction(torch.zeros_like(vector), vector, layout)
        moved = start.with_vector((vector + move).minimum(layout.ceiling))
        trial = problem.evaluate(problem.rounded(moved) if rounding else moved)
        kept = trial.value > here.value
        here, length = select(kept, trial, here), select(kept, length, length * _BACKTRACKING)
    return Best(here.at, here.value)
