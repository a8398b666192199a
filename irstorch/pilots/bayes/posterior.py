"""The posterior over the directions of a route's strongest path.

Under the hypothesis of a departure ``d`` and an arrival ``a``, slot ``t`` receives ``y[t] = gain * s[t] +
noise``, where ``s[t] = pattern[t](d) * rx_beams[t]^H a(a)``, the gain is ``CN(0, 1)`` and the noise has the
power ``1 / precision[t]``. The gain integrates out in closed form::

    match = sum(precision * s^H y)
    variance = 1 / (1 + sum(precision * |s|^2))
    fit = |match|^2 * variance
    p(a, d | y) ~ prior(a) * prior(d) * variance * exp(fit)

The gain, given ``(a, d)``, is ``CN(match * variance, variance)``. A prior mean ``m`` of the gain is
added to ``match``, and ``|m|^2`` is taken from ``fit``.

Without a phase reference, each slot's ``s^H y`` gives way to its modulus, less the noise's share of that; on
powers, each receive beam's does. The same formulas hold for the moduli, whose noise is nearly Gaussian.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import Shape, abs2, linalg, power_or_zero, take_rows
from ...physics import kron_rows
from ..directions import Grid, wrapped
from ..link.history import ProbeHistory
from .posterior_table import Factors, tabulate
from .routes import Route

# The fine grids around the peak: points a side, and how many beamwidths they reach each way.
_FINE_DEPARTURES = (13, 0.75)
_FINE_ARRIVALS = (5, 0.4)
_NEAR = 0.7  # beamwidths, which takes in the peak's neighbours on the whole grid
_DELAY_OVERSAMPLING = 4
_NOISE_SHARE = 0.5  # of its power, which raises a modulus: the half at right angles to the signal


class Observations(NamedTuple):
    """What was received via one route.

    Attributes:
        received: ``[B, T, R]``, with the subcarriers combined under ``delay``, which is ``[B, 1]``.
        precision: ``[B, T]``, one over the power of noise and clutter in each slot.
        gain_scale: ``[B]``, a factor on the prior's squared gain.
        heavy_tails: The clutter's power is itself uncertain, as it is after very few measurements.
    """

    received: Tensor
    delay: Tensor
    precision: Tensor
    gain_scale: Tensor
    heavy_tails: bool = False


class Posterior:
    """The posterior over a route's pairs of an arrival and a departure. Gains are in units of ``route.size``.

    Attributes:
        departures, arrivals: ``[B, G]`` marginal probabilities.
        energy: ``[B, departures]``, the mean squared gain if the path leaves there.
        mean: The mean gain if it leaves there, through a beam at the peak's arrival.
        peak: The ``[B, 2]`` frequencies of the departure and the arrival that are likeliest.
    """

    def __init__(self, route: Route, observations: Observations | None) -> None:
        self.route, self.observations = route, observations
        self._factors, energy = _with_mean(_factors_of(route, observations), route, observations), None
        if observations is not None and observations.heavy_tails:
            energy = (linalg.energy(observations.received) * observations.precision).sum(1)[:, None, None]
        self._pieces, sums = tabulate(self._factors, energy)
        self._total = sums.total
        gain_scale = 1.0 if observations is None else observations.gain_scale[:, None]
        self.departures, self.arrivals = sums.departures / sums.total, sums.arrivals / sums.total
        self.energy = sums.energy / sums.departures * gain_scale
        self.mean = sums.mean * sums.departures.reciprocal() * gain_scale**0.5
        self.peak = _pick(route.departures, sums.departure), _pick(route.arrivals, sums.arrival)

    def probabilities(self, arrivals: Tensor) -> Tensor:
        """Return ``[B, departures]`` probabilities, summed over arrivals with ``[B, arrivals]`` weights."""
        pieces = zip(arrivals[:, None].split(len(self._pieces[0])), self._pieces, strict=True)
        return torch.cat([weights @ probabilities for weights, probabilities in pieces])[:, 0] / self._total

    def table(self) -> Tensor:
        """The ``[B, arrivals, departures]`` probabilities."""
        return torch.cat(self._pieces) / self._total[..., None]

    def draws(self, uniforms: Tensor, normals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Samples of the ``[B, S, 2]`` departure and arrival, and of the ``[B, S]`` gain times ``size``.

        Args:
            uniforms, normals: ``[B, S]``, uniform between 0 and 1, and of power one.
        """
        route, factors, count = self.route, self._factors, self.departures.shape[1]
        below = self.table().flatten(1).cumsum(1)
        index = torch.searchsorted(below, uniforms.contiguous()).clamp_max(below.shape[1] - 1)
        arrival, departure = index // count, index % count

        def product(rows: Tensor, columns: Tensor) -> Tensor:
            return (take_rows(rows, arrival) * take_rows(columns.mT, departure)).sum(2)

        match = torch.complex(*(product(part, factors.patterns) for part in factors.received.chunk(2, 1)))
        variance = (1 + product(factors.weights, factors.powers)).reciprocal()
        gain_scale = 1.0 if self.observations is None else self.observations.gain_scale[:, None]
        gain = match * variance + normals * variance.sqrt()
        gain = gain * gain_scale**0.5 * route.size.gather(1, departure)
        return route.departures.frequencies[departure], route.arrivals.frequencies[arrival], gain

    @cached_property
    def confidence(self) -> Tensor:
        """``[B]``: the probability that the path lies within about half a beamwidth of the peak."""
        return (self.probabilities(_near(self.route.arrivals, self.peak[1])) * self.nearby()).sum(1)

    def nearby(self) -> Tensor:
        """A mask of the departures around the peak."""
        return _near(self.route.departures, self.peak[0])

    def refined(self) -> "Posterior":
        """The posterior of the same observations, on fine grids around the peak."""
        route, (departure, arrival) = self.route, self.peak
        grids = (
            route.departures.around(departure, *_FINE_DEPARTURES),
            route.arrivals.around(arrival, *_FINE_ARRIVALS),
        )
        return Posterior(Route(route.history, route.via_irs, route.prior, grids), self.observations)

    def center(self) -> tuple[Tensor, Tensor]:
        """The mean frequencies of departure and arrival, on a grid too small to wrap around."""
        departure = (self.departures[..., None] * self.route.departures.frequencies).sum(1)
        return departure, (self.arrivals[..., None] * self.route.arrivals.frequencies).sum(1)


