"""Responses of uniform planar arrays."""

import math

import torch
from torch import Tensor

from ..numerics.linalg import cis

# In wavelengths: one for both sides, or (horizontal, vertical).
Spacing = float | tuple[float, float]


def array_response(shape: tuple[int, int], azimuth: Tensor, zenith: Tensor, spacing: Spacing = 0.5) -> Tensor:
    """The response of a planar array, with entries of modulus one.

    ``a[i_h * n_v + i_v] = exp(2j pi spacing (i_h sin(azimuth) sin(zenith) + i_v cos(zenith)))``

    Args:
        shape: (horizontal, vertical) element counts.
        azimuth: ``[...]`` radians from broadside.
        zenith: ``[...]`` radians from the vertical axis.
        spacing: Element spacing in wavelengths, or the horizontal and the vertical one.

    Returns:
        ``[..., horizontal * vertical]``.
    """
    return kron_rows(*response_factors(shape, azimuth, zenith, spacing))


def response_factors(
    shape: tuple[int, int], azimuth: Tensor, zenith: Tensor, spacing: Spacing
) -> tuple[Tensor, Tensor]:
    """The horizontal and vertical factors whose Kronecker product is the response."""
    across, up = both_ways(spacing)
    ramp = torch.arange(max(shape), dtype=azimuth.dtype, device=azimuth.device)
    horizontal = (azimuth.sin() * zenith.sin())[..., None] * (ramp[: shape[0]] * (2 * math.pi * across))
    return cis(horizontal), cis(zenith.cos()[..., None] * (ramp[: shape[1]] * (2 * math.pi * up)))


def frequencies_of(azimuth: Tensor, zenith: Tensor, spacing: Spacing) -> Tensor:
    """The ``[..., 2]`` spatial frequencies of a direction: cycles an element, horizontal and vertical."""
    across, up = both_ways(spacing)
    return torch.stack([across * (azimuth.sin() * zenith.sin()), up * zenith.cos()], -1)


def both_ways(spacing: Spacing) -> tuple[float, float]:
    return (spacing[0], spacing[1]) if isinstance(spacing, tuple | list) else (spacing, spacing)


def kron_rows(left: Tensor, right: Tensor) -> Tensor:
    """Kronecker product along the last axis."""
    return (left[..., :, None] * right[..., None, :]).flatten(-2)


def subcarrier_gains(gain: Tensor, delay: Tensor | None, subcarriers: int, bandwidth_hz: float) -> Tensor:
    """``[B, L]`` path gains to ``[B, L, K]``, each turned by its delay."""
    if subcarriers == 1:
        return gain[..., None]
    if delay is None:
        raise ValueError(f"subcarriers={subcarriers} needs path delays, and this channel has no delay array")
    offsets = torch.arange(subcarriers, dtype=delay.dtype, device=delay.device) / subcarriers
    return gain[..., None] * cis((-2 * math.pi * bandwidth_hz * delay)[..., None] * offsets)
