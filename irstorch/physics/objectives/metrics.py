"""Metrics: any quantity of a design, for a constraint or for a column of the results."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...numerics import checks, linalg
from ..arrays import array_response
from ..binding import Bound, unbound
from ..design import AnyDesign
from ..power import radiated_watts
from ..rate import spectral_efficiency, user_rates
from ..system import WATT_DBM, System, amplitudes, frequency_ratios
from .base import checked_values, rates_of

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
