"""The posterior over where a route's strongest path is.

Under the hypothesis of a departure ``d`` and an arrival ``a``, slot ``t`` hears ``y[t] = gain * s[t] +
noise``, where ``s[t] = pattern[t](d) * listened[t]^H a(a)``, the gain is ``CN(0, 1)`` and the noise has the
power ``1 / trust[t]``. The gain integrates out in closed form::

    match = sum(trust * s^H y)
    variance = 1 / (1 + sum(trust * |s|^2))
    fit = |match|^2 * variance
    chance(a, d) ~ prior(a) * prior(d) * variance * exp(fit)

The gain, given ``(a, d)``, is ``CN(match * variance, variance)``. A prior mean ``m`` of the gain is
added to ``match``, and ``|m|^2`` is taken from ``fit``.

Without a phase reference, each slot's ``s^H y`` gives way to its modulus, less the noise's share of that; on
powers, each receive beam's does. That is the same law for the moduli, whose noise is nearly Gaussian too.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg, native
from ...physics.channel import concatenate
from .directions import Grid
from .measurements import Soundings
from .routes import Route

_PIECE_ENTRIES = 150_000  # of the tables that are worked on at once, so that they stay in a CPU's cache
_LIKELIEST = 4  # arrivals that count for the mean gain; the others add next to nothing
_DEEPEST = 30  # nats below the best hypothesis. The floor keeps out denormal numbers, which are slow.
# With heavy tails, the clutter's power has the inverse gamma prior of this shape and scale, whose mean is
# one.
_CLUTTER_SHAPE, _CLUTTER_SCALE = 4, 3
# The fine grids around the peak: points a side, and how many beamwidths they reach each way.
_FINE_DEPARTURES, _FINE_ARRIVALS = (13, 0.75), (5, 0.4)
_NEAR = 0.7  # beamwidths, which takes in the peak's neighbours on the whole grid
_DELAYS_A_TAP = 4
_NOISE_SHARE = 0.5  # of its power, which raises a modulus: the half at right angles to the signal


class Evidence(NamedTuple):
    """What was heard of one route.

    Attributes:
        heard: ``[B, T, R]``, with the subcarriers combined under ``delay``, which is ``[B, 1]``.
        trust: ``[B, T]``, one over the power of noise and clutter in each slot.
        spread: ``[B]``, a factor on the prior's squared gain.
        heavy_tails: The clutter's power is itself in doubt, as it is after very few measurements.
    """

    heard: Tensor
    delay: Tensor
    trust: Tensor
    spread: Tensor
    heavy_tails: bool = False


class _Terms(NamedTuple):
    """The factors of the sums over ``T`` slots, ``A`` arrivals and ``D`` departures, in the kernel's order.

    Attributes:
        heard, patterns: ``[B, 2 A, 2 T]`` and ``[B, 2 T, D]``, whose product holds both parts of each
            ``match``.
        weights, powers: ``[B, A, T]`` and ``[B, T, D]``, whose product is ``sum(trust * |s|^2)``.
        arrival_prior, departure_prior: ``[B, A]`` and ``[B, D]`` logarithms.
        overlaps: ``[B, A, A]``, between the arrivals' responses.
    """

    heard: Tensor
    patterns: Tensor
    weights: Tensor
    powers: Tensor
    arrival_prior: Tensor
    departure_prior: Tensor
    overlaps: Tensor


class _Sums(NamedTuple):
    """Sums over the table of chances, in the kernel's order, not yet divided by the ``[B, 1]`` total.

    Attributes:
        departures, arrivals: The marginal chances.
        energy, mean: ``[B, D]``, the chances times the gain's second and first moment.
        departure, arrival: The ``[B, 1]`` indices of the peak.
    """

    total: Tensor
    departures: Tensor
    arrivals: Tensor
    energy: Tensor
    mean: Tensor
    departure: Tensor
    arrival: Tensor


class Belief:
    """The posterior over a route's pairs of an arrival and a departure. Gains are in units of ``route.size``.

    Attributes:
        departures, arrivals: ``[B, G]`` marginal chances.
        energy: ``[B, departures]``, the mean squared gain if the path leaves there.
        mean: The like for the gain, as heard by a beam at the peak's arrival.
        peak: The ``[B, 2]`` frequencies of the departure and the arrival that are likeliest.
    """

    def __init__(self, route: Route, evidence: Evidence | None) -> None:
        self.route, self.evidence, self._rows = route, evidence, route.soundings.samples
        self._terms = terms = _with_mean(_terms(route, evidence), route, evidence)
        heard = None
        if evidence is not None and evidence.heavy_tails:
            heard = (linalg.energy(evidence.heard) * evidence.trust).sum(1)[:, None, None]
        pieces = _natively(terms) if heard is None else []
        if not pieces:
            if route.size.is_cpu:
                self._rows = max(1, _PIECE_ENTRIES // math.prod(x.shape[-1] for x in route.log_priors))
            rows = (slice(start, start + self._rows) for start in range(0, len(route.size), self._rows))
            pieces = [
                _table(_Terms(*(x[own] for x in terms)), heard if heard is None else heard[own])
                for own in rows
            ]
        self._chances = [table for table, _ in pieces]
        sums = concatenate([own for _, own in pieces])
        self._total, spread = sums.total, 1.0 if evidence is None else evidence.spread[:, None]
        self.departures, self.arrivals = sums.departures / sums.total, sums.arrivals / sums.total
        self.energy = sums.energy / sums.departures * spread
        self.mean = sums.mean * sums.departures.reciprocal() * spread**0.5
        self.peak = _pick(route.departures, sums.departure), _pick(route.arrivals, sums.arrival)

    def chances(self, arrivals: Tensor) -> Tensor:
        """``[B, departures]`` chances, summed over the arrivals with ``[B, arrivals]`` weights."""
        pieces = zip(arrivals[:, None].split(self._rows), self._chances, strict=True)
        return torch.cat([weights @ chances for weights, chances in pieces])[:, 0] / self._total

    def table(self) -> Tensor:
        """The ``[B, arrivals, departures]`` chances."""
        return torch.cat(self._chances) / self._total[..., None]

    def draws(self, places: Tensor, normals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Samples of the ``[B, S, 2]`` departure and arrival, and of the ``[B, S]`` gain times ``size``.

        Args:
            places, normals: ``[B, S]``, uniform between 0 and 1, and of power one.
        """
        route, terms, count = self.route, self._terms, self.departures.shape[1]
        below = self.table().flatten(1).cumsum(1)
        index = torch.searchsorted(below, places.contiguous()).clamp_max(below.shape[1] - 1)
        arrival, departure = index // count, index % count

        def product(rows: Tensor, columns: Tensor) -> Tensor:
            return (linalg.take_rows(rows, arrival) * linalg.take_rows(columns.mT, departure)).sum(2)

        match = torch.complex(*(product(part, terms.patterns) for part in terms.heard.chunk(2, 1)))
        variance = (1 + product(terms.weights, terms.powers)).reciprocal()
        spread = 1.0 if self.evidence is None else self.evidence.spread[:, None]
        gain = (match * variance + normals * variance.sqrt()) * spread**0.5 * route.size.gather(1, departure)
        return route.departures.frequencies[departure], route.arrivals.frequencies[arrival], gain

    @cached_property
    def confidence(self) -> Tensor:
        """``[B]``: the chance that the path lies within about half a beamwidth of the peak."""
        return (self.chances(_near(self.route.arrivals, self.peak[1])) * self.nearby()).sum(1)

    def nearby(self) -> Tensor:
        """A mask of the departures around the peak."""
        return _near(self.route.departures, self.peak[0])

    def closer(self) -> "Belief":
        """The same evidence on fine grids around the peak."""
        route, (departure, arrival) = self.route, self.peak
        grids = (
            route.departures.around(departure, *_FINE_DEPARTURES),
            route.arrivals.around(arrival, *_FINE_ARRIVALS),
        )
        return Belief(Route(route.soundings, route.via_irs, route.prior, grids), self.evidence)

    def center(self) -> tuple[Tensor, Tensor]:
        """The mean frequencies of departure and arrival, on a grid too small to wrap around."""
        departure = (self.departures[..., None] * self.route.departures.frequencies).sum(1)
        return departure, (self.arrivals[..., None] * self.route.arrivals.frequencies).sum(1)


