"""Energy efficiency, in bits per joule."""

from dataclasses import dataclass

from torch import Tensor

from ...numerics import checks
from ..system import System
from .base import RateObjective


@dataclass(frozen=True)
class EnergyEfficiency(RateObjective):
    """Maximises the energy efficiency, in bit/J.

        bandwidth_hz * sum(weights * rates) / (radiated watts / amplifier + circuit_w + M * element_w)

    The output of an active surface counts as radiated power. A design may use less than the power budget.

    Attributes:
        amplifier: The efficiency of the power amplifiers, above 0 and at most 1.
        circuit_w: The circuit power of the transmitter and the receivers together, in watts.
        element_w: The power consumption of each IRS element, in watts. It and ``circuit_w`` cannot both be
            zero.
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
