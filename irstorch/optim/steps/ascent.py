"""The closed-form step rule: gradient ascent with momentum, and a search on a few-bit grid.

The step of each phase is in ``stages/gradient/phase_steps.py``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import Best, accelerated, add, cis, linalg, per_channel
from ...physics import map_tensors
from ...stages import Iterate, Setting, is_quantized


class Damping(NamedTuple):
    """A Levenberg-Marquardt schedule for the damping of the steps, which starts at zero."""

    decay: float = 0.7  # its factor after a step that raised the rate
    increment: float = 0.1  # after any other it doubles, and gains this
    maximum: float = 100.0


class ErrorFeedback(NamedTuple):
    """The share of a rounding error that a step on a grid makes up for."""

    initial: float = 0.7
    fade: float = 1.3  # it falls to zero over the last 1 / fade of the steps, which lets the phases settle


DAMPING, FEEDBACK = Damping(), ErrorFeedback()
MOMENTUM = 0.8  # the best for a long ascent
SHORT_MOMENTUM = 0.6  # the best for a few dozen steps of several users


@accelerated
def ascend(
    point: Iterate[Setting],
    steps: int,
    momentum: float = MOMENTUM,
    correct: Callable[..., Setting] | None = None,
    damping: Damping = DAMPING,
) -> Best[Setting]:
    """Return the best iterate of a heavy-ball ascent, with restarts (O'Donoghue and Candes, 2015).

        velocity <- step(phases, damping) + momentum * velocity,    phases <- phases + velocity

    Where the rate falls, the velocity is dropped and the damping grows.

    Args:
        correct: Called as ``correct(point, slopes, move, momentum in that move, step)`` for a better move.
    """
    best = point.best()
    level = torch.zeros_like(point.rate)
    velocity = map_tensors(point.phases, torch.zeros_like)
    for step in range(steps):
        slopes = point.slopes(level)
        move = add(point.step(slopes), velocity)
        velocity = move if correct is None else correct(point, slopes, move, velocity, step)
        point, before = point.at(add(point.phases, velocity)), point.rate
        rose = point.rate >= before
        raised = (2 * level + damping.increment).clamp_max(damping.maximum)
        level = torch.where(rose, damping.decay * level, raised)
        velocity = type(velocity)(*(part * momentum * per_channel(rose, part) for part in velocity))
        best = best.after(point.best())
    return best


@accelerated
def search_grid(point: Iterate[Setting], steps: int) -> Best[Setting]:
    """Return the best iterate of quantised steps with error feedback.

        latent <- round(latent) + step + feedback * (latent - round(latent))

    So a steady gradient that is too weak to move a phase at once moves it in the end.
    """
    best = point.best()
    for step in range(steps):
        move = point.step(point.slopes(), FEEDBACK.initial * min(1, FEEDBACK.fade * (1 - step / steps)))
        point = point.at(add(point.phases, move))
        best = best.after(point.best())
    return best


def improve(point: Iterate[Any], steps: int, momentum: float = MOMENTUM) -> Best[Any]:
    """Run whichever of the two suits the hardware."""
    return search_grid(point, steps) if is_quantized(point.bound.system) else ascend(point, steps, momentum)


def toward_grid(phases: Tensor, bits: int | None) -> Tensor:
    """Rotate each beam, or the whole IRS, by the common phase that leaves the least to round."""
    if bits is None:
        return phases
    return phases - linalg.angle(cis(phases * 2**bits).sum(1, keepdim=True)) / 2**bits
