"""Responses of uniform planar arrays."""

import math

import torch
from torch import Tensor

from ..numerics.linalg import cis


def array_response(shape: tuple[int, int], azimuth: Tensor, zenith: Tensor, spacing: float = 0.5) -> Tensor:
    """The response of a planar array, with entries of modulus one.

    ``a[i_h * n_v + i_v] = exp(2j pi spacing (i_h sin(azimuth) sin(zenith) + i_v cos(zenith)))``

    Args:
        shape: (horizontal, vertical) element counts.
        azimuth: ``[...]`` radians from broadside.
        zenith: ``[...]`` radians from the vertical axis.
        spacing: Element spacing in wavelengths.

    Returns:
        ``[..., horizontal * vertical]``.
    """
    return kron_rows(*response_factors(shape, azimuth, zenith, spacing))


def response_factors(
    shape: tuple[int, int], azimuth: Tensor, zenith: Tensor, spacing: float
) -> tuple[Tensor, Tensor]:
    """The horizontal and vertical factors whose Kronecker product is the response."""
    ramp = torch.arange(max(shape), dtype=azimuth.dtype, device=azimuth.device) * (2 * math.pi * spacing)
    horizontal = (azimuth.sin() * zenith.sin())[..., None] * ramp[: shape[0]]
    return cis(horizontal), cis(zenith.cos()[..., None] * ramp[: shape[1]])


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
