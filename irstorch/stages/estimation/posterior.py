"""Where a path is, given what was heard.

A route is the way via the IRS or the direct way. Its strongest path leaves an array, the IRS or the TX, in an
unknown direction and reaches the RX from another. Slot ``t`` hears ``gain * pattern[t](departure) *
listened[t]^H a(arrival)``, so with a complex normal gain each pair of directions has a closed-form evidence.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg, native
from ...physics.system import System
from .directions import Grid, response
from .measurements import Soundings

_PIECE_ENTRIES = 150_000
_LIKELIEST = 4
Map = Callable[[Tensor], Tensor]


class Prior(NamedTuple):
    """What is expected of a route.

    Attributes:
        departure, arrival: Log-probabilities, up to a constant, at ``[..., 2]`` frequencies.
        log_gain: Of the mean squared gain of the unknown hop, at the departure's frequencies.
    """

    departure: Map
    arrival: Map
    log_gain: Map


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


class Route:
    """The probes so far, as the hypotheses of one route see them."""

    def __init__(
        self, soundings: Soundings, via_irs: bool, prior: Prior, grids: tuple[Grid, Grid] | None = None
    ) -> None:
        system, scale = soundings.system, soundings.scale
        self.soundings, self.via_irs, self.prior = soundings, via_irs, prior
        self.departures, self.arrivals = grids or (
            Grid.whole(system.irs if via_irs else system.tx, _density(system, via_irs), scale),
            Grid.whole(system.rx, 1.25, scale),
        )
        points = self.departures.frequencies
        self.log_priors = prior.arrival(self.arrivals.frequencies), prior.departure(points)
        # [B, G]: what a typical path reads as, for a pattern of one. Combining the subcarriers gains K.
        self.size = (scale[:, None].log() + prior.log_gain(points) / 2).exp() * system.subcarriers**0.5
        self.overlaps = self.arrivals.overlaps()
        self._patterns = scale.new_zeros(len(scale), 0, 2, points.shape[-2])
        self._powers = self._patterns[:, :, 0]

    @property
    def fields(self) -> list[Tensor]:
        """What left this route's array in each slot."""
        return self.soundings.reflected if self.via_irs else self.soundings.sent

    def patterns(self) -> tuple[Tensor, Tensor]:
        """Each slot's pattern as ``[B, T, 2, G]`` real and imaginary parts, and its ``[B, T, G]`` power."""
        if new := self.fields[self._powers.shape[1] :]:
            pattern = self.departures.pattern(torch.stack(new, 1)) * self.size[:, None]
            self._patterns = torch.cat([self._patterns, torch.stack([pattern.real, pattern.imag], 2)], 1)
            self._powers = torch.cat([self._powers, linalg.abs2(pattern)], 1)
        return self._patterns, self._powers

    def typical_gain(self, departure: Tensor) -> Tensor:
        """``[B]``, the prior's root mean square at ``[B, 2]`` frequencies."""
        return (self.prior.log_gain(departure[:, None])[:, 0] / 2).exp()

    def signal(self, departure: Tensor, arrival: Tensor, delay: Tensor) -> Tensor:
        """``[B, T, K, R]``: what a path of gain one at these ``[B, 2]`` frequencies would have read as."""
        soundings = self.soundings
        left = (torch.stack(self.fields, 1) @ response(self.departures.shape, departure).conj()[..., None])[
            ..., 0
        ]
        arrived = response(self.arrivals.shape, arrival)[:, None, None]
        heard = (torch.stack(soundings.listened, 1).conj() * arrived).sum(3)
        narrow = (left * soundings.scale[:, None])[..., None] * heard
        return narrow[:, :, None] * soundings.spectrum(delay)[..., None]


