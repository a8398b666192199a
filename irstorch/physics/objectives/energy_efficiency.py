"""The bits that a joule carries."""

from dataclasses import dataclass

from torch import Tensor

from ...numerics import checks
from ..system import System
from .base import RateObjective


@dataclass(frozen=True)
class EnergyEfficiency(RateObjective):
    """``bandwidth * sum(weights * rates) / (radiated watts / amplifier + circuit_w + M * element_w)``.

    What an active surface sends counts as radiated. A design may use less than the budget.

    Attributes:
        amplifier: The efficiency of the power amplifiers, up to 1.
        circuit_w, element_w: What the two ends take together, and each element of the surface.
    """

    amplifier: float
    circuit_w: float
    element_w: float
    unit = "bit/J"

    def __post_init__(self) -> None:
        checks.positive("amplifier", checks.number("amplifier", self.amplifier, 0, 1))
        if checks.number("circuit_w", self.circuit_w, 0) + checks.number("element_w", self.element_w, 0) == 0:
            raise ValueError("with circuit_w and element_w both zero, it is most efficient to send nothing")

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        consumed = watts / self.amplifier + self.circuit_w + system.irs_elements * self.element_w
        return system.bandwidth_hz * (weights * rates).sum(1) / consumed
