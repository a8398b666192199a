"""Beams from a belief: the probe that should tell most, and the setting that should carry most."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from .directions import Grid, response
from .posterior import Belief
from .routes import Route

# Fixed-point steps on a field's phases. A probe needs only the rough shape, and is made in every slot.
_SHAPING_STEPS, _SERVING_STEPS = 2, 6
# Weights of a field's last phases and of a probe's random start, for the elements that nothing pulls at.
_INERTIA, _RANDOM_ANCHOR = 0.01, 0.05
_COVERED = 1e-3  # an arrival with less of its response outside the beams so far is no candidate


class Shared(NamedTuple):
    """What a probe for a whole group allows for.

    Attributes:
        known: ``[B, N]``, the field whose reading the estimate of a static path already predicts.
        weights: ``[B, 1]``, of each user's say.
    """

    known: Tensor
    weights: Tensor
    steps: int


def covering_beams(route: Route, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The arrivals whose beams together catch most of the ``[B, G]`` weights.

    Returns:
        ``[B, Nr, count]`` beams of modulus one, and the ``[B, G]`` share of each arrival that they catch.
    """
    overlaps, closeness = route.overlaps, route.closeness
    left, rows, chosen = torch.ones_like(weights), overlaps.new_zeros(len(weights), 0, len(overlaps)), []
    for _ in range(count):  # pivoted Cholesky: ``left`` is what each response has beside the beams so far
        gains = ((weights * left) @ closeness) * left.sqrt()
        chosen.append(gains.masked_fill(left < _COVERED, -1).argmax(1, keepdim=True))
        row = overlaps[chosen[-1]] - rows.take_along_dim(chosen[-1][:, None], 2).mH @ rows
        row = row * left.gather(1, chosen[-1]).clamp_min(_COVERED).rsqrt()[..., None]
        left, rows = (left - linalg.abs2(row[:, 0])).clamp_min(0), torch.cat([rows, row], 1)
    return response(route.arrivals.shape, route.arrivals.frequencies[torch.cat(chosen, 1)]).mT, 1 - left


def telling_field(
    belief: Belief, caught: Tensor, amplitude: Tensor | float, start: Tensor, shared: Shared | None = None
) -> tuple[Tensor, Tensor]:
    """The field that sets the hypotheses furthest apart, and a ``[B]`` measure in nats of how far.

    It raises the mean of ``log(1 + distance**2)``, where a hypothesis's distance is from the
    mean prediction, in units of the noise. The logarithm spreads the beam when the SNR allows, and the mean
    turns it into a difference beam once the path is nearly found.

    Args:
        caught: ``[B, arrivals]``, the share that the receive beams will catch.
        amplitude: ``[B, N]``, of the field at each element.
        start: ``[B, N]`` phasors to improve on.
    """
    route, elements = belief.route, belief.route.soundings.system.rx_elements
    chance, mean = belief.chances(caught) + 1e-12, belief.mean
    rest = (belief.energy - linalg.abs2(mean)).clamp_min(0)
    level = route.size * elements**0.5
    mean, rest, total = mean * level, rest * level.square(), chance.sum(1, keepdim=True)
    field, either = start, route.soundings.either
    known, weights, steps = shared or (0, 1, _SHAPING_STEPS)
    for step in range(steps + 1):
        exact = route.departures.pattern((amplitude * field - known)[:, None])[:, 0]
        pattern = either(lambda: exact, lambda: exact.abs().to(exact.dtype))  # noqa: B023
        predicted = mean * pattern
        apart = predicted - (chance * predicted).sum(1, keepdim=True) / total
        distance = linalg.abs2(apart) + rest * linalg.abs2(pattern)
        if step == steps:
            break
        weight = chance / (1 + distance)
        pull = weight * apart
        pull = pull - chance * (pull.sum(1, keepdim=True) / total)
        pull = mean.conj() * pull + (weight * rest) * pattern
        pull = either(lambda: pull, lambda: pull.real * linalg.unit(exact))  # noqa: B023
        pull = route.soundings.pooled(weights * route.departures.superpose(pull[:, None])[:, 0])
        field = _toward(pull, field, _RANDOM_ANCHOR * start)
    return field, (chance * distance.log1p()).sum(1)


def serving_field(
    beliefs: list[tuple[Belief, Tensor]], amplitude: Tensor, start: Tensor, caution: float
) -> Tensor:
    """The ``[B, N]`` phasors with the highest expected rate, over beliefs with weighted departures."""
    parts = []
    for belief, share in beliefs:
        route, soundings = belief.route, belief.route.soundings
        level = soundings.system.rx_elements / (soundings.link.symbols * soundings.system.subcarriers)
        snr = belief.energy * route.size.square() * level
        parts.append((route.departures, belief.departures * share, snr))
    return covering_field(parts, amplitude, start, caution)


def covering_field(
    parts: list[tuple[Grid, Tensor, Tensor]], amplitude: Tensor, start: Tensor, caution: float = 1.0
) -> Tensor:
    """Raises ``sum(chance * log(1 + caution * snr * |pattern|^2))``, by taking the phases of its gradient.

    Args:
        parts: Grids, each with the ``[B, G]`` chance and SNR of its points.
    """
    for _ in range(_SERVING_STEPS):
        pull = torch.zeros_like(start)
        for grid, chance, snr in parts:
            pattern = grid.pattern((amplitude * start)[:, None])[:, 0]
            weight = chance * snr / (1 + caution * snr * linalg.abs2(pattern))
            pull = pull + grid.superpose((weight * pattern)[:, None])[:, 0]
        start = _toward(pull, start, 0)
    return start


def _toward(pull: Tensor, before: Tensor, anchor: Tensor | float) -> Tensor:
    pull = pull * linalg.power_or_zero(pull.detach().abs().amax(1, keepdim=True), -1)
    pull = pull * linalg.power_or_zero(linalg.abs2(pull).mean(1, keepdim=True), -0.5)
    return linalg.unit(pull + _INERTIA * before + anchor)