def _terms(route: Route, evidence: Evidence | None) -> _Terms:
    patterns, powers = route.patterns()
    samples = len(powers)
    fixed = *(x.expand(samples, -1) for x in route.log_priors), route.overlaps.expand(samples, -1, -1)
    if evidence is None:
        none = powers.new_zeros(samples, 2 * route.log_priors[0].shape[-1], 0)
        return _Terms(none, powers[:, :0], none[:, ::2], powers[:, :0], *fixed)
    listened = torch.stack(route.soundings.listened, 1)
    beams = route.arrivals.pattern(listened.flatten(1, 2)).unflatten(1, listened.shape[1:3])
    # The spread goes into the beams, so that a gain's variance is at most one however wrong the prior is.
    beams = beams * evidence.spread.sqrt()[:, None, None, None]
    soundings = route.soundings
    back = soundings.either(
        lambda: (beams * evidence.heard[..., None]).sum(2),
        lambda: matched_moduli(soundings, beams.conj(), evidence.heard[..., None], 2).to(beams.dtype),
    )
    back = (back * evidence.trust[..., None]).mT
    patterns = soundings.either(
        lambda: patterns,
        lambda: torch.stack([linalg.power_or_zero(powers, 0.5), torch.zeros_like(powers)], 2),
    )
    weights = (linalg.abs2(beams).sum(2) * evidence.trust[..., None]).mT
    # One real product gives both parts of the sum of conj(pattern) * back.
    heard = torch.stack([torch.view_as_real(z) for z in (back, back * -1j)], 1).flatten(3).flatten(1, 2)
    return _Terms(heard, patterns.flatten(1, 2), weights, powers, *fixed)


