"""Constraints that bound a metric of a design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ...numerics import checks, linalg
from ..design import AnyDesign
from ..system import System
from .base import Requirements, name_of, requirements_of
from .metrics import BeampatternGain, Metric, measured, of_rates

TOLERANCE = 1e-3  # a metric that misses its bound by this share still meets it


@dataclass(frozen=True)
class Constraint:
    """Holds the fields and checks of :class:`AtLeast` and :class:`AtMost`."""

    metric: Metric
    bound: float | tuple[float, ...]
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        if isinstance(self.metric, type) or not callable(self.metric):
            raise ValueError(f"metric must be a function of (design, channel, system), got {self.metric!r}")
        given: Any = self.bound.tolist() if hasattr(self.bound, "tolist") else self.bound
        several = isinstance(given, list | tuple) and given
        vars(self)["bound"] = (
            tuple(checks.number("bound", x) for x in given) if several else checks.number("bound", given)
        )

    def slack(self, values: Tensor) -> Tensor:
        """Return the ``[B, n]`` margin, as a fraction of any bound but zero. A miss is negative.

        Args:
            values: ``[B]`` or ``[B, n]`` values of the metric.
        """
        values, bounds = values.reshape(len(values), values.shape[1:].numel()), self._bounds
        if len(bounds) not in (1, values.shape[1]):
            raise ValueError(f"{self} has {len(bounds)} bounds, and its metric {values.shape[1]} values")
        scales = tuple(self.sign / (abs(bound) or 1) for bound in bounds)
        return (values - linalg.vector(bounds, values)) * linalg.vector(scales, values)

    def is_met(self, slack: Tensor, tolerance: float = TOLERANCE) -> Tensor:
        """Return ``[B]``, true where the constraint holds.

        Args:
            slack: ``[B, n]``, from :meth:`slack`.
            tolerance: The fraction of the bound by which it may be missed.
        """
        return (slack >= linalg.vector(tuple(-tolerance * bool(x) for x in self._bounds), slack)).all(1)

    @property
    def _bounds(self) -> tuple[float, ...]:
        return self.bound if isinstance(self.bound, tuple) else (self.bound,)

    def __str__(self) -> str:
        bounds = ", ".join(f"{bound:g}" for bound in self._bounds)
        return f"{name_of(self.metric)} {'>=' if self.sign > 0 else '<='} {bounds}"


class AtLeast(Constraint):
    """Requires ``metric(design, channel, system) >= bound``, within 0.1% of the bound.

    For example, ``AtLeast(user_rates, 1)`` is a quality-of-service (QoS) constraint of 1 bit/s/Hz per user.

    Args:
        metric: A function that returns ``[B]`` values, or ``[B, n]`` values that must all meet the bound.
        bound: One number, or ``n`` numbers, in the metric's unit. A bound of zero has no tolerance.
    """

    sign = 1


class AtMost(Constraint):
    """Requires ``metric(design, channel, system) <= bound``, within 0.1% of the bound.

    Args:
        metric: A function that returns ``[B]`` values, or ``[B, n]`` values that must all meet the bound.
        bound: One number, or ``n`` numbers, in the metric's unit. A bound of zero has no tolerance.
    """

    sign = -1


def checked_constraints(given: Any) -> tuple[Constraint, ...]:
    if not isinstance(given, Sequence | None) or not all(
        isinstance(x, AtLeast | AtMost) for x in given or ()
    ):
        raise ValueError(f"constraints must be a list of objectives.AtLeast and AtMost, got {given!r}")
    return tuple(given or ())


def requirements_under(objective: Any, constraints: Sequence[Constraint]) -> Requirements:
    """Return what an objective needs of an optimiser, under these constraints."""
    own = requirements_of(objective)
    if not constraints:
        return own
    by_rates = own.by_rates and all(of_rates(x.metric) for x in constraints)
    saves_power = own.saves_power or not by_rates or any(x.sign < 0 for x in constraints)
    built_in = all(of_rates(x.metric) or type(x.metric) is BeampatternGain for x in constraints)
    return Requirements(by_rates, saves_power, stateless=own.stateless and built_in)


def slacks_of(
    constraints: Sequence[Constraint], design: AnyDesign, channel: Any, system: System
) -> list[Tensor]:
    """Return the ``[B, n]`` slacks of each constraint."""
    return [own.slack(measured(own.metric, design, channel, system)) for own in constraints]


def shortfall(slack: Tensor) -> Tensor:
    """Return the ``[B]`` sum of the violations, on a scale that is linear near zero, then logarithmic."""
    return (-slack).clamp_min(0).log1p().sum(1)
