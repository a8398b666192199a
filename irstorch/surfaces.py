"""Hardware models of the IRS (reconfigurable intelligent surface, RIS), for ``System(surface=)``.

``System(surface=None)`` is the ideal IRS, whose elements reflect with any phase and without loss. Every model
that takes CSI runs on every surface. ``Converged`` and ``GeneralRefiner`` optimise for it, and the others
project their design for the ideal IRS onto it. Pilots and pattern files need one passive coefficient per
element, so they refuse :class:`BeyondDiagonal`, :class:`Active` and :class:`STAR`.
"""

from .io import load_states
from .physics import (
    STAR,
    Active,
    Amplifiers,
    BeyondDiagonal,
    Lossy,
    SpecialCase,
    Surface,
    Tabulated,
    varactor,
)

__all__ = [
    "STAR",
    "Active",
    "Amplifiers",
    "BeyondDiagonal",
    "Lossy",
    "SpecialCase",
    "Surface",
    "Tabulated",
    "load_states",
    "varactor",
]