def _factors_of(route: Route, observations: Observations | None) -> Factors:
    patterns, powers = route.patterns()
    samples = len(powers)
    fixed = *(x.expand(samples, -1) for x in route.log_priors), route.overlaps.expand(samples, -1, -1)
    if observations is None:
        none = powers.new_zeros(samples, 2 * route.log_priors[0].shape[-1], 0)
        return Factors(none, powers[:, :0], none[:, ::2], powers[:, :0], *fixed)
    rx_beams = torch.stack(route.history.rx_beams, 1)
    beams = route.arrivals.pattern(rx_beams.flatten(1, 2)).unflatten(1, rx_beams.shape[1:3])
    # gain_scale goes into the beams, so that a gain's variance is at most one however wrong the prior is.
    beams = beams * observations.gain_scale.sqrt()[:, None, None, None]
    history = route.history
    back = history.by_coherence(
        lambda: (beams * observations.received[..., None]).sum(2),
        lambda: matched_moduli(history, beams.conj(), observations.received[..., None], 2).to(beams.dtype),
    )
    back = (back * observations.precision[..., None]).mT
    patterns = history.by_coherence(
        lambda: patterns,
        lambda: torch.stack([power_or_zero(powers, 0.5), torch.zeros_like(powers)], 2),
    )
    weights = (abs2(beams).sum(2) * observations.precision[..., None]).mT
    # One real product gives both parts of the sum of conj(pattern) * back.
    received = torch.stack([torch.view_as_real(z) for z in (back, back * -1j)], 1).flatten(3).flatten(1, 2)
    return Factors(received, patterns.flatten(1, 2), weights, powers, *fixed)


def _with_mean(factors: Factors, route: Route, observations: Observations | None) -> Factors:
    """The prior's mean as one more slot, which adds to each ``match`` and has no power."""
    if route.mean is None:
        return factors
    mean = route.mean if observations is None else route.mean * observations.gain_scale.rsqrt()[:, None]
    samples, arrivals, _ = factors.weights.shape
    each = linalg.eye(2, 2, factors.received).repeat_interleave(arrivals, 0).expand(samples, -1, -1)
    return factors._replace(
        received=torch.cat([factors.received, each], 2),
        patterns=torch.cat([factors.patterns, torch.view_as_real(mean).mT], 1),
        weights=pad(factors.weights, (0, 1)),
        powers=pad(factors.powers, (0, 0, 0, 1)),
        departure_prior=factors.departure_prior - abs2(mean),
    )


def matched_moduli(history: ProbeHistory, signal: Tensor, received: Tensor, dim: int | Shape) -> Tensor:
    """Return the non-coherent counterpart of ``signal^H received``, summed over ``dim`` within a slot."""
    if history.feedback == "power":
        return (signal.abs() * power_or_zero(abs2(received) - _NOISE_SHARE, 0.5)).sum(dim)
    match = abs2((signal.conj() * received).sum(dim))
    return power_or_zero(match - _NOISE_SHARE * abs2(signal).sum(dim), 0.5)


def clutter_power(received: Tensor, own: float, shared: float) -> Tensor:
    """``[B, T, R]`` to ``[B, T]``: what weaker paths and the coarse grid add to the noise of each slot.

    It is the share ``own`` of that slot's energy, and the share ``shared`` of the mean over all slots.
    """
    energy = linalg.energy(received)
    return own * energy + shared * energy.mean(1, keepdim=True)


def strongest_delay(history: ProbeHistory, received: Tensor) -> tuple[Tensor, Tensor]:
    """``[B, T, K, R]`` combined into ``[B, T, R]`` under the ``[B, 1]`` delay that gathers most energy."""
    subcarriers = history.system.subcarriers
    if subcarriers == 1:
        return received[:, :, 0], history.scale.new_zeros(len(received), 1)
    if history.feedback == "power":  # which show no delay, and add up with one subcarrier's noise left in
        total = power_or_zero(abs2(received).sum(2) - (subcarriers - 1), 0.5)
        return total.to(received.dtype), history.scale.new_zeros(len(received), 1)
    taps = torch.fft.ifft(received, _DELAY_OVERSAMPLING * subcarriers, 2, norm="forward") * subcarriers**-0.5
    best = abs2(taps).square().sum((1, 3)).argmax(1, keepdim=True)
    delay = best.to(history.scale.dtype) / (_DELAY_OVERSAMPLING * history.system.bandwidth_hz)
    return taps.take_along_dim(best[:, None, :, None], 2)[:, :, 0], delay


def _pick(grid: Grid, index: Tensor) -> Tensor:
    return take_rows(grid.frequencies.expand(len(index), -1, -1), index)[:, 0]


def _near(grid: Grid, center: Tensor) -> Tensor:
    sides = []
    for axis, middle, side in zip(grid.axes, center.unbind(1), grid.shape, strict=True):
        sides.append((wrapped(axis - middle[:, None]).abs() * side < _NEAR).to(center.dtype))
    return kron_rows(*sides)
