"""The rate of the weakest user."""

from dataclasses import dataclass

from torch import Tensor

from ..system import System
from .base import RateObjective


@dataclass(frozen=True)
class MaxMin(RateObjective):
    """Maximises the smallest user rate, ``min(rates)`` in bit/s/Hz (max-min fairness).

    The users' weights are ignored.
    """

    unit = "bit/s/Hz"
    saves_power, equal_rates = False, True

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        return rates.amin(1)
