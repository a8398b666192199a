"""The paths of one link."""

from typing import NamedTuple

from torch import Tensor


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
