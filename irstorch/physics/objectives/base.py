"""The interface of an objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import overrides, traced
from ..bound.binding import GroupLike
from ..design import AnyDesign
from ..feasibility import radiated_watts
from ..propagation.channel import tensors_of
from ..rate import spectral_efficiency, user_rates
from ..system import System

# Called as objective(design, channel, system), it returns [B] values, of which more is better.
Objective = Callable[[Any, Any, System], Tensor]


class RateObjective:
    """Defines the base class of objectives that depend only on the users' rates and the radiated power.

    Subclass it and define :meth:`of_rates`. Any callable can be an objective, but the optimisers are several
    times faster on these. An instance is called as ``objective(design, channel, system)``, and returns
    ``[B]`` values.

    Attributes:
        unit: The unit shown in tables and figures.
        saves_power: Whether the optimum may use less than the power budget.
        equal_rates: Whether only the weakest user counts. Power control then gives all users the same rate.
        target_rate: With ``equal_rates``, the rate in bit/s/Hz above which nothing is gained, or ``None``.
            The optimisers meet it exactly.
    """

    unit = ""
    saves_power = True
    equal_rates = False
    _alpha: int | None = None  # see Requirements

    @property
    def target_rate(self) -> float | None:
        return None

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        """Compute the objective, which must not decrease when a rate increases.

        Args:
            rates: ``[B, U]`` user rates in bit/s/Hz. A single user has ``U = 1``.
            weights: ``[B, U]`` user weights.
            watts: ``[B]`` radiated power in watts, including that of an active surface.
            system: The hardware and the link budget.

        Returns:
            ``[B]`` values, where larger is better.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define of_rates(self, rates, weights, watts, system)"
        )

    def reported(self, values: Tensor, system: System) -> Tensor:
        """Return the ``[B]`` values to show in tables and figures, in ``unit``. A NaN marks an outage.

        Args:
            values: ``[B]`` values of the objective. By default they are shown unchanged.
            system: The hardware and the link budget.
        """
        return values

    def __call__(self, design: AnyDesign, channel: Any, system: System) -> Tensor:
        rates = rates_of(design, channel, system)
        weights = (
            channel.weights.to(rates.dtype) if isinstance(channel, GroupLike) else torch.ones_like(rates)
        )
        return self.of_rates(rates, weights, radiated_watts(design, channel, system).to(rates.dtype), system)


def rates_of(design: Any, channel: Any, system: System) -> Tensor:
    """Return the ``[B, U]`` rates, with a single user as a group of one."""
    if isinstance(channel, GroupLike):
        return user_rates(design, channel, system)
    return spectral_efficiency(design, channel, system)[:, None]


class Requirements(NamedTuple):
    """What an objective needs of an optimiser. The defaults are those of an arbitrary function.

    Attributes:
        by_rates: It depends on the design only through the rates and the radiated power.
        saves_power, equal_rates, target_rate: As in :class:`RateObjective`.
        alpha: It is the alpha-fair utility (Mo and Walrand) with this alpha, whose gradient has a closed
            form: 0 is the weighted sum rate, and 1 proportional fairness.
        stateless: It holds nothing for each channel of the batch, which may so be split or repeated.
    """

    by_rates: bool = False
    saves_power: bool = True
    equal_rates: bool = False
    target_rate: float | None = None
    alpha: int | None = None
    stateless: bool = False


def requirements_of(objective: Any) -> Requirements:
    """Return what an objective declares. A subclass with its own ``__call__`` is an arbitrary function."""
    if not isinstance(objective, RateObjective) or overrides(objective, RateObjective, "__call__"):
        return Requirements()
    target = objective.target_rate if objective.equal_rates else None
    declarer: Any = next(kind for kind in type(objective).__mro__ if "_alpha" in vars(kind))
    unchanged = not overrides(objective, declarer, "of_rates") and "of_rates" not in vars(objective)
    alpha = objective._alpha if unchanged and not (objective.saves_power or objective.equal_rates) else None
    return Requirements(True, objective.saves_power, objective.equal_rates, target, alpha, stateless=True)


def has_target(objective: Any) -> bool:
    return getattr(objective, "target_rate", None) is not None


def name_of(objective: Any) -> str:
    return getattr(objective, "__name__", type(objective).__name__)


def label_of(objective: Objective) -> str:
    """Its name, with its ``unit`` if it has one."""
    unit = getattr(objective, "unit", "")
    return name_of(objective) + f" ({unit})" * bool(unit)


def checked_values(function: Any, values: Any, design: tuple[Tensor, ...], kind: str = "objective") -> Tensor:
    """What an objective or a metric gave for a design, or for its rates. Values are read only on a CPU."""
    name, samples, axes = name_of(function), len(design[0]), 1 + (kind == "metric")
    fits = isinstance(values, Tensor) and values.shape[:1] == (samples,) and values.ndim <= axes
    if not fits or not values.is_floating_point():
        got = f"{values.dtype} {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"the {kind} {name} must return one real value a sample, [{samples}]; got {got}")
    if values.is_cpu and not traced() and values.isnan().any():
        bad = values.isnan().reshape(samples, -1).any(1)
        for part in tensors_of(design):  # a NaN that it was given is not its fault
            bad = bad & part.isfinite().reshape(samples, -1).all(1)
        if bad.any():
            raise ValueError(f"the {kind} {name} gives a NaN, first for sample {int(bad.int().argmax())}")
    return values
