"""The paths of one link, and the responses of uniform planar arrays to them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import cis, constant


class Paths(NamedTuple):
    """Holds the propagation paths of one link, in any order, as ``[B, L]`` tensors.

        H[k] = sum over paths of gain * exp(-2j pi delay k bandwidth_hz / K) * a(aoa) a(aod)^H

    Here ``a`` is :func:`irstorch.array_response`. The departure response is conjugated, unlike in ray
    tracers. The paper's "elevation" is the zenith angle, measured from the vertical axis.

    Attributes:
        gain: Complex gain per pair of elements; zero marks padding. The paper's alpha is
            ``gain * sqrt(rows * columns)``.
        aod_az: Azimuth angle of departure (AoD) in radians.
        aod_zen: Zenith angle of departure in radians.
        aoa_az: Azimuth angle of arrival (AoA) in radians.
        aoa_zen: Zenith angle of arrival in radians.
        delay: Delay in seconds. ``None`` is allowed in narrowband systems only.
    """

    gain: Tensor
    aod_az: Tensor
    aod_zen: Tensor
    aoa_az: Tensor
    aoa_zen: Tensor
    delay: Tensor | None = None


# The fields of ``Paths`` that hold the azimuth and the zenith at each end.
DEPARTURE, ARRIVAL = slice(1, 3), slice(3, 5)


class CornerPaths(Paths):
    """Plane waves that a ``Geometry`` chose for some array sizes, and that larger arrays must not take.

    Their angles and times of flight are those between the arrays' first elements.
    """

    __slots__ = ()


class PlanePaths(Paths):
    """Plane waves that the user asked for, whatever the array sizes are."""

    __slots__ = ()


class _WithWavefront(NamedTuple):
    gain: Tensor
    aod_az: Tensor
    aod_zen: Tensor
    aoa_az: Tensor
    aoa_zen: Tensor
    delay: Tensor | None
    wavefront: Tensor


class SphericalPaths(_WithWavefront, Paths):  # type: ignore[misc]
    """Paths of which the first is a line of sight, and follows the distance between each pair of elements.

    Its gain and angles are those between the two first elements.

    Attributes:
        wavefront: ``[B, 11]``: the distance between those in wavelengths; the exponent by which the power
            falls with distance; and, row by row, the rotation from the arrival's frame to the departure's.
    """

    __slots__ = ()


WAVEFRONT_VALUES = 11


def planar(paths: Paths) -> Paths:
    """The same paths, all as plane waves."""
    return Paths(*paths[:6]) if isinstance(paths, SphericalPaths) else paths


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
