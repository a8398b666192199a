"""Unlearned ascent on all phases, continuous and on a grid, from a ``Point`` or a ``GroupPoint``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...numerics import linalg, native
from ...physics.channel import map_tensors
from .point import Best, Phases, Point, per_channel, phase_bits


def ascend(point: Any, steps: int, momentum: float = 0.8, correct: Callable[..., Any] | None = None) -> Best:
    """The best point of a heavy-ball ascent that restarts, with more damping, when the rate falls.

    Args:
        correct: Called as ``correct(point, slopes, move, momentum in that move, step)`` for a better move.
    """
    if type(point) is Point and correct is None and not any(phase_bits(point.bound.system)):
        outputs = [*(native.real(*part.shape[1:]) for part in point.latent), native.real()]
        if found := native.call("ascend", point.bound.given, point.latent, outputs, (steps, momentum)):
            return Best(Phases(*found[:3]), found[3])
    best = Best.of(point)
    damping, velocity = torch.zeros_like(point.rate), map_tensors(point.phases, torch.zeros_like)
    for step in range(steps):
        slopes = point.slopes(damping)
        move = point.step(slopes).plus(velocity)
        velocity = move if correct is None else correct(point, slopes, move, velocity, step)
        point, before = point.at(point.phases.plus(velocity)), point.rate
        rose = point.rate >= before
        damping = torch.where(rose, 0.7 * damping, 2 * damping + 0.1).clamp_max(100)
        velocity = type(velocity)(*(part * momentum * per_channel(rose, part) for part in velocity))
        best = best.after(Best.of(point))
    return best


def search_grid(point: Any, steps: int) -> Best:
    """The best point of a walk on the grid.

    Rounding errors are carried from step to step, so that a steady pull too weak to move a phase at once
    moves it in the end. The carry fades to nothing, which lets the walk settle.
    """
    best = Best.of(point)
    for step in range(steps):
        move = point.step(point.slopes(), carry=0.7 * min(1, 1.3 * (1 - step / steps)))
        point = point.at(point.phases.plus(move))
        best = best.after(Best.of(point))
    return best


def toward_grid(phases: Tensor, bits: int | None) -> Tensor:
    """Turn each beam, or the whole IRS, by the common phase that leaves the least to round."""
    if bits is None:
        return phases
    return phases - linalg.angle(linalg.cis(phases * 2**bits).sum(1, keepdim=True)) / 2**bits
