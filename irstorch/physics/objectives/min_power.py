"""The least power that gives every user a rate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import checks
from ..power import budget_watts
from ..system import System
from .base import RateObjective

# A rate this share below the target still meets it.
_TOLERANCE = 1e-3
# Between the worst success and the best outage, so that no rounding of the budget blurs the two.
_OUTAGE_DB = 1.0


@dataclass(frozen=True)
class MinPower(RateObjective):
    """Minus the radiated power in dBm, an active surface's included, if every user has at least ``rate``.

    Any other channel is an outage. Its value lies below that of the whole budget, and falls by 10 for each
    factor of ten that the weakest user lacks, which leads an optimiser toward the target.

    Attributes:
        rate: In bit/s/Hz.
    """

    rate: float
    unit = "dBm"
    equal_rates = True

    def __post_init__(self) -> None:
        checks.positive("rate", self.rate)

    @property
    def target_rate(self) -> float:
        return self.rate

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        share = rates.amin(1) / self.rate
        outage = 10 * (share + 1e-12).log10() - _budget_dbm(system, rates) - _OUTAGE_DB
        return torch.where(share >= 1 - _TOLERANCE, -_dbm(watts), outage)

    def reported(self, values: Tensor, system: System) -> Tensor:
        """The power in dBm, and NaN for an outage."""
        return (-values).where(-values < _budget_dbm(system, values) + _OUTAGE_DB / 2, torch.nan)


def _dbm(watts: Tensor) -> Tensor:
    return 10 * (watts + 1e-33).log10() + 30


def _budget_dbm(system: System, like: Tensor) -> Tensor:
    return _dbm(torch.as_tensor(budget_watts(system), dtype=like.dtype, device=like.device))
