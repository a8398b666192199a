"""What the elements of an IRS can do, for ``System(surface=)``."""

from .io.state_files import load_states
from .physics.surfaces.active import Active
from .physics.surfaces.base import Amplifiers, SpecialCase, Surface
from .physics.surfaces.beyond_diagonal import BeyondDiagonal
from .physics.surfaces.lossy import Lossy
from .physics.surfaces.star import STAR
from .physics.surfaces.tabulated import Tabulated
from .physics.surfaces.varactor import varactor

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
