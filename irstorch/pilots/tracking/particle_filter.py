"""A Rao-Blackwellised particle filter on the direction in which a user sees the IRS.

A particle is a direction trajectory. Given that, the velocity and the mean amplitude have Kalman filters
(``kalman.py``), and a blockage is a Markov chain. Under a probe whose normalised pattern there is ``p[s]``,
slot ``s`` of a frame receives::

    y[s] = a * exp(j phase) * p[s] + noise and clutter

The phase is new in each frame; without a phase reference, in each slot. It integrates out to a Bessel
function, and ``a`` to a Gaussian. Amplitudes are in units of the noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import Streams, abs2, cis, linalg, take_rows
from ...physics import concatenate, map_tensors
from ..directions import response, response_sides, wrapped
from ..tuning import FilterTuning
from .kalman import DEGREES_OF_FREEDOM, Gaussian, Noises


class Particles(NamedTuple):
    """``N`` hypotheses for each of ``B`` users. Each field begins with ``[B, N]``.

    Attributes:
        amplitude: As a gain, so that the power may change between frames.
        blocked: The probability that the link is blocked.
    """

    log_weights: Tensor
    frequencies: Tensor
    velocity: Gaussian
    amplitude: Gaussian
    blocked: Tensor


class FrameFilter:
    """The posterior within one frame.

    Args:
        prior: Gives ``[n, 2]`` frequencies and ``[B, n]`` amplitudes, for ``[n, 3]`` uniform numbers.
        noises: Gives the noise variances of users at these frequencies, with these amplitudes.
        scale: ``[B]``, from an amplitude gain to units of the noise.
        streams: The frame's random numbers, which all users share, so that none depends on its batch.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        prior: Callable[[Tensor], tuple[Tensor, Tensor]],
        noises: Callable[[Tensor, Tensor], Noises],
        scale: Tensor,
        streams: Streams,
        tuning: FilterTuning,
    ) -> None:
        self._shape, self._prior, self._noises_of = shape, prior, noises
        self._scale, self._streams, self._tuning = scale[:, None], streams, tuning
        self._beamwidth = linalg.vector(tuple(1 / side if side > 1 else 0 for side in shape), scale)

    def start(self, last: Particles | None, count: int) -> None:
        """Predict this frame from the last one's posterior."""
        if last is None:
            self._particles = self._from_prior(count, 1.0)
        else:
            redrawn = math.ceil(self._tuning.redrawn_share * count)
            parts = (
                self._moved(last, count - redrawn),
                self._from_prior(redrawn, self._tuning.lost_probability),
            )
            self._particles = concatenate(parts, 1)
        particles = self._particles
        self._noises = self._noises_of(particles.frequencies, particles.amplitude.mean)
        self._sides = response_sides(self._shape, particles.frequencies)
        self._mean = particles.amplitude.mean * self._scale
        fading = self._noises.fading * self._mean.square()
        self._variance = particles.amplitude.variance * self._scale.square() + fading
        zeros = torch.zeros_like(self._mean)
        self._match, self._energy, self._slots = zeros + 0j, zeros, 0
        self._clear, self._blocked = (1 - particles.blocked).log(), particles.blocked.log()
        self._log_clear = self._clear
        self._by_moduli: list[Tensor] = []

    def probe(self) -> Tensor:
        """Return ``[B, M]`` phases: the sum of likely beams whose received signal is most uncertain."""
        label, count, beams = ("probe", self._slots), self._tuning.probe_candidates, self._tuning.probe_beams
        frequencies, amplitude = self._draws(label)
        offsets = (
            self._tuning.probe_offset * self._beamwidth * self._normal((label, "offset"), count * beams, 2)
        )
        aims = frequencies[:, : count * beams] + offsets
        turns = cis(2 * math.pi * self._uniform((label, "turn"), count * beams, 1))
        fields = linalg.unit((response(self._shape, -aims) * turns).unflatten(1, (count, beams)).sum(2))
        patterns = (fields @ response(self._shape, frequencies).mT).abs()
        spread = (patterns * (amplitude / fields.shape[2])[:, None]).log1p().var(2)
        return linalg.angle(take_rows(fields, spread.argmax(1, keepdim=True))[:, 0])

    def observe(self, field: Tensor, received: Tensor, coherent: bool) -> None:
        """Update the posterior with the ``[B]`` signal received under ``[B, M]`` coefficients ``field``."""
        horizontal, vertical = self._sides
        pattern = ((horizontal @ field.unflatten(1, self._shape)) * vertical).sum(2) / field.shape[1]
        received, gain, power = received[:, None], abs2(pattern), abs2(received)[:, None]
        noise = 1 + self._tuning.clutter_share * power + self._noises.clutter * self._mean.square()
        match = pattern.conj() * received / noise
        self._energy, self._slots = self._energy + gain / noise, self._slots + 1
        self._match = self._match + (match if coherent else match.abs())
        if not coherent:
            self._by_moduli.append(match.abs())
        self._clear = self._clear - noise.log() - power / noise
        blocked_variance = 1 + self._tuning.blocked_share * self._mean.square() * (
            gain + self._noises.clutter
        )
        self._blocked = self._blocked - blocked_variance.log() - power / blocked_variance
        # With log I0(x) = x + log i0e(x), the integrand is Gaussian in a, but for a slow factor.
        size, shrink = self._match.abs(), 1 + 2 * self._energy * self._variance
        gained = 2 * size * (self._mean + size * self._variance)
        exponent = (gained - self._energy * self._mean.square()) / shrink
        amplitude = (self._mean + 2 * size * self._variance) / shrink
        slow = sum(torch.special.i0e(2 * amplitude * x).log() for x in self._by_moduli or [size])
        self._log_clear = self._clear + exponent - shrink.log() / 2 + slow

    def beam(self, symbols: int) -> Tensor:
        """``[B, M]`` phases that raise the posterior mean of ``log(1 + SNR)``, from the best beam on."""
        frequencies, amplitude = self._draws("data")
        waves = response(self._shape, frequencies)
        snr = (amplitude / waves.shape[2]).square()[:, None] / symbols
        rates = (snr * abs2(waves.conj() @ waves.mT)).log1p().sum(2)
        field = take_rows(waves, rates.argmax(1, keepdim=True)).conj()
        for _ in range(self._tuning.beam_steps):
            pattern = field @ waves.mT
            gradient = (snr * pattern / (1 + snr * abs2(pattern))) @ waves.conj()
            field = linalg.unit(linalg.normalized(gradient) + linalg.normalized(field))
        return linalg.angle(field[:, 0])

    def posterior(self) -> Particles:
        """The particles after this frame's readings."""
        particles, both = self._particles, torch.logaddexp(self._log_clear, self._blocked)
        blocked, energy = (self._blocked - both).exp(), self._energy + 1e-12
        noise = (self._noises.fading * self._mean.square() + 0.5 / energy) / (1 - blocked).clamp_min(1e-6)
        reading = self._match.abs() / energy / self._scale
        amplitude = particles.amplitude.observed(reading, noise / self._scale.square())
        log_weights = (particles.log_weights + both).log_softmax(1)
        return particles._replace(log_weights=log_weights, amplitude=amplitude, blocked=blocked)

    def _draws(self, label: object) -> tuple[Tensor, Tensor]:
        """The frequencies and amplitudes of draws from the posterior so far, in no order.

        They are conditioned on an unblocked link, since no beam would help a blocked one.
        """
        log_weights = self._particles.log_weights + self._log_clear
        index = _quantiles(log_weights, self._uniform((label, "draws"), self._tuning.draws))
        return take_rows(self._particles.frequencies, index), self._mean.gather(1, index)

    def _moved(self, last: Particles, count: int) -> Particles:
        """Systematic resampling, and a step from the motion model."""
        levels = (linalg.numbers(count, self._scale) + self._uniform("resampling", 1)) / count
        index = _quantiles(self._tuning.tempering * last.log_weights, levels)
        last = map_tensors(last, lambda x: x.gather(1, index) if x.ndim == 2 else take_rows(x, index))
        noises = self._noises_of(last.frequencies, last.amplitude.mean)
        jitter = noises.jitter + (self._tuning.roughening * self._beamwidth).square()
        tails = self._normal("tails", count, 1, DEGREES_OF_FREEDOM).square().mean(2).rsqrt()  # Student's t
        deviation = (last.velocity.variance + jitter).sqrt()
        step = last.velocity.mean + deviation * self._normal("step", count, 2) * tails
        begins, ends = self._tuning.blocking_probability, self._tuning.clearing_probability
        return Particles(
            ((1 - self._tuning.tempering) * last.log_weights).log_softmax(1)
            + math.log(1 - self._tuning.lost_probability),
            wrapped(last.frequencies + step),
            last.velocity.observed(step, jitter).widened(noises.acceleration),
            last.amplitude.widened(noises.drift * last.amplitude.mean.square()),
            begins + (1 - begins - ends) * last.blocked,
        )

    def _from_prior(self, count: int, weight: float) -> Particles:
        frequencies, amplitude = self._prior(self._uniform("prior", count, 3))
        frequencies = frequencies + self._tuning.kernel_width * self._beamwidth * self._normal(
            "kernel", count, 2
        )
        frequencies = frequencies.expand(len(amplitude), -1, -1)
        return Particles(
            torch.full_like(amplitude, math.log(weight / count)),
            frequencies,
            Gaussian(torch.zeros_like(frequencies), self._noises_of(frequencies, amplitude).speed),
            Gaussian(amplitude, (self._tuning.amplitude_spread * amplitude).square()),
            torch.full_like(amplitude, self._tuning.blocking_probability),
        )

    def _uniform(self, label: object, *shape: int) -> Tensor:
        return self._streams.uniform(label, *shape)[0].to(self._scale.dtype)

    def _normal(self, label: object, *shape: int) -> Tensor:
        return self._streams.normal(label, *shape)[0].to(self._scale.dtype)


def _quantiles(log_weights: Tensor, levels: Tensor) -> Tensor:
    """``[B, n]`` indices of the particles at which the cumulative weight passes each of ``[n]`` levels."""
    below = log_weights.softmax(1).cumsum(1)
    return torch.searchsorted(below, levels * below[:, -1:]).clamp_max(below.shape[1] - 1)
