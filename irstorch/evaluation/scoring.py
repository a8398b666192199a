"""What a comparison measures beside the rate: an objective, constraints and metrics."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..physics.constraints import Violation
from ..physics.objectives.base import Objective, RateObjective
from ..physics.objectives.constraints import Constraint, checked_constraints, slacks_of
from ..physics.objectives.loss import constraints_of, objective_of, reported_values
from ..physics.objectives.metrics import Metric, measured
from ..physics.objectives.min_power import MinPower
from ..physics.power import budget_watts
from ..physics.system import WATT_DBM, System
from .tables import is_built_in


class Scoring:
    """The checked arguments of ``compare``. Under a constraint, the default objective is the sum rate."""

    def __init__(
        self,
        models: Iterable[nn.Module],
        objective: Any,
        constraints: Any,
        metrics: Any,
        keep_designs: bool = False,
    ) -> None:
        self.keep_designs = keep_designs
        self._constraints, self.metrics = checked_constraints(constraints), checked_metrics(metrics)
        if objective is None and any(map(self.constraints_for, models)):
            objective = "sum_rate"
        self.objective = None if objective is None else objective_of(objective)

    def constraints_for(self, model: nn.Module) -> list[Constraint]:
        """Return those of the comparison, and the model's own."""
        return [*self._constraints, *(own for own in constraints_of(model) if own not in self._constraints)]

    def objective_values(
        self, model: nn.Module, design: Any, channel: Any, system: System
    ) -> tuple[Tensor, list[Violation]]:
        """Return the ``[B]`` values, with a NaN where a constraint is missed, and the worst misses."""
        assert self.objective is not None
        values, missed = reported_values(self.objective, design, channel, system), []
        for constraint in self.constraints_for(model):
            (slack,) = slacks_of([constraint], design, channel, system)
            if not (met := constraint.is_met(slack)).all():
                least, sample = slack.amin(1).min(0)
                excess = f"{-100 * float(least):.3g}%" if constraint.bound else f"{-float(least):.3g}"
                detail = f"missed by up to {excess}"
                missed.append(Violation(str(constraint), int(sample), -float(least), detail, declared=True))
                values = values.where(met, math.nan)
        return values, missed

    def metric_values(self, design: Any, channel: Any, system: System) -> dict[str, Tensor]:
        values = {
            name: measured(metric, design, channel, system).flatten() for name, metric in self.metrics.items()
        }
        for name, own in values.items():
            if len(own) != channel.samples:
                raise ValueError(
                    f"the column {name} needs one value a sample, got {len(own)} for {channel.samples}"
                )
        return values


def unserved_value(objective: Objective | None, example: Any, system: System, values: Iterable[Any]) -> float:
    """Return the value with which an unserved channel counts in a mean, so that failing never pays.

    It is that of no rate at the whole power budget. Where an objective has none, or a model has a worse value
    on a channel that it serves, it is the worst among ``values``.
    """
    if isinstance(objective, MinPower):
        return 10 * math.log10(float(budget_watts(system))) + WATT_DBM
    known = [torch.as_tensor(own).flatten().double().cpu() for own in values]
    if isinstance(objective, RateObjective):
        weights = getattr(example, "weights", torch.ones(1, 1))[:1].double().cpu()
        watts = torch.tensor([float(budget_watts(system))], dtype=torch.float64)
        known.append(objective.reported(objective.of_rates(0 * weights, weights, watts, system), system))
    finite = [own[own.isfinite()] for own in known]
    return min((float(own.min()) for own in finite if len(own)), default=math.nan)


def checked_metrics(metrics: Any) -> dict[str, Metric]:
    given = {} if metrics is None else metrics
    if not isinstance(given, Mapping) or not all(
        callable(x) and not isinstance(x, type) for x in given.values()
    ):
        raise ValueError(f"metrics must map names to functions of (design, channel, system), got {metrics!r}")
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d_][\w ()/.-]*", name):
            raise ValueError(f"a metric's name heads a column, and begins with a letter; got {name!r}")
        if is_built_in(name):
            raise ValueError(f"the results have a column {name} of their own; give the metric another name")
    return dict(given)
