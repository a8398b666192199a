"""The built-in objectives."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...numerics import checks
from ..feasibility import budget_watts
from ..rate import user_rates
from ..system import System
from .base import RateObjective
from .constraints import AtLeast, Constraint


@dataclass(frozen=True)
class SumRate(RateObjective):
    """Maximises the weighted sum rate, ``sum(weights * rates)`` in bit/s/Hz.

    For a single user it is the spectral efficiency.
    """

    unit = "bit/s/Hz"
    saves_power, _alpha = False, 0

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        return (weights * rates).sum(1)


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


@dataclass(frozen=True)
class MaxMin(RateObjective):
    """Maximises the smallest user rate, ``min(rates)`` in bit/s/Hz (max-min fairness).

    The users' weights are ignored.
    """

    unit = "bit/s/Hz"
    saves_power, equal_rates = False, True

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        return rates.amin(1)


@dataclass(frozen=True)
class EnergyEfficiency(RateObjective):
    """Maximises the energy efficiency, in bit/J.

        bandwidth_hz * sum(weights * rates) / consumed watts

        consumed watts = radiated watts / amplifier + circuit_w + M * element_w
                         + RF chains * chain_w + phase shifters * shifter_w

    The chains and the phase shifters are those of the transmitter and of every user, as their analog
    architectures count them. The output of an active surface counts as radiated power. A design may use less
    than the power budget.

    Attributes:
        amplifier: The efficiency of the power amplifiers, above 0 and at most 1.
        circuit_w: The circuit power of the transmitter and the receivers together, in watts.
        element_w: The power consumption of each IRS element, in watts.
        chain_w: That of each RF chain. It, ``circuit_w`` and ``element_w`` cannot all be zero.
        shifter_w: That of each analog phase shifter.
    """

    amplifier: float
    circuit_w: float
    element_w: float
    chain_w: float = 0.0
    shifter_w: float = 0.0
    unit = "bit/J"

    def __post_init__(self) -> None:
        checks.positive("amplifier", checks.number("amplifier", self.amplifier, 0, 1))
        checks.number("shifter_w", self.shifter_w, 0)
        if not sum(
            checks.number(name, getattr(self, name), 0) for name in ("circuit_w", "element_w", "chain_w")
        ):
            raise ValueError(
                "with circuit_w, element_w and chain_w all zero, it is most efficient to send nothing"
            )

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        consumed = watts / self.amplifier + self.circuit_w + system.irs_elements * self.element_w
        for end, count in ((system.tx_end, 1), (system.rx_end, rates.shape[1])):
            shifters = end.analog.phase_shifters(end.antennas, end.chains)
            consumed = consumed + count * (end.chains * self.chain_w + shifters * self.shifter_w)
        return system.bandwidth_hz * (weights * rates).sum(1) / consumed


# Between the worst success and the best outage, so that no rounding of the budget blurs the two.
_OUTAGE_DB = 1.0


@dataclass(frozen=True)
class MinPower(RateObjective):
    """Minimises the radiated power, including that of an active surface, under rate or other constraints.

    Its value is minus the power in dBm, so that larger is better. ``MinPower(rate)`` is ``MinPower()`` under
    the constraint ``AtLeast(user_rates, rate)``. A channel on which a design misses that rate by more than
    0.1% is in outage. Its value then lies below that of the whole budget, and falls by 10 for each factor of
    ten that the weakest user lacks, which leads an optimiser towards the target.

    Attributes:
        rate: The positive target rate of every user, in bit/s/Hz. With ``None``, the problem needs
            ``constraints``.
    """

    rate: float | None = None
    unit = "dBm"

    def __post_init__(self) -> None:
        if self.rate is not None:
            checks.positive("rate", self.rate)

    @property
    def equal_rates(self) -> bool:  # type: ignore[override]
        return self.rate is not None

    @property
    def target_rate(self) -> float | None:
        return self.rate

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        if self.rate is None:
            return -_dbm(watts)
        outage = 10 * (rates.amin(1) / self.rate + 1e-12).log10() - _budget_dbm(system, rates) - _OUTAGE_DB
        least_rate = AtLeast(user_rates, self.rate)
        return torch.where(least_rate.is_met(least_rate.slack(rates)), -_dbm(watts), outage)

    def reported(self, values: Tensor, system: System) -> Tensor:
        """Return the ``[B]`` radiated power in dBm, with NaN for an outage.

        Args:
            values: ``[B]`` values of this objective.
            system: The system, which gives the power budget.
        """
        return (-values).where(-values < _budget_dbm(system, values) + _OUTAGE_DB / 2, torch.nan)


def in_standard_form(
    objective: Any, constraints: tuple[Constraint, ...]
) -> tuple[Any, tuple[Constraint, ...]]:
    """Return the same problem, with a lone common rate inside ``MinPower``, and any other beside it.

    The optimisers meet that one exactly, by power control.
    """
    if type(objective) is not MinPower:
        return objective, constraints
    if objective.rate is not None:
        constraints = (AtLeast(user_rates, objective.rate), *constraints)
    if not constraints:
        raise ValueError("objective.rate must be set, or constraints: the least power is otherwise zero")
    first = constraints[0]
    alone = all(own == AtLeast(user_rates, first.bound) for own in constraints)
    if alone and not isinstance(first.bound, tuple) and first.bound > 0:
        return MinPower(first.bound), ()
    return MinPower(), constraints


def _dbm(watts: Tensor) -> Tensor:
    return 10 * (watts + 1e-33).log10() + 30


def _budget_dbm(system: System, like: Tensor) -> Tensor:
    return _dbm(torch.as_tensor(budget_watts(system), dtype=like.dtype, device=like.device))