class Belief:
    """The posterior over a route's pairs of an arrival and a departure. Gains are in units of ``route.size``.

    Attributes:
        departures, arrivals: ``[B, G]`` marginal chances.
        energy: ``[B, departures]``, the mean squared gain if the path leaves there.
        mean: The like for the gain, as heard by a beam at the peak's arrival.
        peak: The ``[B, 2]`` frequencies of the departure and the arrival that are likeliest.
    """

    def __init__(self, route: Route, evidence: Evidence | None) -> None:
        self.route, self.evidence, samples = route, evidence, route.soundings.samples
        self._rows, inputs = samples, [*self._sums(), *(x.expand(samples, -1) for x in route.log_priors)]
        inputs.append(route.overlaps.expand(samples, -1, -1))
        if evidence is not None and evidence.heavy_tails:
            inputs.append((linalg.energy(evidence.heard) * evidence.trust).sum(1)[:, None, None])
        pieces = _natively(*inputs)
        if not pieces:
            if route.size.is_cpu:  # in pieces that stay in cache: a table has tens of thousands of entries
                self._rows = max(1, _PIECE_ENTRIES // math.prod(x.shape[-1] for x in route.log_priors))
            pieces = list(map(_summarise, *(x.split(self._rows) for x in inputs)))
        self._chances, *parts = zip(*pieces, strict=True)
        self._total, departures, arrivals, energy, mean, departure, arrival = map(torch.cat, parts)
        self.departures, self.arrivals = departures / self._total, arrivals / self._total
        spread = 1.0 if evidence is None else evidence.spread[:, None]
        self.energy, self.mean = energy / departures * spread, mean * departures.reciprocal() * spread**0.5
        self.peak = _pick(route.departures, departure), _pick(route.arrivals, arrival)

    def chances(self, arrivals: Tensor) -> Tensor:
        """``[B, departures]`` chances, summed over the arrivals with ``[B, arrivals]`` weights."""
        pieces = zip(arrivals[:, None].split(self._rows), self._chances, strict=True)
        return torch.cat([weights @ chances for weights, chances in pieces])[:, 0] / self._total

    def table(self) -> Tensor:
        """The ``[B, arrivals, departures]`` chances."""
        return torch.cat(self._chances) / self._total[..., None]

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
        grids = route.departures.around(departure, 13, 0.75), route.arrivals.around(arrival, 5, 0.4)
        return Belief(Route(route.soundings, route.via_irs, route.prior, grids), self.evidence)

    def center(self) -> tuple[Tensor, Tensor]:
        """The mean frequencies of departure and arrival, on a grid too small to wrap around."""
        departure = (self.departures[..., None] * self.route.departures.frequencies).sum(1)
        return departure, (self.arrivals[..., None] * self.route.arrivals.frequencies).sum(1)

    def _sums(self) -> tuple[Tensor, ...]:
        """The factors whose products over the slots are each hypothesis's match and its precision."""
        route, evidence = self.route, self.evidence
        patterns, powers = route.patterns()
        if evidence is None:
            none = powers.new_zeros(len(powers), 2 * route.log_priors[0].shape[-1], 0)
            return none, powers[:, :0], none[:, ::2], powers[:, :0]
        listened = torch.stack(route.soundings.listened, 1)
        beams = route.arrivals.pattern(listened.flatten(1, 2)).unflatten(1, listened.shape[1:3])
        # The spread goes into the beams, so that a gain's variance is at most one however wrong the prior is.
        beams = beams * evidence.spread.sqrt()[:, None, None, None]
        back = (beams * (evidence.heard * evidence.trust[..., None])[..., None]).sum(2).mT
        weights = (linalg.abs2(beams).sum(2) * evidence.trust[..., None]).mT
        # One real product gives both parts of the sum of conj(pattern) * back.
        mixing = torch.stack([torch.view_as_real(z) for z in (back, back * -1j)], 1).flatten(3).flatten(1, 2)
        return mixing, patterns.flatten(1, 2), weights, powers


def _natively(*inputs: Tensor) -> list[tuple[Tensor, ...]]:
    """:func:`_summarise` for the whole batch, or nothing."""
    (samples, arrivals, slots), departures = inputs[2].shape, inputs[3].shape[2]
    if len(inputs) > 7:  # heavy tails
        return []
    size = (arrivals + 2 * slots) * (departures + arrivals) // 4
    given = native.given(samples, size, arrivals, departures, slots, min(_LIKELIEST, arrivals))
    shapes = ((arrivals, departures), (1,), (departures,), (arrivals,), (departures,))
    outputs = [*(native.real(*shape) for shape in shapes), native.complex_(departures), *[native.real(1)] * 2]
    found = native.call("posterior", given, [x if x.stride(0) else x[:1] for x in inputs], outputs)
    return [(*found[:6], found[6].long(), found[7].long())] if found else []


def _summarise(
    mixing: Tensor,
    patterns: Tensor,
    weights: Tensor,
    powers: Tensor,
    arrival_prior: Tensor,
    departure_prior: Tensor,
    overlaps: Tensor,
    heard: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """The chances of a piece of the batch, and what :class:`Belief` keeps of its moments.

    With the energy that was ``heard``, what a hypothesis leaves of it follows Student's law.
    """
    match = (mixing @ patterns).unflatten(1, (2, -1))
    variance = (weights @ powers).add_(1).reciprocal_()
    real, imaginary = match.unbind(1)
    fit = (real * real).addcmul_(imaginary, imaginary).mul_(variance)
    slots = powers.shape[1]
    evidence = fit if heard is None else -(slots + 4) * ((heard - fit).clamp_min(0) + 3).log()
    score = (evidence + arrival_prior[..., None]).add_(departure_prior[:, None]).flatten(1)
    # The floor keeps denormal numbers, which are slow, out of all that follows.
    score = score.clamp_min(score.detach().amax(1, keepdim=True) - 30)
    chances = score.softmax(1).view_as(fit) * variance
    arrivals = chances.sum(2)
    total = arrivals.sum(1, keepdim=True)
    shrunk = chances * variance
    energy = shrunk.addcmul(shrunk, fit).sum(1)
    # The mean needs only the likeliest arrivals, which all that are far from the peak's would not add to.
    top = arrivals.detach().topk(min(_LIKELIEST, arrivals.shape[1])).indices
    alike = linalg.take_rows(overlaps, top[:, :1]).take_along_dim(top[:, None], 2)
    gains = torch.complex(
        *(
            linalg.take_rows(shrunk, top) * part.take_along_dim(top[..., None], 1)
            for part in (real, imaginary)
        )
    )
    departure = linalg.take_rows(chances.detach(), top[:, :1])[:, 0].argmax(1, keepdim=True)
    return (
        chances,
        total,
        chances.sum(1) + 1e-30,
        arrivals,
        energy,
        (alike @ gains)[:, 0],
        departure,
        top[:, :1],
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
    taps = torch.fft.ifft(heard, 4 * subcarriers, 2, norm="forward") * subcarriers**-0.5
    best = linalg.abs2(taps).square().sum((1, 3)).argmax(1, keepdim=True)
    delay = best.to(soundings.scale.dtype) / (4 * soundings.system.bandwidth_hz)
    return taps.take_along_dim(best[:, None, :, None], 2)[:, :, 0], delay


def _density(system: System, via_irs: bool) -> float:
    """Grid points to a beamwidth. A small table can afford more, which pays at high SNR."""
    return 3.0 if via_irs and system.irs_elements * system.rx_elements <= 128 else 1.5


def _pick(grid: Grid, index: Tensor) -> Tensor:
    return linalg.take_rows(grid.frequencies.expand(len(index), -1, -1), index)[:, 0]


def _near(grid: Grid, center: Tensor) -> Tensor:
    sides = []
    for axis, middle, side in zip(grid.axes, center.unbind(1), grid.shape, strict=True):
        apart = axis - middle[:, None]
        sides.append(((apart - apart.round()).abs() * side < 0.7).to(center.dtype))
    return (sides[0][:, :, None] * sides[1][:, None]).flatten(1)
