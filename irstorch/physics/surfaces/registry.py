"""The built-in surfaces, by the names that configs and design files give them."""

from .active import Active
from .base import Surface
from .beyond_diagonal import BeyondDiagonal
from .lossy import Lossy
from .star import STAR
from .tabulated import Tabulated

SURFACES: dict[str, type[Surface]] = {
    "lossy": Lossy,
    "tabulated": Tabulated,
    "beyond_diagonal": BeyondDiagonal,
    "active": Active,
    "star": STAR,
}
