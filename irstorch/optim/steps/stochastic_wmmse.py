"""The step rule for scenarios that share the precoder too: WMMSE on the sample average."""

from typing import NamedTuple

from torch import Tensor

from ...numerics import Best, cis, linalg, over_largest, power_or_zero
from ...physics import System, tiled
from ...stages import WeightedMMSE, irs_from_phases

_STEP_DECAY = 0.8  # of the IRS's step. Twice or half its size changes the rate by under 0.1%.
_LAST_ROUNDS = 8  # of WMMSE under the final IRS


class SampledProblem(NamedTuple):
    """The weighted sum rate over ``S`` scenarios that have the TX-IRS link in common, with one stream a user.

    Each channel goes from ``C`` white TX beams to one output of a user, as the root of an SNR:
    ``h = direct + gain * sum(wave * irs * incident)``, over the ``M`` elements. In this form a step costs a
    fraction of one on ``S`` bound channels.

    Attributes:
        direct, gain: ``[B, K, S, U, C]`` and ``[B, K, S, U]``.
        wave, incident, weights: ``[B, S, U, M]``, ``[B, M, C]`` and ``[B, U]``.
    """

    direct: Tensor
    gain: Tensor
    wave: Tensor
    incident: Tensor
    weights: Tensor

    def reflected(self, irs: Tensor) -> Tensor:
        through = self.wave.flatten(1, 2) @ (irs[..., None] * self.incident)
        return self.gain[..., None] * through.unflatten(1, self.wave.shape[1:3])[:, None]

    def effective(self, irs: Tensor) -> Tensor:
        """Return the ``[B, K S, U, 1, C]`` channels that ``WeightedMMSE`` takes."""
        return (self.direct + self.reflected(irs)).flatten(1, 2)[:, :, :, None].to(linalg.WIDE)

    def irs_gradient(self, gradient: Tensor) -> Tensor:
        """Carry a gradient in :meth:`effective` back to the ``[B, M]`` coefficients."""
        back = (self.gain.conj()[..., None] * gradient.view_as(self.direct).to(self.gain.dtype)).sum(1)
        return ((self.wave.flatten(1, 2).mH @ back.flatten(1, 2)) * self.incident.conj()).sum(2)

    def repeated(self, count: int) -> "SampledProblem":
        return tiled(self, count)

    def bytes_per_start(self) -> float:
        return (self.wave.numel() + 16 * self.direct.numel()) * self.wave.element_size()


class SharedDesign(NamedTuple):
    """``[B, M]`` coefficients, and ``[B, K, C, U]`` precoders of norm one."""

    irs: Tensor
    precoders: Tensor


def stochastic_wmmse(
    problem: SampledProblem, start: Tensor, steps: int, system: System
) -> Best[SharedDesign]:
    """Return the design after WMMSE rounds that each come with a gradient step on the IRS, and its mean nats.

    Args:
        start: ``[B, M]`` phasors. They are first rotated as a whole, to add to the direct link.
    """
    overlap = (problem.reflected(start).conj() * problem.direct).flatten(1).sum(1)
    irs = phasors = start * cis(linalg.angle(overlap))[:, None]
    weights = problem.weights
    precoders = _dominant_beams(problem.direct + problem.reflected(irs)) * (weights > 0)[:, None, None]
    effective, precoders = problem.effective(irs), precoders.to(linalg.WIDE)
    for step in range(steps):
        precoders = WeightedMMSE(effective, precoders).solved(weights, effective)
        gradient = problem.irs_gradient(WeightedMMSE(effective, precoders).channel_gradient(weights))
        gradient = gradient * power_or_zero(gradient.abs().mean(1, keepdim=True), -1)
        phasors = linalg.unit(phasors + _STEP_DECAY**step * gradient)
        # The surface's own constraints come in halfway, once the phases have found their shape.
        irs = irs_from_phases(linalg.angle(phasors), system) if 2 * step >= steps else phasors
        effective = problem.effective(irs)
    for _ in range(_LAST_ROUNDS):
        precoders = WeightedMMSE(effective, precoders).solved(weights, effective)
    nats = (WeightedMMSE(effective, precoders).nats.mean(1) * weights).sum(1)
    return Best(SharedDesign(irs, precoders.to(irs.dtype)), nats)


def _dominant_beams(channels: Tensor) -> Tensor:
    """Return ``[B, K, C, U]`` beams by two power iterations on each user's channel covariance."""
    each = channels.transpose(2, 3)
    beams = each[:, :, :, :1].mH
    for _ in range(2):
        beams = each.mH @ (each @ beams)
        beams = over_largest(beams, 3)
    return beams[..., 0].mT
