"""The weighted sum of the users' rates."""

from dataclasses import dataclass

from torch import Tensor

from ..system import System
from .base import RateObjective


@dataclass(frozen=True)
class SumRate(RateObjective):
    """Maximises the weighted sum rate, ``sum(weights * rates)`` in bit/s/Hz.

    For a single user it is the spectral efficiency.
    """

    unit = "bit/s/Hz"
    saves_power, _alpha = False, 0

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        return (weights * rates).sum(1)
