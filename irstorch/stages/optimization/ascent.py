"""Ascent on all phases by the closed-form slopes, continuous and on a grid, for one user and for groups."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.channel import map_tensors
from ..per_channel import Best, add, per_channel
from .gradients import Slopes
from .point import phase_bits

Setting = TypeVar("Setting", bound=tuple[Tensor, ...])
MOMENTUM = 0.8  # the best for a long ascent
# After a step that rose the damping shrinks by this factor, and after one that fell it doubles, up to the
# limit.
_RELIEF, _FIRST_DAMPING, _MOST_DAMPING = 0.7, 0.1, 100
# On a grid the carry starts at this share, and fades to nothing over the last three quarters of the walk.
_FIRST_CARRY, _FADING = 0.7, 1.3


class Iterate(Protocol[Setting]):
    """What an ascent needs of a ``Point`` or a ``GroupPoint``."""

    bound: Any
    phases: Setting

    @property
    def rate(self) -> Tensor: ...

    def slopes(self, damping: Tensor | float = ...) -> Slopes: ...
    def step(self, slopes: Slopes, carry: float = ...) -> Setting: ...
    def at(self, phases: Setting) -> Self: ...
    def best(self) -> Best[Setting]: ...
    def _searched_natively(self, search: str, *options: float) -> Best[Setting] | None: ...


def ascend(
    point: Iterate[Setting],
    steps: int,
    momentum: float = MOMENTUM,
    correct: Callable[..., Setting] | None = None,
) -> Best[Setting]:
    """The best point of a heavy-ball ascent that restarts, with more damping, when the rate falls.

    Args:
        correct: Called as ``correct(point, slopes, move, momentum in that move, step)`` for a better move.
    """
    if correct is None and not any(phase_bits(point.bound.system)):
        options = steps, momentum, _RELIEF, _FIRST_DAMPING, _MOST_DAMPING
        if found := point._searched_natively("ascend", *options):
            return found
    best, damping, velocity = (
        point.best(),
        torch.zeros_like(point.rate),
        map_tensors(point.phases, torch.zeros_like),
    )
    for step in range(steps):
        slopes = point.slopes(damping)
        move = add(point.step(slopes), velocity)
        velocity = move if correct is None else correct(point, slopes, move, velocity, step)
        point, before = point.at(add(point.phases, velocity)), point.rate
        rose = point.rate >= before
        damping = torch.where(rose, _RELIEF * damping, 2 * damping + _FIRST_DAMPING).clamp_max(_MOST_DAMPING)
        velocity = type(velocity)(*(part * momentum * per_channel(rose, part) for part in velocity))
        best = best.after(point.best())
    return best


def search_grid(point: Iterate[Setting], steps: int) -> Best[Setting]:
    """The best point of a walk on the grid.

    Rounding errors are carried from step to step, so that a steady pull too weak to move a phase at once
    moves it in the end. The carry fades to nothing, which lets the walk settle.
    """
    if found := point._searched_natively("search_grid", steps, _FIRST_CARRY, _FADING):
        return found
    best = point.best()
    for step in range(steps):
        move = point.step(point.slopes(), _FIRST_CARRY * min(1, _FADING * (1 - step / steps)))
        point = point.at(add(point.phases, move))
        best = best.after(point.best())
    return best


def improve(point: Iterate[Setting], steps: int, momentum: float = MOMENTUM) -> Best[Setting]:
    """Whichever of the two suits the hardware."""
    return (
        search_grid(point, steps) if any(phase_bits(point.bound.system)) else ascend(point, steps, momentum)
    )


def toward_grid(phases: Tensor, bits: int | None) -> Tensor:
    """Turn each beam, or the whole IRS, by the common phase that leaves the least to round."""
    if bits is None:
        return phases
    return phases - linalg.angle(linalg.cis(phases * 2**bits).sum(1, keepdim=True)) / 2**bits
