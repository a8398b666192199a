"""What the elements of an IRS can do, for ``System(surface=)``."""

from .io.state_files import load_states
from .physics.surfaces.base import Surface
from .physics.surfaces.lossy import Lossy
from .physics.surfaces.tabulated import Tabulated
from .physics.surfaces.varactor import varactor

__all__ = ["Lossy", "Surface", "Tabulated", "load_states", "varactor"]
