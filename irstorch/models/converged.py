"""The yardstick: every phase optimised for each channel."""

import torch

from ..numerics import checks, linalg
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages.ascent import Phases, Point, design_from_phases, per_channel, phase_bits
from .base import Model
from .expert import Expert
from .refiner import closed_form

_SCOUTING_STEPS = 10


class Converged(Model):
    """Ascent on all phases with the exact baseband, from several starts. It finds a local optimum.

    With few-bit phase shifters it goes on to search the grid, from the rounded optimum and from the
    rounded closed-form design.

    Args:
        steps: Steps from the most promising start, and again for each search of the grid.
    """

    def __init__(self, steps: int = 100) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)

    @torch.no_grad()
    def design(self, bound: BoundChannel) -> Design:
        free = bound.continuous()
        scouts = [ascend(start, min(self.steps, _SCOUTING_STEPS)) for start in _starts(free)]
        best = ascend(_best(scouts), self.steps)
        bits = phase_bits(bound.system)
        if any(bits):
            starts = (Phases(*map(_toward_grid, best.phases, bits)), closed_form(bound, Expert()).latent)
            best = _best([search_grid(Point(bound, start), self.steps) for start in starts])
        return design_from_phases(bound, best.latent)


def ascend(point: Point, steps: int, momentum: float = 0.8) -> Point:
    """The best point of a heavy-ball ascent that restarts, with more damping, when the rate falls."""
    best, best_rate = point.latent, point.rate
    damping, velocity = torch.zeros_like(point.rate), Phases(*map(torch.zeros_like, point.phases))
    for _ in range(steps):
        velocity = point.step(point.slopes(damping)).plus(velocity)
        point, before = Point(point.bound, point.phases.plus(velocity)), point.rate
        rose = point.rate >= before
        damping = torch.where(rose, 0.7 * damping, 2 * damping + 0.1).clamp_max(100)
        velocity = Phases(*(part * (momentum * per_channel(rose, part)) for part in velocity))
        best, best_rate = point.latent.where(point.rate > best_rate, best), point.rate.maximum(best_rate)
    return Point(point.bound, best)


def search_grid(point: Point, steps: int) -> Point:
    """The best point of a walk on the grid.

    Rounding errors are carried from step to step, so that a steady pull too weak to move a phase at once
    moves it in the end. The carry fades to nothing, which lets the walk settle.
    """
    best, best_rate = point.latent, point.rate
    for step in range(steps):
        move = point.step(point.slopes(), carry=0.7 * min(1, 1.3 * (1 - step / steps)))
        point = Point(point.bound, point.phases.plus(move))
        best, best_rate = point.latent.where(point.rate > best_rate, best), point.rate.maximum(best_rate)
    return Point(point.bound, best)


def _starts(bound: BoundChannel) -> list[Point]:
    first, second, third = bound.strongest_pairs(3)[0].unbind(1)
    others = (-first, second, third, first + 0.9 * second)
    totals = (bound.reflect(linalg.cis(linalg.angle(irs))) for irs in others)
    return [closed_form(bound, Expert()), *map(Point.subspace, totals)]


def _best(points: list[Point]) -> Point:
    best, rate = points[0].latent, points[0].rate
    for point in points[1:]:
        best, rate = point.latent.where(point.rate > rate, best), point.rate.maximum(rate)
    return Point(points[0].bound, best)


def _toward_grid(phases: torch.Tensor, bits: int | None) -> torch.Tensor:
    """Turn each beam, or the whole IRS, by the common phase that leaves the least to round."""
    if bits is None:
        return phases
    return phases - linalg.angle(linalg.cis(phases * 2**bits).sum(1, keepdim=True)) / 2**bits
