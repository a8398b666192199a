"""Beams from a posterior: the most informative probe, and the setting with the highest expected rate.

A field is the vector of phasors that leaves the elements of the IRS or of the TX.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import abs2, linalg, power_or_zero
from ..directions import Grid
from .posterior import Posterior
from .routes import Route

_PROBE_STEPS = 2  # fixed-point steps. A probe needs only the rough shape, and is made in every slot.
_DATA_STEPS = 6
# For the elements that have no gradient: the weights of their last phases, and of a probe's random start.
_PROXIMAL_WEIGHT = 0.01
_RANDOM_WEIGHT = 0.05
# Of a beam's peak power. At a high SNR the gradient of the logarithm has a pole in each null of the pattern,
# and the steps would follow rounding errors there.
_DEEPEST_NULL = 1e-4
_COVERED = 1e-3  # an arrival with less of its response outside the beams so far is no candidate


class Shared(NamedTuple):
    """The extra inputs of a probe that all users of a group share."""

    known: Tensor
    weights: Tensor
    steps: int


def covering_beams(route: Route, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The arrivals whose beams together catch most of the ``[B, G]`` weights.

    Returns:
        ``[B, Nr, count]`` beams of modulus one, and the ``[B, G]`` share of each arrival that they catch.
    """
    overlaps, closeness = route.overlaps, route.closeness
    left, chosen = torch.ones_like(weights), []
    rows: list[Tensor] = []
    for _ in range(count):  # pivoted Cholesky: ``left`` is what each response has beside the beams so far
        gains = ((weights * left) @ closeness) * left.sqrt()
        chosen.append(index := gains.masked_fill(left < _COVERED, -1).argmax(1, keepdim=True))
        row = overlaps[index]
        if rows:
            earlier = torch.cat(rows, 1)
            pivots = earlier.gather(2, index[:, None].expand(-1, len(rows), 1))
            row = torch.baddbmm(row, pivots.mH, earlier, alpha=-1)
            row = row * left.gather(1, index).clamp_min(_COVERED).rsqrt().unsqueeze(2)
        rows.append(row)
        left = (left - abs2(row.squeeze(1))).clamp_min(0)
    return route.arrivals.responses[torch.cat(chosen, 1)].mT, 1 - left


def informative_field(
    posterior: Posterior,
    captured: Tensor,
    amplitude: Tensor | float,
    start: Tensor,
    shared: Shared | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the field that best separates the hypotheses, and their ``[B]`` separation in nats.

    It raises the mean of ``log(1 + distance**2)``, where a hypothesis's distance is from the
    mean prediction, in units of the noise. The logarithm spreads the beam when the SNR allows, and the mean
    turns it into a difference beam once the path is nearly found.

    Args:
        captured: ``[B, arrivals]``, the share that the receive beams will catch.
        amplitude: ``[B, N]``, of the field at each element.
        start: ``[B, N]`` phasors to improve on.
    """
    route, elements = posterior.route, posterior.route.history.system.rx_elements
    probability, mean = posterior.probabilities(captured) + 1e-12, posterior.mean
    rest = (posterior.energy - abs2(mean)).clamp_min(0)
    level = route.size * elements**0.5
    mean, rest, total = mean * level, rest * level.square(), probability.sum(1, keepdim=True)
    field, by_coherence = start, route.history.by_coherence
    known, weights, steps = shared or (0, 1, _PROBE_STEPS)
    shares, anchor, conjugate = probability / total, _RANDOM_WEIGHT * start, mean.conj().resolve_conj()
    for step in range(steps + 1):
        exact = route.departures.pattern((amplitude * field - known).unsqueeze(1)).squeeze(1)
        pattern = by_coherence(lambda: exact, lambda: exact.abs().to(exact.dtype))  # noqa: B023
        predicted = mean * pattern
        apart = predicted - (shares * predicted).sum(1, keepdim=True)
        distance = abs2(apart).addcmul(rest, abs2(pattern))
        if step == steps:
            break
        weight = probability / (1 + distance)
        gradient = weight * apart
        gradient = gradient.addcmul(shares, gradient.sum(1, keepdim=True), value=-1)
        gradient = (conjugate * gradient).addcmul(weight * rest, pattern)
        gradient = by_coherence(lambda: gradient, lambda: gradient.real * linalg.unit(exact))  # noqa: B023
        gradient = route.history.pooled(
            weights * route.departures.superpose(gradient.unsqueeze(1)).squeeze(1)
        )
        field = _toward(gradient, field, anchor)
    return field, (probability * distance.log1p()).sum(1)


def data_field(
    posteriors: list[tuple[Posterior, Tensor]], amplitude: Tensor, start: Tensor, concavity: float
) -> Tensor:
    """The ``[B, N]`` phasors with the highest expected rate, over posteriors with weighted departures."""
    parts = []
    for posterior, share in posteriors:
        route, history = posterior.route, posterior.route.history
        level = history.system.rx_elements / (history.link.symbols * history.system.subcarriers)
        snr = posterior.energy * route.size.square() * level
        parts.append((route.departures, posterior.departures * share, snr))
    return covering_field(parts, amplitude, start, concavity)


def covering_field(
    parts: list[tuple[Grid, Tensor, Tensor]], amplitude: Tensor, start: Tensor, concavity: float = 1.0
) -> Tensor:
    """Take projected gradient steps on the expected rate.

    That is ``sum(probability * log(1 + concavity * snr * (|pattern|^2 + floor)))``.

    Args:
        parts: Grids, each with the ``[B, G]`` probability and SNR of its points.
    """
    floor = _DEEPEST_NULL * amplitude.sum(-1, keepdim=True).square()
    for _ in range(_DATA_STEPS):
        gradient = torch.zeros_like(start)
        for grid, probability, snr in parts:
            pattern = grid.pattern((amplitude * start)[:, None])[:, 0]
            weight = probability * snr / (1 + concavity * snr * (abs2(pattern) + floor))
            gradient = gradient + grid.superpose((weight * pattern)[:, None])[:, 0]
        start = _toward(gradient, start, 0)
    return start


def _toward(gradient: Tensor, before: Tensor, anchor: Tensor | float) -> Tensor:
    gradient = gradient * power_or_zero(gradient.detach().abs().amax(1, keepdim=True), -1)
    gradient = gradient * power_or_zero(abs2(gradient).mean(1, keepdim=True), -0.5)
    return linalg.unit(gradient.add(before, alpha=_PROXIMAL_WEIGHT) + anchor)
