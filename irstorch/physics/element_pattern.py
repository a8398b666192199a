"""The power gain of one element of the IRS: ``peak * cos(angle from the normal)**q``, and zero from behind.

An element of ``dx`` by ``dy`` wavelengths collects what falls on its area and no more, so a passive one has a
gain of at most ``4 pi dx dy cos(angle)``. At that limit the surface reflects like a metal plate of its size.
"""

import math

from torch import Tensor

from ..numerics import linalg
from ..numerics.notices import warn_once
from .system import System


def area_gain(system: System) -> float:
    """``4 pi dx dy``, with the pitch in wavelengths."""
    return 4 * math.pi * math.prod(system.irs_pitch)


def peak_gain(system: System) -> float:
    """The gain along the normal: that of the area, or the directivity ``2 (q + 1)`` of a lone element."""
    assert system.irs_pattern is not None
    return area_gain(system) if system.irs_gain == "area" else 2 * (system.irs_pattern + 1)


def pattern_amplitude(cosine: Tensor, system: System) -> Tensor:
    """The root of the gain, from the cosine of the angle to the normal."""
    assert system.irs_pattern is not None
    return peak_gain(system) ** 0.5 * linalg.power_or_zero(cosine, system.irs_pattern / 2, 1e-7)


def warn_of_excess_gain(system: System) -> None:
    """Warn, once for each ``System``, if its elements have more gain than their area allows."""
    if system.irs_pattern is None or (excess := peak_gain(system) / area_gain(system)) <= 1 + 1e-9:
        return
    warn_once(
        system,
        f"irs_pattern={system.irs_pattern:g} gives each element a gain of {peak_gain(system):.3g}, and its "
        f"area allows {area_gain(system):.3g}, so the surface creates energy: the link via it is "
        f'{20 * math.log10(excess):.1f} dB too strong. Use System(irs_gain="area") (system.irs_gain=area)',
    )
