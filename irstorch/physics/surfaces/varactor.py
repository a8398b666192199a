"""The varactor cell of Abeywickrama, Zhang, Wu and Yuen (IEEE TCOM 2020), as a table."""

from typing import Any

import numpy as np

from ...numerics import checks
from .tabulated import MAX_STATES, Tabulated

_DESIGN_HZ, _FREE_SPACE_OHM = 2.4e9, 377.0
_BOTTOM_HENRY, _TOP_HENRY = 2.5e-9, 0.7e-9
_FARAD_RANGE = 0.47e-12, 2.35e-12


def varactor(count: int = 64, frequencies_hz: Any = None, resistance_ohm: float = 2.5) -> Tabulated:
    """Build a surface from the equivalent circuit of a varactor-tuned element for 2.4 GHz.

        c = (Z - 377) / (Z + 377),    Z = j w L1 in parallel with (j w L2 + 1 / (j w C) + R)

    ``L1`` is 2.5 nH and ``L2`` is 0.7 nH. The states' capacitances ``C`` run from 0.47 to 2.35 pF, in equal
    steps of the phase at 2.4 GHz.

    Reference: Abeywickrama, Zhang, Wu and Yuen, IEEE TCOM 2020.

    Args:
        count: The number of states, from 2 to 1,024.
        frequencies_hz: The ``[F]`` ascending frequencies at which to tabulate the states. With ``None``,
            their values at 2.4 GHz hold at every frequency.
        resistance_ohm: The non-negative loss resistance ``R``.

    Returns:
        A :class:`Tabulated` surface with ``count`` states.
    """
    checks.integer("count", count, 2, MAX_STATES)
    checks.number("resistance_ohm", resistance_ohm, 0)

    def coefficient(farad: np.ndarray, hertz: Any) -> np.ndarray:
        s = 2j * np.pi * np.asarray(hertz, float)
        impedance = 1 / (1 / (s * _BOTTOM_HENRY) + 1 / (s * _TOP_HENRY + 1 / (s * farad) + resistance_ohm))
        return (impedance - _FREE_SPACE_OHM) / (impedance + _FREE_SPACE_OHM)

    fine = np.linspace(*_FARAD_RANGE, 20_001)
    turned = np.abs(np.diff(np.unwrap(np.angle(coefficient(fine, _DESIGN_HZ))), prepend=np.nan))
    turned = np.nancumsum(turned)
    farad = np.interp(np.linspace(0, turned[-1], count), turned, fine)
    if frequencies_hz is None:
        return Tabulated(coefficient(farad, _DESIGN_HZ))
    return Tabulated(coefficient(farad[:, None], frequencies_hz), frequencies_hz)
