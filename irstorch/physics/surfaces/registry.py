"""The built-in surfaces, by the names that configs and design files give them."""

from .base import Surface
from .lossy import Lossy
from .tabulated import Tabulated

SURFACES: dict[str, type[Surface]] = {"lossy": Lossy, "tabulated": Tabulated}
