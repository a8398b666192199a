"""Spectral efficiency, and the loss built on it."""

import math
from operator import itemgetter

import torch
from torch import Tensor, nn

from ..numerics import linalg
from .binding import ChannelLike
from .bound import BoundChannel
from .channel import map_tensors
from .chunking import bound_chunks
from .design import Design, check_shape, check_shapes
from .system import System

# A combiner column that adds less than this to the span of the others adds nothing.
RANK_TOLERANCE = {torch.float32: 2e-6, torch.float64: 1e-10}


def spectral_efficiency(design: Design, channel: ChannelLike, system: System) -> Tensor:
    """The rate of any design in bit/s/Hz, averaged over subcarriers.

    ``R = log2 det(I + (noise W^H W)^-1 W^H H F F^H H^H W)``, with ``F = F_RF F_BB`` and ``W = W_RF W_BB``.
    A singular ``W`` counts by its column space. The design is scored as it is: keeping to the moduli and
    the power budget is its maker's job.

    Returns:
        ``[B]``, differentiable in every part of the design and of the channel.
    """
    rates = []
    for rows, bound in bound_chunks(channel, system):
        check_shapes(design, system, channel.samples)
        rates.append(_rate(map_tensors(design, itemgetter(rows)), bound))
    return torch.cat(rates)


def _rate(design: Design, bound: BoundChannel) -> Tensor:
    irs, analog_precoder, baseband_precoder, analog_combiner, baseband_combiner = (
        part.to(bound.amplitude.dtype.to_complex()) for part in design
    )
    beams, outputs = _combiner_bases(analog_combiner, baseband_combiner)
    signal = bound.reflect(irs).effective(analog_precoder, beams) @ baseband_precoder
    signal = signal if outputs is None else outputs.mH @ signal
    signal = signal * bound.amplitude.reciprocal()[:, None, None, None]
    return linalg.log_det_plus_identity(signal).mean(1) / math.log(2)


def _combiner_bases(analog: Tensor, baseband: Tensor) -> tuple[Tensor, Tensor | None]:
    """Factors of an orthonormal basis of each ``analog @ baseband[k]``, which whitens the noise.

    The first is shared by all subcarriers. With one subcarrier there is no second.
    """
    tolerance = RANK_TOLERANCE[analog.dtype.to_real()]
    # Both factors get columns of norm one, so that the tolerance is relative.
    norms = linalg.power_or_zero(linalg.abs2(analog.detach()).sum(1, keepdim=True), 0.5)
    analog, baseband = analog * linalg.power_or_zero(norms, -1), baseband * norms.mT[:, None]
    baseband = baseband * linalg.power_or_zero(linalg.abs2(baseband.detach()).sum(2, keepdim=True), -0.5)
    if baseband.shape[1] == 1:
        return linalg.column_basis(analog @ baseband[:, 0], tolerance), None
    beams = linalg.column_basis(analog, tolerance)
    return beams, linalg.column_basis((beams.mH @ analog)[:, None] @ baseband, tolerance)


def digital_rate(irs: Tensor, channel: ChannelLike, system: System) -> Tensor:
    """The rate of fully digital, water-filled beamforming with ``system.streams`` streams.

    Args:
        irs: ``[B, M]`` IRS coefficients.

    Returns:
        ``[B]`` bit/s/Hz, averaged over subcarriers. No hybrid design with the same IRS exceeds it.
    """
    rates = []
    for rows, bound in bound_chunks(channel, system):
        check_shape("irs", irs, (channel.samples, system.irs_elements))
        rates.append(water_filled_rate(bound.reflect(irs[rows]).mode_gains(system.streams)))
    return torch.cat(rates)


def water_filled_rate(gains: Tensor) -> Tensor:
    """``[B, K, S]`` descending SNRs to ``[B]`` bit/s/Hz."""
    return (gains * linalg.water_fill(gains)).log1p().sum(-1).mean(-1) / math.log(2)


class SpectralEfficiencyLoss(nn.Module):
    """Minus the mean of :func:`spectral_efficiency`."""

    def forward(self, design: Design, channel: ChannelLike, system: System) -> Tensor:
        return -spectral_efficiency(design, channel, system).mean()
