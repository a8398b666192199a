"""The general optimiser's steps: Adam, through autograd, for each channel on its own."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ..per_channel import Best
from .problem import Evaluation, Problem
from .variables import Variables

# The first step of each part: radians for the phases, and for the others a share of their own size.
STEP_SIZES = {
    "surface": 0.25,
    "precoder": 0.15,
    "combiner": 0.15,
    "direction": 0.05,
    "log_amplitude": 0.2,
    "factor": 0.05,
    "log_power": 0.3,
    "log_gain": 0.2,
    "load": 0.4,
}
# Shorter memories than in training, since the gradients are exact and the run is short.
_DECAYS = (0.7, 0.95)
# Of a part's typical gradient. A variable with far less is idle, and is not blown up to a full step.
_IDLE = 0.03


class State(NamedTuple):
    """What a step is made from. All but ``members`` are ``[B, D]``.

    Attributes:
        here, before: This evaluation and the last.
        mean, scale: Adam's mean of the gradients, and their root mean square.
        sizes: This step's length for each variable.
        last_move: The step that led here.
        members: ``[D, parts]``, one over a part's size for each of its variables, so that a product is a
            mean.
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
    start: Tensor,
    steps: int,
    pace: float = 1.0,
    held: Collection[str] = (),
    move: Callable[[State], Tensor] = State.move,
    exact: bool = False,
) -> Best[Tensor]:
    """The best vector on the way. The steps shrink along a cosine, to nothing at the end.

    Args:
        pace: A factor on all step sizes.
        held: The parts that stay as they are.
        move: Gives each step in place of Adam's own.
        exact: Round each step to what the hardware can take.
    """
    sizes, ceiling, members = _layout(problem, start, held)
    here = before = problem.evaluate(start)
    best, mean, square, last_move = Best(start, here.value), *[torch.zeros_like(start)] * 3
    for step in range(steps):
        gradient = here.gradient * (sizes > 0)
        mean = mean.lerp(gradient, (1 - _DECAYS[0]) / (1 - _DECAYS[0] ** (step + 1)))
        square = square.lerp(gradient.square(), (1 - _DECAYS[1]) / (1 - _DECAYS[1] ** (step + 1)))
        typical = (square @ members + _IDLE**2 * square.mean(1, keepdim=True)) @ members.T.sign()
        scale = (square + _IDLE**2 * typical + torch.finfo(square.dtype).tiny ** 0.5).sqrt()
        length = pace * (1 + math.cos(math.pi * step / steps)) / 2
        last_move = move(State(step, here, before, mean, scale, sizes * length, last_move, members))
        vector = (here.at + last_move).minimum(ceiling)
        vector = problem.rounded(vector) if exact else vector
        if step + 1 == steps:  # the last point needs no gradient
            return best.after(Best(vector, problem.value(vector)))
        before, here = here, problem.evaluate(vector)
        best = best.after(Best(vector, here.value))
    return best


def _layout(problem: Problem, vector: Tensor, held: Collection[str]) -> tuple[Tensor, Tensor, Tensor]:
    """For each variable its step size and its upper limit, and ``State.members``."""
    parts, system = problem.parts(vector[:1].detach()), problem.system
    # A chain for each antenna leaves nothing to steer.
    digital = {
        "precoder": system.tx_chains == system.tx_elements,
        "combiner": system.rx_chains == system.rx_elements,
    }

    def filled(value: Callable[[str], float]) -> Tensor:
        return Variables(
            **{name: torch.full_like(x, value(name)) for name, x in parts._asdict().items()}
        ).joined()[0]

    sizes = filled(lambda name: 0 if name in held or digital.get(name) else STEP_SIZES[name])
    members = filled(Variables._fields.index)[:, None] == torch.arange(len(parts), device=vector.device)
    ceiling = filled(lambda name: 0 if name == "log_power" else math.inf)
    return sizes, ceiling, members.to(vector.dtype) / members.sum(0).clamp_min(1)
