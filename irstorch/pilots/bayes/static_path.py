"""A surface beside a static path that is stronger than its own reflection, between single antennas.

No measurement is then the power of one path. The static path ``h0`` acts as a phase reference instead, so
that the modulus of slot ``t`` is linear in the elements' hop ``h``::

    r[t] = |h0 + field[t] . h| = Re(conj(u[t]) (h0 + field[t] . h))

``u[t]``, the phasor of that sum, is near one and is taken from the last estimate. The hop is a plane wave
from any direction of a grid, with a Gaussian gain, plus a Gaussian part of each element's own. For each
direction and each of a few levels of the two, the posterior is Gaussian and its evidence has a closed form.

Moduli are in units of their mean, and fields have a norm of one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import abs2, cis, linalg, power_or_zero, take_rows
from ..directions import Grid, response
from ..link.history import ProbeHistory


class _Fit(NamedTuple):
    """The posterior for ``L`` levels and ``G`` directions, from ``T`` combinations of the moduli.

    The combinations are free of ``h0``, and independent but for the plane wave.

    Attributes:
        score: ``[B, L, G]`` log-likelihoods.
        gains, gain_precision: ``[B, L, G]``, the plane wave's mean gain, and the mean diagonal of its
            precision.
        moduli, fields, patterns: ``[B, T]``, ``[B, T, M]`` and ``[B, T, G]``, all combined.
        precision: ``[B, L, T]``, one over the variance of each.
    """

    score: Tensor
    gains: Tensor
    gain_precision: Tensor
    moduli: Tensor
    fields: Tensor
    patterns: Tensor
    precision: Tensor

    @property
    def probabilities(self) -> Tensor:
        return self.score.flatten(1).softmax(1).view_as(self.score)


class StaticPath:
    """The posterior over the hop, from the moduli of whatever probes have been sent."""

    def __init__(self, history: ProbeHistory) -> None:
        self.history, like, tuning = history, history.scale, history.tuning
        self._grid = Grid.whole(history.system.irs, tuning.static_density, like)
        strength, share = torch.cartesian_prod(
            linalg.vector(tuning.strengths, like), linalg.vector(tuning.diffuse_share, like)
        ).T
        self._diffuse, self._plane = (strength * share)[:, None], (strength * (1 - share))[:, None]
        self._misfits = linalg.vector(tuning.residual_variances, like)[:, None]
        self._unit = power_or_zero(linalg.energy(history.incident), -0.5)[:, None, None]
        self._hop, self._static = torch.zeros_like(history.incident), torch.ones_like(like)[:, None]

    @torch.no_grad()
    def probe(self) -> tuple[Tensor, Tensor]:
        """Thompson sampling: the phases that are best for one draw from the posterior.

        Returns:
            A ``[B]`` mask of the samples whose moduli show a static path, and ``[B, M]`` phases for them.
        """
        present, fit = self._update()
        phases = self.history.random_phases(("static", fit.moduli.shape[1]), 2 + self._hop.shape[1])
        below = fit.probabilities.flatten(1).cumsum(1) < phases[:, :1] / (2 * math.pi)
        hop = self._hop_under(fit, below[:, :-1].sum(1, keepdim=True), cis(phases[:, 1:]))
        return present, self.history.irs_for(hop.conj())

    @torch.no_grad()
    def best(self) -> tuple[Tensor, Tensor]:
        """Return the same mask, and the phases that maximise the received power under the posterior mean."""
        present, fit = self._update()
        gains = fit.probabilities * fit.gains
        rest = fit.probabilities.sum(2, keepdim=True) * fit.moduli[:, None] - (gains @ fit.patterns.mT).real
        weights = (self._diffuse / 2 * fit.precision * rest).sum(1, keepdim=True)
        plane = self._grid.superpose(gains.sum(1, keepdim=True).conj())
        return present, self.history.irs_for((plane + weights.to(plane.dtype) @ fit.fields)[:, 0])

    def _update(self) -> tuple[Tensor, _Fit]:
        magnitudes = torch.stack(self.history.received, 1).abs().flatten(1)
        fields = torch.stack(self.history.reflected, 1) * self._unit
        level = magnitudes.mean(1, keepdim=True) + 1e-6
        moduli, noise = magnitudes / level, 0.5 / level[..., None].square()
        turn = linalg.unit(self._static + _under(fields, self._hop))
        turned = turn.conj()[..., None] * fields
        fit = self._fitted(moduli, turned, turn.real, noise)
        self._hop = self._hop_under(fit, fit.score.flatten(1).argmax(1, keepdim=True))
        rest, reach = moduli - _under(turned, self._hop).real, turn.real.square().sum(1, keepdim=True)
        self._static = (rest * turn.real).sum(1, keepdim=True) / (reach + 1e-6)
        evidence = _log_mean(fit.score) - math.log(moduli.shape[1]) / 2
        odds = evidence - self._evidence_against(moduli, fields, noise)
        tuning = self.history.tuning
        return (odds > tuning.least_odds) & ((self._static * level)[:, 0] > tuning.least_amplitude), fit

    def _fitted(self, moduli: Tensor, fields: Tensor, static: Tensor, noise: Tensor) -> _Fit:
        """``static`` is the ``[B, T]`` factor of ``h0`` in each modulus."""
        static = static * power_or_zero(static.square().sum(1, keepdim=True), -0.5)
        without = linalg.eye(static.shape[1], static.shape[1], static) - static[..., None] * static[:, None]
        covariance = without @ (fields @ fields.mH).real @ without / 2
        eigenvalues, mixing = linalg.decompose(torch.linalg.eigh, covariance)
        mixing = mixing.mT @ without
        moduli, fields = _under(mixing, moduli), mixing.to(fields.dtype) @ fields
        patterns, tuning = self._grid.pattern(fields), self.history.tuning
        noise = noise + tuning.error_floor**2 + (tuning.linearization_error * self._diffuse).square()
        precision = (self._diffuse * eigenvalues.clamp_min(0)[:, None] + noise).reciprocal()
        # The gain's two parts have a 2 x 2 precision: its mean diagonal, and a rest as one complex number.
        prior = 2 / self._plane
        gain_precision = precision @ abs2(patterns) / 2 + prior
        skew = precision.to(patterns.dtype) @ patterns.square() / 2
        match = (precision * moduli[:, None]).to(patterns.dtype) @ patterns
        determinant = (gain_precision - skew.abs()).maximum(prior) * (gain_precision + skew.abs())
        gains = ((gain_precision * match - skew * match.conj()) / determinant).conj()
        # The combination that h0 took has no measurement, and its noise must not count.
        diffuse = (precision.log() - precision * moduli[:, None].square()).sum(2, keepdim=True) + noise.log()
        score = ((gains * match).real - (determinant / prior.square()).log() + diffuse) / 2
        return _Fit(score, gains, gain_precision, moduli, fields, patterns, precision)

    def _hop_under(self, fit: _Fit, hypothesis: Tensor, draws: Tensor | None = None) -> Tensor:
        """The ``[B, M]`` mean under one hypothesis each; or with ``[B, 1 + M]`` phasors, a sample."""
        level, direction = hypothesis // fit.score.shape[2], hypothesis % fit.score.shape[2]
        gain, diffuse = fit.gains.flatten(1).gather(1, hypothesis), self._diffuse[level[:, 0]]
        wave = response(self._grid.shape, self._grid.frequencies[direction[:, 0]]).conj()
        hop = gain * wave
        if draws is not None:
            deviation = (2 / fit.gain_precision.flatten(1).gather(1, hypothesis)).sqrt()
            hop = hop + draws[:, :1] * deviation * wave + draws[:, 1:] * diffuse.sqrt()
        rest = fit.moduli - _under(fit.fields, hop).real
        weights = diffuse / 2 * take_rows(fit.precision, level)[:, 0] * rest
        return hop + _under(fit.fields.mH, weights.to(hop.dtype))

    def _evidence_against(self, moduli: Tensor, fields: Tensor, noise: Tensor) -> Tensor:
        """The ``[B]`` log-likelihood of a plane wave of any size, and no static path."""
        magnitudes, variance = self._grid.pattern(fields).abs(), noise + self._misfits
        reach = magnitudes.square().sum(1, keepdim=True) + 1e-12
        rest = moduli.square().sum(1)[:, None, None] - (moduli[:, None] @ magnitudes).square() / reach
        return _log_mean(-(rest / variance + (moduli.shape[1] - 1) * variance.log() + reach.log()) / 2)


def _under(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _log_mean(scores: Tensor) -> Tensor:
    return scores.flatten(1).logsumexp(1) - math.log(scores.shape[1:].numel())
