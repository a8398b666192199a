"""Objectives by name, and the loss built on one."""

from copy import copy
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from ..binding import Bound, ChannelLike, GroupLike, unbound
from ..design import AnyDesign
from ..rate import spectral_efficiency
from ..system import System
from ..tracks import Tracks, flat_design, flattened
from .base import Objective, checked_values, name_of, requirements_of
from .energy_efficiency import EnergyEfficiency
from .max_min import MaxMin
from .min_power import MinPower
from .proportional_fair import ProportionalFair
from .sum_rate import SumRate

OBJECTIVES: dict[str, Any] = {
    "sum_rate": SumRate,
    "proportional_fair": ProportionalFair,
    "max_min": MaxMin,
    "energy_efficiency": EnergyEfficiency,
    "min_power": MinPower,
}
_SETTINGS = {name: [field.name for field in fields(kind)] for name, kind in OBJECTIVES.items()}


def objective_of(objective: str | Objective) -> Objective:
    """The callable that an ``objective=`` argument stands for."""
    if isinstance(objective, str) and objective in OBJECTIVES:
        if needed := _SETTINGS[objective]:
            name = OBJECTIVES[objective].__name__
            raise ValueError(
                f"{objective} has settings, so pass irstorch.objectives.{name}({', '.join(needed)})"
            )
        return OBJECTIVES[objective]()
    if isinstance(objective, type) or not callable(objective):
        raise ValueError(
            f"objective must be sum_rate, proportional_fair, max_min, an instance from "
            f"irstorch.objectives, or a function of (design, channel, system); got {objective!r}"
        )
    return objective


def record_of(objective: str | Objective) -> Any:
    """Plain values that name an objective: a built-in one with its fields, a user's by its class."""
    if isinstance(objective, str | _Missing):
        return objective if isinstance(objective, str) else {"class": objective.name}
    name = next((name for name, kind in OBJECTIVES.items() if type(objective) is kind), None)
    return {"class": name_of(objective)} if name is None else {"name": name, **vars(objective)}


def from_record(record: Any) -> str | Objective:
    """The inverse of :func:`record_of`, which imports nothing."""
    if not isinstance(record, dict):
        return record
    own = dict(record)
    return _Missing(str(record["class"])) if "class" in record else OBJECTIVES[own.pop("name")](**own)


@dataclass(frozen=True)
class _Missing:
    """Stands for the user's objective that a checkpoint was trained on."""

    name: str

    def __call__(self, *_: Any) -> Tensor:
        raise ValueError(
            f"this model was trained for the objective {self.name}, which irstorch does not import by "
            "itself: set model.objective, or pass objective= on the command line"
        )


def values_of(
    objective: Objective, design: AnyDesign, channel: ChannelLike | GroupLike, system: System
) -> Tensor:
    """``objective(design, channel, system)``, checked. A user's function never gets a bound channel."""
    requirements = requirements_of(objective)
    if requirements.alpha == 0:
        return spectral_efficiency(design, channel, system)
    if isinstance(channel, Bound) and not requirements.by_rates:
        channel = unbound(channel)
    return checked_values(objective, objective(design, channel, system), design)


def reported_values(
    objective: Objective, design: AnyDesign, channel: ChannelLike | GroupLike, system: System
) -> Tensor:
    """:func:`values_of`, as tables and figures show them. A NaN marks an outage."""
    values = values_of(objective, design, channel, system)
    return objective.reported(values, system) if hasattr(objective, "reported") else values


class HasObjective(nn.Module):
    """A module whose ``objective`` is checked when it is set, and is never a part of its weights."""

    objective: Any = "sum_rate"

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "objective":
            return super().__setattr__(name, value)
        objective_of(value)
        vars(self)[name] = value


def for_objective(model: nn.Module, objective: Objective) -> nn.Module:
    """``model`` with another objective, sharing its weights."""
    other: Any = copy(model)
    other.objective = objective
    return other


class SpectralEfficiencyLoss(HasObjective):
    """Minus the mean of :func:`irstorch.spectral_efficiency`, or of another objective.

    Args:
        objective: ``"sum_rate"``, for groups ``"proportional_fair"``, one of ``irstorch.objectives``, or any
            ``objective(design, channel, system)`` that returns ``[B]`` values, of which more is better.
    """

    def __init__(self, objective: str | Objective = "sum_rate") -> None:
        super().__init__()
        self.objective = objective

    def forward(self, design: AnyDesign, channel: ChannelLike | GroupLike | Tracks, system: System) -> Tensor:
        if isinstance(channel, Tracks):
            return self.forward(flat_design(design, channel), *flattened(channel, system))
        if self.objective == "proportional_fair" and not isinstance(channel, GroupLike):
            raise ValueError("proportional fairness needs groups of users: group_users, or data.users=N")
        objective = objective_of(self.objective)
        values = values_of(objective, design, channel, system)
        if (
            torch.is_grad_enabled()
            and not values.requires_grad
            and any(part.requires_grad for part in design)
        ):
            raise ValueError(f"the objective {name_of(objective)} has no gradient in the design")
        return -values.mean()
