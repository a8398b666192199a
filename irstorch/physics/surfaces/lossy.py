"""The surface of Abeywickrama, Zhang, Wu and Yuen (IEEE TCOM 2020), whose amplitude depends on its phase."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...numerics import checks, cis, linalg
from ..system import System
from .base import Surface, on_grid


@dataclass(frozen=True)
class Lossy(Surface):
    """Models a practical IRS whose reflection amplitude depends on the phase shift.

        abs(c) = floor + (1 - floor) * ((sin(angle(c) - shift) + 1) / 2) ** steepness

    ``Design.irs`` holds the ``[B, M]`` coefficients ``c``. An element's setting is its phase, which
    ``System.irs_bits`` quantises.

    Reference: Abeywickrama, Zhang, Wu and Yuen, IEEE TCOM 2020.

    Attributes:
        floor: The minimum amplitude, from 0 to 1. An element has it at the phase ``shift - pi / 2``.
        steepness: The non-negative exponent. A larger value widens the dip in the amplitude.
        shift: The phase offset of the amplitude curve in radians, from ``-2 pi`` to ``2 pi``.
    """

    floor: float = 0.2
    steepness: float = 1.6
    shift: float = 0.43 * math.pi

    def __post_init__(self) -> None:
        checks.number("floor", self.floor, 0, 1)
        checks.number("steepness", self.steepness, 0)
        checks.number("shift", self.shift, -2 * math.pi, 2 * math.pi)

    def response(self, settings: Tensor, system: System) -> Tensor:
        # The small constant keeps the gradient finite at the bottom of the dip, for a steepness below one.
        level = ((settings - self.shift) / 2 + math.pi / 4).sin().square() + 1e-20
        return (self.floor + (1 - self.floor) * level**self.steepness) * cis(settings)

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        """Return the ``[B, M]`` phases in radians, as when an ideal design is applied to this surface.

        Args:
            coefficients: ``[B, M]`` complex coefficients, whose amplitudes are ignored.
            system: Not used.
        """
        return linalg.angle(coefficients)

    def rounded(self, settings: Tensor, system: System) -> Tensor:
        return settings if system.irs_bits is None else on_grid(settings, system.irs_bits)
