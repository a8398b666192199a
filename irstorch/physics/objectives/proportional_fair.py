"""The weighted sum of the logarithms of the users' rates."""

from dataclasses import dataclass

from torch import Tensor

from ..system import System
from .base import RateObjective

# Added to each rate under the logarithm, in bit/s/Hz, so that a user with no path leaves it finite.
FAIRNESS_FLOOR = 1e-3


@dataclass(frozen=True)
class ProportionalFair(RateObjective):
    """Maximises the proportional-fairness utility, ``sum(weights * log(rates + 0.001))``.

    The rates are in bit/s/Hz, and the logarithm is natural. The offset keeps the value finite at a zero rate.
    """

    saves_power, _alpha = False, 1

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        return fair_utility(rates, weights)


def fair_utility(rates: Tensor, weights: Tensor) -> Tensor:
    return (weights * (rates + FAIRNESS_FLOOR).log()).sum(1)
