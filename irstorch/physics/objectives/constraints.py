"""Metrics, which are any quantity of a design, and the constraints that bound them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...numerics import checks, linalg
from ..bound.binding import Bound, unbound
from ..design import AnyDesign
from ..feasibility import radiated_watts
from ..propagation.paths import array_response
from ..rate import spectral_efficiency, user_rates
from ..system import WATT_DBM, System, amplitudes, frequency_ratios
from .base import Requirements, checked_values, name_of, rates_of, requirements_of
from .bit_errors import BitErrorRate

# Called as metric(design, channel, system), it returns [B] or [B, n] values.
Metric = Callable[[Any, Any, System], Tensor]
# The metrics that follow from the [B, U] rates, the users' weights and the [B] radiated watts.
_OF_RATES: dict[Any, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    user_rates: lambda rates, weights, watts: rates,
    spectral_efficiency: lambda rates, weights, watts: (weights * rates).sum(1),
    radiated_watts: lambda rates, weights, watts: watts,
}


@dataclass(frozen=True)
class BeampatternGain:
    """Measures the transmit beampattern gain towards a target, as a metric for sensing.

        gain = sum over k of norm(a^T F_RF F_BB[k])**2 / P

    Here ``a`` is the TX's :func:`irstorch.array_response`, which under squint follows the subcarrier. The
    gain is linear, relative to an isotropic antenna that sends the whole power budget ``P``, and at most
    ``Nt``. An instance is called as ``metric(design, channel, system)``, and returns ``[B]`` gains.

    The angles give the direction from the TX to the target, in the TX array's own frame as in
    :class:`irstorch.Geometry`. A path in that direction has ``aod_az = -azimuth`` and
    ``aod_zen = pi - zenith``, because a channel conjugates the departure response.

    Attributes:
        azimuth_deg: The target's azimuth from broadside (+x) towards +y, from -360 to 360.
        zenith_deg: The target's angle from the vertical axis (+z), from 0 to 180.
    """

    azimuth_deg: float
    zenith_deg: float = 90.0
    unit = "linear"

    def __post_init__(self) -> None:
        checks.number("azimuth_deg", self.azimuth_deg, -360, 360)
        checks.number("zenith_deg", self.zenith_deg, 0, 180)

    def __call__(self, design: AnyDesign, channel: Any, system: System) -> Tensor:
        analog = design.analog_precoder
        angles = linalg.vector((math.radians(self.azimuth_deg), math.radians(self.zenith_deg)), analog.real)
        spacings = [system.spacing * ratio for ratio in frequency_ratios(system)]
        target = torch.stack([array_response(system.tx, angles[:1], angles[1:], x) for x in spacings])
        fields = target @ analog[:, None] @ design.baseband_precoder.to(analog.dtype)
        return linalg.energy(fields.flatten(1)) / amplitudes(system.power_dbm, WATT_DBM, 1, analog).square()


METRICS: dict[str, Any] = {
    "beampattern_gain": BeampatternGain,
    "bit_error_rate": BitErrorRate,
    "rate": spectral_efficiency,
    "user_rates": user_rates,
    "radiated_watts": radiated_watts,
}


def of_rates(metric: Metric) -> Callable[[Tensor, Tensor, Tensor], Tensor] | None:
    """Return the metric as a function of the rates, the weights and the power, if it is known to be one."""
    return next((function for known, function in _OF_RATES.items() if metric is known), None)


def measured(metric: Metric, design: AnyDesign, channel: Any, system: System) -> Tensor:
    """Return ``metric(design, channel, system)``, checked. A user's function never gets a bound channel."""
    if metric is user_rates:  # which then serves a single user too
        return rates_of(design, channel, system)
    is_unknown = isinstance(channel, Bound) and of_rates(metric) is None
    given = unbound(channel, as_given=True) if is_unknown else channel
    return checked_values(metric, metric(design, given, system), design, "metric")


BOUND_TOLERANCE = 1e-3  # a metric that misses its bound by this share still meets it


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

    def is_met(self, slack: Tensor, tolerance: float = BOUND_TOLERANCE) -> Tensor:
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
    built_in = all(
        of_rates(x.metric) or type(x.metric) in (BeampatternGain, BitErrorRate) for x in constraints
    )
    return Requirements(by_rates, saves_power, stateless=own.stateless and built_in)


def slacks_of(
    constraints: Sequence[Constraint], design: AnyDesign, channel: Any, system: System
) -> list[Tensor]:
    """Return the ``[B, n]`` slacks of each constraint."""
    return [own.slack(measured(own.metric, design, channel, system)) for own in constraints]


def shortfall(slack: Tensor) -> Tensor:
    """Return the ``[B]`` sum of the violations, on a scale that is linear near zero, then logarithmic."""
    return (-slack).clamp_min(0).log1p().sum(1)
