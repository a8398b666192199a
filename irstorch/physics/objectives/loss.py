"""Objectives by name, and the loss built on one."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from ..bound.binding import Bound, ChannelLike, GroupLike, unbound
from ..design import AnyDesign
from ..propagation.tracks import Tracks, flat_design, flattened
from ..rate import spectral_efficiency
from ..system import System
from .base import Objective, checked_values, name_of, requirements_of
from .built_in import EnergyEfficiency, MaxMin, MinPower, ProportionalFair, SumRate, in_standard_form
from .constraints import METRICS, AtLeast, AtMost, Constraint, checked_constraints, shortfall, slacks_of

OBJECTIVES: dict[str, Any] = {
    "sum_rate": SumRate,
    "proportional_fair": ProportionalFair,
    "max_min": MaxMin,
    "energy_efficiency": EnergyEfficiency,
    "min_power": MinPower,
}
# The penalty weight, relative to the objective. The penalty is exact while 1% of a bound costs under 10%.
_PENALTY = 10.0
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


def record_of(objective: str | Objective | Constraint) -> Any:
    """Plain values that name an objective or a constraint: a built-in one with its fields, else its class."""
    if isinstance(objective, Constraint):
        return {"metric": record_of(objective.metric), "bound": objective.bound, "sign": objective.sign}
    if isinstance(objective, str | _Missing):
        return objective if isinstance(objective, str) else {"class": objective.name}
    kinds = (OBJECTIVES | METRICS).items()
    name = next((name for name, kind in kinds if type(objective) is kind or objective is kind), None)
    return {"class": name_of(objective)} if name is None else {"name": name, **vars(objective)}


def from_record(record: Any) -> Any:
    """The inverse of :func:`record_of`, which imports nothing."""
    if not isinstance(record, dict):
        return record
    if "metric" in record:
        return (AtLeast if record["sign"] > 0 else AtMost)(from_record(record["metric"]), record["bound"])
    if "class" in record:
        return _Missing(str(record["class"]))
    own = dict(record)
    kind = (OBJECTIVES | METRICS)[own.pop("name")]
    return kind(**own) if isinstance(kind, type) else kind


@dataclass(frozen=True)
class _Missing:
    """Stands for the user's objective or metric that a checkpoint was trained on."""

    name: str

    def __call__(self, *_: Any) -> Tensor:
        raise ValueError(
            f"this model was trained for the objective {self.name}, which irstorch does not import by "
            "itself: set model.objective or model.constraints, or pass them on the command line"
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


class HasConstraints(HasObjective):
    """A module that also has ``constraints``, which are checked when they are set."""

    constraints: Any = ()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, checked_constraints(value) if name == "constraints" else value)

    def stated_problem(self) -> tuple[Objective, tuple[Constraint, ...]]:
        """Return the objective as a callable, and the constraints that it does not itself include."""
        return in_standard_form(objective_of(self.objective), self.constraints)


def constraints_of(model: nn.Module) -> tuple[Constraint, ...]:
    return model.constraints if isinstance(model, HasConstraints) else ()


class SpectralEfficiencyLoss(HasConstraints):
    """Computes the training loss, the negative mean of the spectral efficiency or of another objective.

    Args:
        objective: ``"sum_rate"`` for :func:`irstorch.spectral_efficiency`, ``"proportional_fair"``
            (multi-user only), ``"max_min"``, an instance from ``irstorch.objectives``, or any
            ``objective(design, channel, system)`` that returns ``[B]`` values, where larger is better.
        constraints: A sequence of ``AtLeast`` and ``AtMost``. They do not change the loss of a design that
            meets them. A violation by a fraction ``s`` of a bound adds the exact penalty
            ``10 (1 + mean(abs(objective))) log(1 + s)``.
    """

    def __init__(
        self, objective: str | Objective = "sum_rate", constraints: Sequence[Constraint] = ()
    ) -> None:
        super().__init__()
        self.objective, self.constraints = objective, constraints

    def forward(self, design: AnyDesign, channel: ChannelLike | GroupLike | Tracks, system: System) -> Tensor:
        """Return the scalar loss, averaged over the batch (and over the frames of ``Tracks``).

        Args:
            design: A ``Design`` or ``MultiUserDesign`` for the channel.
            channel: The true channel, in any form that :func:`irstorch.spectral_efficiency` accepts.
            system: The hardware and the link budget.
        """
        if isinstance(channel, Tracks):
            return self.forward(flat_design(design, channel), *flattened(channel, system))
        if self.objective == "proportional_fair" and not isinstance(channel, GroupLike):
            raise ValueError("proportional fairness needs groups of users: group_users, or data.users=N")
        objective, constraints = self.stated_problem()
        values = values_of(objective, design, channel, system)
        if (
            torch.is_grad_enabled()
            and not values.requires_grad
            and any(part.requires_grad for part in design)
        ):
            raise ValueError(f"the objective {name_of(objective)} has no gradient in the design")
        if not constraints:
            return -values.mean()
        missed = (
            shortfall(torch.cat(slacks_of(constraints, design, channel, system), 1)).mean().to(values.dtype)
        )
        return _PENALTY * (1 + values.detach().abs().mean()) * missed - values.mean()
