"""The rate of the weakest user."""

from dataclasses import dataclass

from torch import Tensor

from ..system import System
from .base import RateObjective


@dataclass(frozen=True)
class MaxMin(RateObjective):
    """``min(rates)``. The users' weights do not count."""

    unit = "bit/s/Hz"
    saves_power, equal_rates = False, True

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        return rates.amin(1)
