"""A surface beside a static path that is stronger than its own reflection, between single antennas.

No reading is then the power of one path. The static path ``h0`` acts as a phase reference instead, so that
the modulus of slot ``t`` is linear in the elements' hop ``h``::

    r[t] = |h0 + field[t] . h| = Re(conj(u[t]) (h0 + field[t] . h))

``u[t]``, the phasor of that sum, is near one and is taken from the last estimate. The hop is a plane wave
from any direction of a grid, with a Gaussian gain, plus a Gaussian part of each element's own. For each
direction and each of a few levels of the two, the posterior is Gaussian and its evidence has a closed form.

Readings are in units of their mean, and fields have a norm of one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from .directions import Grid, response
from .measurements import Soundings

# The constants were chosen on simulated lines of 16 and squares of 64 and 256 elements.
# The levels: the power of a random pattern's reflection, and the share of it that is no plane wave.
_STRENGTHS, _DIFFUSE_SHARES = (0.003, 0.012, 0.05, 0.2, 0.8, 3.0), (0.01, 0.1, 0.4, 0.9)
_DENSITY = 3.0  # grid points to a beamwidth
# Errors beside the noise: 0.04 dB in any reading, and what a wrong u[t] leaves of the diffuse part's power.
_FLOOR, _BEND = 0.005, 0.1
_MISFITS = (0.01, 0.04, 0.16)  # the variances with which one plane wave alone might explain the readings
_MARGIN = 1.5  # nats of evidence that a static path needs over that
_LOUD = 2.5  # its least amplitude over the noise's, which alone reads as a steady 0.9


class _Fit(NamedTuple):
    """The posterior for ``L`` levels and ``G`` directions, from ``T`` combinations of the readings.

    The combinations are free of ``h0``, and independent but for the plane wave.

    Attributes:
        score: ``[B, L, G]`` log-likelihoods.
        gains, precision: ``[B, L, G]``, the plane wave's mean gain, and the mean diagonal of its precision.
        readings, fields, patterns: ``[B, T]``, ``[B, T, M]`` and ``[B, T, G]``, all combined.
        trust: ``[B, L, T]``, one over the variance of each.
    """

    score: Tensor
    gains: Tensor
    precision: Tensor
    readings: Tensor
    fields: Tensor
    patterns: Tensor
    trust: Tensor

    @property
    def chances(self) -> Tensor:
        return self.score.flatten(1).softmax(1).view_as(self.score)


class StaticPath:
    """The posterior over the hop, from the moduli of whatever probes have been sent."""

    def __init__(self, soundings: Soundings) -> None:
        self.soundings, like = soundings, soundings.scale
        self._grid = Grid.whole(soundings.system.irs, _DENSITY, like)
        strength, share = torch.cartesian_prod(
            linalg.vector(_STRENGTHS, like), linalg.vector(_DIFFUSE_SHARES, like)
        ).T
        self._diffuse, self._plane = (strength * share)[:, None], (strength * (1 - share))[:, None]
        self._misfits = linalg.vector(_MISFITS, like)[:, None]
        self._unit = linalg.power_or_zero(linalg.energy(soundings.lit), -0.5)[:, None, None]
        self._hop, self._static = torch.zeros_like(soundings.lit), torch.ones_like(like)[:, None]

    @torch.no_grad()
    def probe(self) -> tuple[Tensor, Tensor]:
        """Thompson sampling: the phases that are best for one draw from the posterior.

        Returns:
            A ``[B]`` mask of the samples whose readings show a static path, and ``[B, M]`` phases for them.
        """
        present, fit = self._update()
        phases = self.soundings.random_phases(("static", fit.readings.shape[1]), 2 + self._hop.shape[1])
        below = fit.chances.flatten(1).cumsum(1) < phases[:, :1] / (2 * math.pi)
        hop = self._hop_under(fit, below[:, :-1].sum(1, keepdim=True), linalg.cis(phases[:, 1:]))
        return present, self.soundings.irs_for(hop.conj())

    @torch.no_grad()
    def best(self) -> tuple[Tensor, Tensor]:
        """The like for the posterior's mean."""
        present, fit = self._update()
        gains = fit.chances * fit.gains
        rest = fit.chances.sum(2, keepdim=True) * fit.readings[:, None] - (gains @ fit.patterns.mT).real
        weights = (self._diffuse / 2 * fit.trust * rest).sum(1, keepdim=True)
        plane = self._grid.superpose(gains.sum(1, keepdim=True).conj())
        return present, self.soundings.irs_for((plane + weights.to(plane.dtype) @ fit.fields)[:, 0])

    def _update(self) -> tuple[Tensor, _Fit]:
        moduli = torch.stack(self.soundings.heard, 1).abs().flatten(1)
        fields, level = (
            torch.stack(self.soundings.reflected, 1) * self._unit,
            moduli.mean(1, keepdim=True) + 1e-6,
        )
        readings, noise = moduli / level, 0.5 / level[..., None].square()
        turn = linalg.unit(self._static + _under(fields, self._hop))
        turned = turn.conj()[..., None] * fields
        fit = self._fitted(readings, turned, turn.real, noise)
        self._hop = self._hop_under(fit, fit.score.flatten(1).argmax(1, keepdim=True))
        rest, reach = readings - _under(turned, self._hop).real, turn.real.square().sum(1, keepdim=True)
        self._static = (rest * turn.real).sum(1, keepdim=True) / (reach + 1e-6)
        odds = (
            _log_mean(fit.score)
            - math.log(readings.shape[1]) / 2
            - self._evidence_against(readings, fields, noise)
        )
        return (odds > _MARGIN) & ((self._static * level)[:, 0] > _LOUD), fit

    def _fitted(self, readings: Tensor, fields: Tensor, static: Tensor, noise: Tensor) -> _Fit:
        """``static`` is the ``[B, T]`` factor of ``h0`` in each reading."""
        static = static * linalg.power_or_zero(static.square().sum(1, keepdim=True), -0.5)
        without = linalg.eye(static.shape[1], static.shape[1], static) - static[..., None] * static[:, None]
        spread, mixing = linalg.decompose(
            torch.linalg.eigh, without @ (fields @ fields.mH).real @ without / 2
        )
        mixing = mixing.mT @ without
        readings, fields = _under(mixing, readings), mixing.to(fields.dtype) @ fields
        patterns, noise = self._grid.pattern(fields), noise + _FLOOR**2 + (_BEND * self._diffuse).square()
        trust = (self._diffuse * spread.clamp_min(0)[:, None] + noise).reciprocal()
        # The gain's two parts have a 2 x 2 precision: its mean diagonal, and a rest as one complex number.
        prior = 2 / self._plane
        precision = trust @ linalg.abs2(patterns) / 2 + prior
        skew = trust.to(patterns.dtype) @ patterns.square() / 2
        match = (trust * readings[:, None]).to(patterns.dtype) @ patterns
        determinant = (precision - skew.abs()).maximum(prior) * (precision + skew.abs())
        gains = ((precision * match - skew * match.conj()) / determinant).conj()
        # The combination that h0 took has no reading, and its noise must not count.
        diffuse = (trust.log() - trust * readings[:, None].square()).sum(2, keepdim=True) + noise.log()
        score = ((gains * match).real - (determinant / prior.square()).log() + diffuse) / 2
        return _Fit(score, gains, precision, readings, fields, patterns, trust)

    def _hop_under(self, fit: _Fit, hypothesis: Tensor, draws: Tensor | None = None) -> Tensor:
        """The ``[B, M]`` mean under one hypothesis each; or with ``[B, 1 + M]`` phasors, a sample."""
        level, direction = hypothesis // fit.score.shape[2], hypothesis % fit.score.shape[2]
        gain, diffuse = fit.gains.flatten(1).gather(1, hypothesis), self._diffuse[level[:, 0]]
        wave = response(self._grid.shape, self._grid.frequencies[direction[:, 0]]).conj()
        hop = gain * wave
        if draws is not None:
            doubt = (2 / fit.precision.flatten(1).gather(1, hypothesis)).sqrt()
            hop = hop + draws[:, :1] * doubt * wave + draws[:, 1:] * diffuse.sqrt()
        rest = fit.readings - _under(fit.fields, hop).real
        weights = diffuse / 2 * linalg.take_rows(fit.trust, level)[:, 0] * rest
        return hop + _under(fit.fields.mH, weights.to(hop.dtype))

    def _evidence_against(self, readings: Tensor, fields: Tensor, noise: Tensor) -> Tensor:
        """The ``[B]`` log-likelihood of a plane wave of any size, and no static path."""
        moduli, variance = self._grid.pattern(fields).abs(), noise + self._misfits
        reach = moduli.square().sum(1, keepdim=True) + 1e-12
        rest = readings.square().sum(1)[:, None, None] - (readings[:, None] @ moduli).square() / reach
        return _log_mean(-(rest / variance + (readings.shape[1] - 1) * variance.log() + reach.log()) / 2)


def _under(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _log_mean(scores: Tensor) -> Tensor:
    return scores.flatten(1).logsumexp(1) - math.log(scores.shape[1:].numel())
