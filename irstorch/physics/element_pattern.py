"""The power gain of one element of the IRS: ``peak * cos(angle from the normal)**q``, and zero from behind.

An element of ``dx`` by ``dy`` wavelengths collects what falls on its area and no more, so a passive one has a
gain of at most ``4 pi dx dy cos(angle)``. At that limit the surface reflects like a metal plate of its size.
"""

import math
from dataclasses import replace

from torch import Tensor

from ..numerics.linalg import power_or_zero
from ..numerics.notices import warn_once
from .system import System


class _Gain(str):
    """A value of ``irs_gain`` that is told from the user's equal one by its class."""


_BEFORE_COUPLING = _Gain("directivity")


def area_gain(system: System) -> float:
    """``4 pi dx dy``, with the pitch in wavelengths."""
    return 4 * math.pi * math.prod(system.irs_pitch)


def is_capped(system: System) -> bool:
    """Whether the default gain of an element is cut to the limit of its area, in some direction."""
    if system.irs_gain is not None:
        return False
    if system.irs_pattern is None:
        return area_gain(system) < 1
    return system.irs_pattern < 1 or _directivity(system.irs_pattern) > area_gain(system)


def has_pattern(system: System) -> bool:
    """Whether an element's gain is anything but 1."""
    return system.irs_pattern is not None or is_capped(system)


def for_lone_elements(system: System) -> System:
    """Return the system without the cap, for links to which mutual coupling is applied afterwards."""
    return replace(system, irs_gain=_BEFORE_COUPLING) if is_capped(system) else system


def pattern_amplitude(cosine: Tensor, system: System) -> Tensor:
    """Return the root of the gain, from the cosine of the angle to the normal."""
    if system.irs_pattern is None:  # an isotropic element has two faces
        return power_or_zero(area_gain(system) * cosine.abs(), 0.5, 1e-9)
    peak = area_gain(system) if system.irs_gain == "area" else _directivity(system.irs_pattern)
    amplitude = peak**0.5 * power_or_zero(cosine, system.irs_pattern / 2, 1e-7)
    if not is_capped(system):
        return amplitude
    return amplitude.minimum(area_gain(system) ** 0.5 * power_or_zero(cosine, 0.5, 1e-7))


def _directivity(exponent: float) -> float:
    return 2 * (exponent + 1)


def warn_of_excess_gain(system: System) -> None:
    """Warn, once for each ``System``, if the user chose more gain than the elements' area allows."""
    if system.irs_pattern is None or system.irs_gain != "directivity" or isinstance(system.irs_gain, _Gain):
        return
    if (excess := _directivity(system.irs_pattern) / area_gain(system)) <= 1 + 1e-9:
        return
    warn_once(
        system,
        f"irs_gain=directivity gives each element {excess:.3g} times the gain that its area allows, so the "
        f"surface creates energy: the link via it is {20 * math.log10(excess):.1f} dB too strong",
    )