def _with_mean(terms: _Terms, route: Route, evidence: Evidence | None) -> _Terms:
    """The prior's mean as one more slot, which adds to each ``match`` and has no power."""
    if route.mean is None:
        return terms
    mean = route.mean if evidence is None else route.mean * evidence.spread.rsqrt()[:, None]
    samples, arrivals, _ = terms.weights.shape
    each = linalg.eye(2, 2, terms.heard).repeat_interleave(arrivals, 0).expand(samples, -1, -1)
    return terms._replace(
        heard=torch.cat([terms.heard, each], 2),
        patterns=torch.cat([terms.patterns, torch.view_as_real(mean).mT], 1),
        weights=torch.nn.functional.pad(terms.weights, (0, 1)),
        powers=torch.nn.functional.pad(terms.powers, (0, 0, 0, 1)),
        departure_prior=terms.departure_prior - linalg.abs2(mean),
    )


def matched_moduli(soundings: Soundings, signal: Tensor, heard: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """What stands for ``signal^H heard``, summed over ``dim`` within a slot, without a phase reference."""
    if soundings.feedback == "power":
        return (signal.abs() * linalg.power_or_zero(linalg.abs2(heard) - _NOISE_SHARE, 0.5)).sum(dim)
    match = linalg.abs2((signal.conj() * heard).sum(dim))
    return linalg.power_or_zero(match - _NOISE_SHARE * linalg.abs2(signal).sum(dim), 0.5)


def _natively(terms: _Terms) -> list[tuple[Tensor, _Sums]]:
    """:func:`_table` for the whole batch, or nothing."""
    (samples, arrivals, slots), departures = terms.weights.shape, terms.powers.shape[2]
    size = (arrivals + 2 * slots) * (departures + arrivals) // 4
    given = native.given(samples, size, arrivals, departures, slots, min(_LIKELIEST, arrivals))
    shapes = ((arrivals, departures), (1,), (departures,), (arrivals,), (departures,))
    outputs = [*(native.real(*shape) for shape in shapes), native.complex_(departures), *[native.real(1)] * 2]
    found = native.call("posterior", given, [x if x.stride(0) else x[:1] for x in terms], outputs)
    return (
        [(found[0], _Sums(*found[1:])._replace(departure=found[6].long(), arrival=found[7].long()))]
        if found
        else []
    )


def _table(terms: _Terms, heard: Tensor | None) -> tuple[Tensor, _Sums]:
    """The ``[B, A, D]`` chances, up to a factor, and their sums.

    Args:
        heard: For heavy tails, ``sum(trust * |y|^2)``. What a hypothesis leaves of it then follows Student's
            law.
    """
    real, imaginary = (terms.heard @ terms.patterns).unflatten(1, (2, -1)).unbind(1)
    variance = (terms.weights @ terms.powers).add_(1).reciprocal_()
    evidence = fit = (real * real).addcmul_(imaginary, imaginary).mul_(variance)
    if heard is not None:
        evidence = (
            -(terms.powers.shape[1] + _CLUTTER_SHAPE) * ((heard - fit).clamp_min(0) + _CLUTTER_SCALE).log()
        )
    score = (evidence + terms.arrival_prior[..., None]).add_(terms.departure_prior[:, None]).flatten(1)
    score = score.clamp_min(score.detach().amax(1, keepdim=True) - _DEEPEST)
    chances = score.softmax(1).view_as(fit) * variance
    arrivals, shrunk = chances.sum(2), chances * variance
    top = arrivals.detach().topk(min(_LIKELIEST, arrivals.shape[1])).indices
    gains = (
        linalg.take_rows(shrunk, top) * part.take_along_dim(top[..., None], 1) for part in (real, imaginary)
    )
    alike = linalg.take_rows(terms.overlaps, top[:, :1]).take_along_dim(top[:, None], 2)
    return chances, _Sums(
        total=arrivals.sum(1, keepdim=True),
        departures=chances.sum(1) + 1e-30,
        arrivals=arrivals,
        energy=shrunk.addcmul(shrunk, fit).sum(1),
        mean=(alike @ torch.complex(*gains))[:, 0],
        departure=linalg.take_rows(chances.detach(), top[:, :1])[:, 0].argmax(1, keepdim=True),
        arrival=top[:, :1],
    )


def clutter_power(heard: Tensor, own: float, shared: float) -> Tensor:
    """``[B, T, R]`` to ``[B, T]``: what weaker paths and the coarse grid add to the noise of each slot.

    It is the share ``own`` of that slot's energy, and the share ``shared`` of the mean over all slots.
    """
    energy = linalg.energy(heard)
    return own * energy + shared * energy.mean(1, keepdim=True)


def strongest_delay(soundings: Soundings, heard: Tensor) -> tuple[Tensor, Tensor]:
    """``[B, T, K, R]`` combined into ``[B, T, R]`` under the ``[B, 1]`` delay that gathers most energy."""
    subcarriers = soundings.system.subcarriers
    if subcarriers == 1:
        return heard[:, :, 0], soundings.scale.new_zeros(len(heard), 1)
    if soundings.feedback == "power":  # which show no delay, and add up with one subcarrier's noise left in
        total = linalg.power_or_zero(linalg.abs2(heard).sum(2) - (subcarriers - 1), 0.5)
        return total.to(heard.dtype), soundings.scale.new_zeros(len(heard), 1)
    taps = torch.fft.ifft(heard, _DELAYS_A_TAP * subcarriers, 2, norm="forward") * subcarriers**-0.5
    best = linalg.abs2(taps).square().sum((1, 3)).argmax(1, keepdim=True)
    delay = best.to(soundings.scale.dtype) / (_DELAYS_A_TAP * soundings.system.bandwidth_hz)
    return taps.take_along_dim(best[:, None, :, None], 2)[:, :, 0], delay


def _pick(grid: Grid, index: Tensor) -> Tensor:
    return linalg.take_rows(grid.frequencies.expand(len(index), -1, -1), index)[:, 0]


def _near(grid: Grid, center: Tensor) -> Tensor:
    sides = []
    for axis, middle, side in zip(grid.axes, center.unbind(1), grid.shape, strict=True):
        apart = axis - middle[:, None]
        sides.append(((apart - apart.round()).abs() * side < _NEAR).to(center.dtype))
    return (sides[0][:, :, None] * sides[1][:, None]).flatten(1)
