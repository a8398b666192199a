"""The highest mean sum rate over draws of a group's channel, with one stream for each user."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.system import System
from ..phases import irs_from_phases

# Twice the steps, or twice or half their size, change the rate by under 0.1%. The last rounds fix the IRS.
_STEPS, _FADE, _LAST_ROUNDS = 12, 0.8, 8


class Draws(NamedTuple):
    """``S`` channels from ``C`` white TX beams to one output of each user, as roots of SNRs.

    ``h = direct + gain * sum(wave * irs * lit)``, over the ``M`` elements.

    Attributes:
        direct, gain: ``[B, K, S, U, C]`` and ``[B, K, S, U]``.
        wave, lit: ``[B, S, U, M]`` and ``[B, M, C]``.
    """

    direct: Tensor
    gain: Tensor
    wave: Tensor
    lit: Tensor

    def reflected(self, irs: Tensor) -> Tensor:
        through = self.wave.flatten(1, 2) @ (irs[..., None] * self.lit)
        return self.gain[..., None] * through.unflatten(1, self.wave.shape[1:3])[:, None]

    def under(self, irs: Tensor) -> Tensor:
        return self.direct + self.reflected(irs)


class Served(NamedTuple):
    """``[B, M]`` coefficients, and the ``[B, K, C, U]`` precoders, of norm one."""

    irs: Tensor
    precoders: Tensor


def raise_mean_rate(draws: Draws, weights: Tensor, start: Tensor, system: System) -> tuple[Served, Tensor]:
    """Weighted-MMSE rounds on the mean over the draws, each with a gradient step on the IRS's phases.

    Args:
        weights: ``[B, U]``.
        start: ``[B, M]`` phasors. They are first turned as a whole, to add to the direct link.

    Returns:
        The design, and its ``[B]`` mean weighted sum rate in nats.
    """
    phasors = (
        start
        * linalg.cis(linalg.angle((draws.reflected(start).conj() * draws.direct).flatten(1).sum(1)))[:, None]
    )
    channels, weights = draws.under(phasors), weights[:, None, None]
    precoders = _unit(_strongest(channels) * (weights > 0))
    for step in range(_STEPS):
        precoders = _wmmse_round(channels, precoders, weights)
        slope = _slope(draws, channels, precoders, weights)
        slope = slope * linalg.power_or_zero(slope.abs().mean(1, keepdim=True), -1)
        phasors = linalg.unit(phasors + _FADE**step * slope)
        # The surface's own constraints come in halfway, once the phases have found their shape.
        irs = irs_from_phases(linalg.angle(phasors), system) if 2 * step >= _STEPS else phasors
        channels = draws.under(irs)
    for _ in range(_LAST_ROUNDS):
        precoders = _wmmse_round(channels, precoders, weights)
    _, total, others = _heard(channels, precoders)
    return Served(irs, precoders), (weights * (total / others).log()).sum(3).mean((1, 2))


def _heard(channels: Tensor, precoders: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``[B, K, S, U, U]`` amplitudes; the power with the noise; and that without a user's own."""
    heard = (channels.flatten(2, 3) @ precoders).unflatten(2, channels.shape[2:4])
    power = linalg.abs2(heard)
    others = 1 + (power * (_not_own(power))).sum(4)
    return heard, others + power.diagonal(dim1=3, dim2=4), others


def _wmmse_round(channels: Tensor, precoders: Tensor, weights: Tensor) -> Tensor:
    heard, total, others = _heard(channels, precoders)
    pull = weights * heard.diagonal(dim1=3, dim2=4) / others
    load = linalg.abs2(heard.diagonal(dim1=3, dim2=4)) * weights / (total * others)
    scale = linalg.power_or_zero(load.sum((2, 3), keepdim=True), -1)
    rows = (channels * (load * scale).sqrt()[..., None]).flatten(2, 3)
    matrix = linalg.gram(rows) + linalg.eye(rows.shape[3], rows.shape[3], rows)
    target = (channels.conj() * (pull * scale)[..., None]).sum(2).mT
    return _unit(torch.linalg.solve_ex(matrix, target.to(matrix.dtype)).result).to(precoders.dtype)


def _slope(draws: Draws, channels: Tensor, precoders: Tensor, weights: Tensor) -> Tensor:
    """``[B, M]``, of the rate in the conjugate coefficients."""
    heard, total, others = _heard(channels, precoders)
    leaks = _not_own(total) / others[..., None]
    back = (heard * weights[..., None] * (total.reciprocal()[..., None] - leaks)).flatten(2, 3) @ precoders.mH
    back = (draws.gain.flatten(2).conj()[..., None] * back).sum(1)
    return ((draws.wave.flatten(1, 2).mH @ back) * draws.lit.conj()).sum(2)


def _not_own(like: Tensor) -> Tensor:
    return 1 - linalg.eye(like.shape[3], like.shape[3], like)


def _strongest(channels: Tensor) -> Tensor:
    """``[B, K, C, U]``: about the beam that each user hears best, whatever phase each draw has."""
    each = channels.transpose(2, 3)
    beams = each[:, :, :, :1].mH
    for _ in range(2):
        beams = each.mH @ (each @ beams)
        beams = beams * linalg.power_or_zero(beams.abs().amax(3, keepdim=True), -1)
    return beams[..., 0].mT


def _unit(precoders: Tensor) -> Tensor:
    precoders = precoders * linalg.power_or_zero(precoders.abs().amax((2, 3), keepdim=True), -1)
    return precoders * linalg.power_or_zero(linalg.abs2(precoders).sum((2, 3), keepdim=True), -0.5)
