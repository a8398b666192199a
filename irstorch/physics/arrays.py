"""Responses of uniform planar arrays."""

import math

import torch
from torch import Tensor

from ..numerics.constants import constant
from ..numerics.linalg import cis

# In wavelengths: one for both sides, or (horizontal, vertical).
Spacing = float | tuple[float, float]


def array_response(shape: tuple[int, int], azimuth: Tensor, zenith: Tensor, spacing: Spacing = 0.5) -> Tensor:
    """Compute the response (steering vector) of a uniform planar array.

        a[i_h * n_v + i_v] = exp(2j pi spacing (i_h sin(azimuth) sin(zenith) + i_v cos(zenith)))

    The vertical index runs fastest, and element 0 is the phase reference.

    Args:
        shape: The (horizontal, vertical) element counts, ``(n_h, n_v)``.
        azimuth: ``[...]`` radians from broadside.
        zenith: ``[...]`` radians from the vertical axis.
        spacing: Element spacing in wavelengths, as one number or (horizontal, vertical).

    Returns:
        ``[..., n_h * n_v]`` complex entries of unit modulus.
    """
    return kron_rows(*response_factors(shape, azimuth, zenith, spacing))


def response_factors(
    shape: tuple[int, int], azimuth: Tensor, zenith: Tensor, spacing: Spacing
) -> tuple[Tensor, Tensor]:
    """The horizontal and vertical factors whose Kronecker product is the response."""
    across, up = _phase_ramps(tuple(shape), both_ways(spacing), azimuth)
    phases = ((azimuth.sin() * zenith.sin())[..., None] * across).addcmul(zenith.cos()[..., None], up)
    horizontal, vertical = cis(phases).split(list(shape), -1)
    return horizontal, vertical


@constant
def _phase_ramps(shape: tuple[int, int], spacing: tuple[float, float], like: Tensor) -> Tensor:
    """``[2, n_h + n_v]`` phases of both factors, for each direction cosine at one."""
    index = torch.arange(max(shape), dtype=like.dtype, device=like.device)
    return torch.block_diag(*(index[:n] * (2 * math.pi * x) for n, x in zip(shape, spacing, strict=True)))


def frequencies_of(azimuth: Tensor, zenith: Tensor, spacing: Spacing) -> Tensor:
    """The ``[..., 2]`` spatial frequencies of a direction: cycles per element, horizontal and vertical."""
    across, up = both_ways(spacing)
    return torch.stack([across * (azimuth.sin() * zenith.sin()), up * zenith.cos()], -1)


def both_ways(spacing: Spacing) -> tuple[float, float]:
    return (spacing[0], spacing[1]) if isinstance(spacing, tuple | list) else (spacing, spacing)


def kron_rows(left: Tensor, right: Tensor) -> Tensor:
    """Kronecker product along the last axis."""
    return (left[..., :, None] * right[..., None, :]).flatten(-2)


def subcarrier_gains(gain: Tensor, delay: Tensor | None, subcarriers: int, bandwidth_hz: float) -> Tensor:
    """``[B, L]`` path gains to ``[B, L, K]``, each phase-shifted by its delay."""
    if subcarriers == 1:
        return gain[..., None]
    if delay is None:
        raise ValueError(f"subcarriers={subcarriers} needs path delays, and this channel has no delay array")
    offsets = torch.arange(subcarriers, dtype=delay.dtype, device=delay.device) / subcarriers
    return gain[..., None] * cis((-2 * math.pi * bandwidth_hz * delay)[..., None] * offsets)
