"""Scoring every model on one batch, by its rate and objective, and joining the batches of all processes."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from ..channels import ChannelSource, SampleContext, StoredChannels, within
from ..models import Expert, as_realized, errors_of, estimates, flat_design_for, input_for
from ..numerics import synchronize
from ..physics import (
    WATT_DBM,
    Channel,
    Constraint,
    Metric,
    MinPower,
    MultiUserChannel,
    Objective,
    RateObjective,
    System,
    Violation,
    budget_watts,
    check_shapes,
    checked_constraints,
    concatenate,
    constraints_of,
    digital_rate,
    flattened,
    map_tensors,
    measured,
    objective_of,
    reported_values,
    slacks_of,
    spectral_efficiency,
    user_rates,
    violations,
)
from .held_out import require_unseen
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


# By (quantity, model): an array with a row for each sample, a design, or a list of violations.
Scores = dict[tuple[str, str], Any]


def score_batch(
    models: Mapping[str, nn.Module],
    system: System,
    scoring: Scoring,
    source: ChannelSource,
    split: str,
    index: Tensor,
) -> Scores:
    """Score these samples of a source. On tracks, a value is the mean over the frames after the warm-up."""
    given = true_channels, estimate = source.draw(split, index)
    if not isinstance(source, StoredChannels):
        require_unseen(models.values(), true_channels, split)
    truth, context = (
        flattened(true_channels, system)[0],
        SampleContext.of(*given, source.states(split, index)),
    )
    rows = torch.arange(truth.samples, device=index.device).view(len(index), -1)
    scored = rows[:, source.warmup_frames :].flatten() if source.warmup_frames else slice(None)
    counted, first_row = truth.take(scored), int(index[0]) * rows.shape[1]
    scores: Scores = {}

    def keep(quantity: str, name: str, values: Tensor) -> None:
        scores[quantity, name] = values.unflatten(0, (len(index), -1)).double().mean(1).numpy(force=True)

    limits: list[tuple[Tensor, Tensor]] = []  # several models share the expert's IRS
    for name, model in models.items():
        own = input_for(model, *given)
        synchronize(index.device)
        began = time.perf_counter()
        design = flat_design_for(model, own, system, context)
        synchronize(index.device)
        scores["seconds", name] = np.array([time.perf_counter() - began])
        check_shapes(design, system, truth.samples, source.users)
        design = as_realized(design, *given, system)
        rates = spectral_efficiency(design, truth, system)
        keep("rates", name, rates[scored])
        if source.frames:
            scores["frame_rates", name] = rates.view_as(rows).double().numpy(force=True)
        if scoring.keep_designs:
            scores["designs", name] = map_tensors(design, Tensor.cpu)
        if estimates(model):
            with within(context.flat()):
                keep("errors", name, errors_of(model, truth, system)[scored])
        design = map_tensors(design, itemgetter(scored))
        found = violations(design, system, counted)
        if scoring.objective is not None:
            values, missed = scoring.objective_values(model, design, counted, system)
            keep("objectives", name, values)
            found += missed
        places = rows.flatten()[scored]
        scores["violations", name] = [x._replace(sample=first_row + int(places[x.sample])) for x in found]
        for column, values in scoring.metric_values(design, counted, system).items():
            keep(f"metric {column}", name, values)
        if isinstance(truth, MultiUserChannel):
            keep("user_rates", name, user_rates(design, counted, system))
            keep("digital_rates", name, rates[scored] * math.nan)
            continue
        limit = next((known for irs, known in limits if torch.equal(irs, design.irs)), None)
        limits.append((design.irs, digital_rate(design.irs, counted, system) if limit is None else limit))
        keep("digital_rates", name, limits[-1][1])
        if type(model) is Expert:
            scores["expert", ""] = scores["rates", name]
    if isinstance(truth, Channel) and models and ("expert", "") not in scores:
        design = as_realized(Expert()(flattened(estimate, system)[0], system), *given, system)
        keep("expert", "", spectral_efficiency(design, truth, system)[scored])
    return scores


def joined_scores(own: list[Scores]) -> dict[str, dict[str, Any]]:
    """Return each quantity by model, over the batches of all processes in the order of their ranks."""
    batches, scores = list(chain(*gather(own))), defaultdict[str, dict[str, Any]](dict)
    for quantity, name in batches[0]:
        join: Any = {"designs": concatenate, "violations": _worst}.get(quantity, np.concatenate)
        scores[quantity][name] = join([batch[quantity, name] for batch in batches])
    return scores


def rank_and_world() -> tuple[int, int]:
    """Return this process's rank in its ``torch.distributed`` group, and the number of ranks."""
    joined = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if joined else (0, 1)


def gather(value: Any) -> list[Any]:
    """Return every rank's value."""
    values = [value] * rank_and_world()[1]
    if len(values) > 1:
        distributed.all_gather_object(values, value)
    return values


def _worst(batches: list[list[Violation]]) -> list[Violation]:
    """Return the worst violation of each constraint."""
    ordered = sorted(chain(*batches), key=lambda found: (found.excess, -found.sample))
    return list({found.constraint: found for found in ordered}.values())
