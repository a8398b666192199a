"""The posterior on a grid of ``A`` arrivals and ``D`` departures, as products of small matrices.

``posterior.py`` has the model and the symbols.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import accelerated, take_rows
from ...physics import concatenate

TOP_ARRIVALS = 4  # that count for the mean gain; the others add next to nothing
_LOG_FLOOR = 30  # nats below the best hypothesis. It keeps out denormal numbers, which are slow.
_CACHED_ENTRIES = 150_000  # of the tables that a CPU works on at once
# With heavy tails, the clutter's power has an inverse gamma prior, whose mean is one.
_CLUTTER_SHAPE = 4
_CLUTTER_SCALE = 3


class Factors(NamedTuple):
    """The factors of the sums over ``T`` slots.

    Attributes:
        received, patterns: ``[B, 2 A, 2 T]`` and ``[B, 2 T, D]``, whose product holds both parts of each
            ``match``.
        weights, powers: ``[B, A, T]`` and ``[B, T, D]``, whose product is ``sum(precision * |s|^2)``.
        arrival_prior, departure_prior: ``[B, A]`` and ``[B, D]`` logarithms.
        overlaps: ``[B, A, A]``, between the arrivals' responses.
    """

    received: Tensor
    patterns: Tensor
    weights: Tensor
    powers: Tensor
    arrival_prior: Tensor
    departure_prior: Tensor
    overlaps: Tensor


class Marginals(NamedTuple):
    """Sums over the table, not yet divided by its ``[B, 1]`` total.

    Attributes:
        departures, arrivals: The marginal probabilities.
        energy, mean: ``[B, D]``, the probabilities times the gain's second and first moment.
        departure, arrival: The ``[B, 1]`` indices of the peak.
    """

    total: Tensor
    departures: Tensor
    arrivals: Tensor
    energy: Tensor
    mean: Tensor
    departure: Tensor
    arrival: Tensor


@accelerated
def tabulate(factors: Factors, energy: Tensor | None) -> tuple[list[Tensor], Marginals]:
    """Return the ``[B, A, D]`` probabilities up to a factor, in pieces along the batch, and their sums.

    Args:
        energy: For heavy tails, ``sum(precision * |y|^2)``. A hypothesis's residual then follows Student's
            law.
    """
    samples, entries = len(factors.weights), factors.weights.shape[1] * factors.powers.shape[2]
    size = max(1, _CACHED_ENTRIES // entries if factors.powers.is_cpu else samples)
    if size >= samples:
        table, sums = _table(factors, energy)
        return [table], sums
    pieces = [Factors._make(own) for own in zip(*(x.split(size) for x in factors), strict=True)]
    energies = [None] * len(pieces) if energy is None else energy.split(size)
    tables, each = zip(*map(_table, pieces, energies), strict=True)
    return list(tables), concatenate(each)


def _table(factors: Factors, energy: Tensor | None) -> tuple[Tensor, Marginals]:
    real, imaginary = (factors.received @ factors.patterns).unflatten(1, (2, -1)).unbind(1)
    variance = (factors.weights @ factors.powers).add_(1).reciprocal_()
    score = fit = (real * real).addcmul_(imaginary, imaginary).mul_(variance)
    if energy is not None:
        residual = (energy - fit).clamp_min(0) + _CLUTTER_SCALE
        score = -(factors.powers.shape[1] + _CLUTTER_SHAPE) * residual.log()
    score = (score + factors.arrival_prior[..., None]).add_(factors.departure_prior[:, None]).flatten(1)
    score = score.clamp_min(score.detach().amax(1, keepdim=True) - _LOG_FLOOR)
    table = score.softmax(1).view_as(fit) * variance
    arrivals, shrunk = table.sum(2), table * variance
    top = arrivals.detach().topk(min(TOP_ARRIVALS, arrivals.shape[1])).indices
    gains = (take_rows(shrunk, top) * x.take_along_dim(top[..., None], 1) for x in (real, imaginary))
    overlaps = take_rows(factors.overlaps, top[:, :1]).take_along_dim(top[:, None], 2)
    return table, Marginals(
        total=arrivals.sum(1, keepdim=True),
        departures=table.sum(1) + 1e-30,
        arrivals=arrivals,
        energy=shrunk.addcmul(shrunk, fit).sum(1),
        mean=(overlaps @ torch.complex(*gains))[:, 0],
        departure=take_rows(table.detach(), top[:, :1])[:, 0].argmax(1, keepdim=True),
        arrival=top[:, :1],
    )
