"""The results of a comparison, as they are gathered batch by batch and rank by rank."""

import math
import time
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..channels.sample_context import SampleContext, within
from ..models.expert import Expert
from ..models.pilot_model import errors_of, estimates, input_for
from ..models.tracking import as_realized, flat_design_for
from ..numerics.devices import synchronize
from ..physics.channel import Channel, concatenate, map_tensors, tensors_of
from ..physics.constraints import Violation, violations
from ..physics.groups import MultiUserChannel
from ..physics.objectives.base import has_target, label_of
from ..physics.rate import digital_rate, spectral_efficiency, user_rates
from ..physics.system import System
from ..physics.tracks import flattened
from . import ranks
from .results import Comparison
from .scoring import Scoring


class Tally:
    """One rank's share of the results. The columns of the other ranks' channels stay zero."""

    def __init__(
        self,
        models: list[nn.Module],
        system: System,
        samples: int,
        users: int | None,
        keep_designs: bool,
        scoring: Scoring,
    ) -> None:
        self.models, self.system, self.keep_designs, self.scoring = models, system, keep_designs, scoring
        # For each model its rate, then its digital rate or each user's rate.
        self.table = torch.zeros(len(models), samples, 1 + (users or 1), dtype=torch.float64)
        self.expert, self.grouped = torch.zeros(samples, dtype=torch.float64), users is not None
        self.seconds = torch.zeros(len(models), dtype=torch.float64)
        self.values = torch.zeros(len(models), samples * bool(scoring.objective), dtype=torch.float64)
        self.metrics = torch.zeros(len(scoring.metrics), len(models), samples, dtype=torch.float64)
        self.hardware_faults: dict[str, str] = {}
        self.errors = torch.zeros(len(models), 2, dtype=torch.float64)
        self.kept: dict[int, list[Any]] = {}
        self.breaches: list[tuple[int, Violation]] = []

    def add(self, start: int, true_channels: Any, estimates_given: Any, states: Tensor, warmup: int) -> None:
        """Score the true channels and their estimates, with a row for each frame of a track.

        It may fail halfway and be called again, so the sums change only at the end.

        Args:
            states: Those of the samples in their source.
            warmup: The first frames of each track, in which no violation or estimation error counts.
        """
        given = true_channels, estimates_given
        truth, estimate = (flattened(channel, self.system)[0] for channel in given)
        rows, system = slice(start, start + truth.samples), self.system
        designs: list[Any] = []
        seconds, errors, breaches = torch.zeros_like(self.seconds), torch.zeros_like(self.errors), []
        device = next(tensors_of(truth)).device
        context = SampleContext.of(*given, states)
        numbers = torch.arange(truth.samples, device=device).view_as(states)
        scored = numbers[:, warmup:].flatten() if warmup else slice(None)
        counted, places = truth.take(scored), numbers.flatten()[scored]
        for index, model in enumerate(self.models):
            own = input_for(model, *given)
            synchronize(device)
            began = time.perf_counter()
            design = flat_design_for(model, own, system, context)
            synchronize(device)
            seconds[index] = time.perf_counter() - began
            design = as_realized(design, *given, system)
            self.table[index, rows, 0] = spectral_efficiency(design, truth, system).cpu()
            if estimates(model):
                with within(context.flat()):
                    errors[index] = errors_of(model, truth, system)[scored].sum(0).cpu()
            checked = map_tensors(design, itemgetter(scored))
            found = violations(checked, system, counted)
            if self.scoring.objective is not None:
                values, missed = self.scoring.objective_values(model, checked, counted, system)
                self.values[index, start + places.cpu()], found = values.double().cpu(), found + missed
            for column, values in enumerate(self.scoring.metric_values(design, truth, system)):
                self.metrics[column, index, rows] = values.cpu()
            if isinstance(truth, MultiUserChannel):
                self.table[index, rows, 1:] = user_rates(design, truth, system).cpu()
            else:  # several models share the expert's IRS
                twin = next(
                    (i for i, other in enumerate(designs) if torch.equal(other.irs, design.irs)), None
                )
                limit = digital_rate(design.irs, truth, system) if twin is None else self.table[twin, rows, 1]
                self.table[index, rows, 1] = limit.cpu()
            breaches += [(index, v._replace(sample=start + int(places[v.sample]))) for v in found]
            designs.append(design)
        if isinstance(truth, Channel):
            place = next((i for i, model in enumerate(self.models) if type(model) is Expert), None)
            if place is None:
                design = as_realized(Expert()(estimate, system), *given, system)
                self.expert[rows] = spectral_efficiency(design, truth, system).cpu()
            else:
                self.expert[rows] = self.table[place, rows, 0]
        if self.keep_designs:
            self.kept[start] = [map_tensors(design, Tensor.cpu) for design in designs]
        self.seconds, self.errors = self.seconds + seconds, self.errors + errors
        self.breaches += breaches

    def result(self, names: list[str], has_expert: bool, device: torch.device) -> Comparison:
        gathered = self.table, self.expert, self.seconds, self.values, self.metrics
        table, expert, seconds, values, metrics = (ranks.total(x, device).numpy() for x in gathered)
        errors = ranks.total(self.errors, device)
        nmse_db = zip(names, self.models, (10 * (errors[:, 0] / errors[:, 1]).log10()).tolist(), strict=True)
        for name, rates in zip(names, table[..., 0], strict=True):
            if len(bad := np.flatnonzero(~np.isfinite(rates))):
                raise ValueError(
                    f"the rate of {name} is not finite on {len(bad)} channels, first on channel {bad[0]}"
                )
        kept = {start: designs for share in ranks.gather(self.kept) for start, designs in share.items()}
        parts = zip(*(kept[start] for start in sorted(kept)), strict=True)
        worst: dict[str, dict[str, Violation]] = {}
        breaches = [breach for share in ranks.gather(self.breaches) for breach in share]
        for index, breach in sorted(breaches, key=lambda pair: (pair[1].excess, -pair[1].sample)):
            worst.setdefault(names[index], {})[breach.constraint] = breach
        for name, own in worst.items():
            if faults := [str(breach) for breach in own.values() if not breach.declared]:
                self.hardware_faults[name] = "; ".join(faults)
        objective, columns = self.scoring.objective, self.scoring.metrics
        digital = np.full_like(table[..., 0], math.nan) if self.grouped else table[..., 1].copy()
        return Comparison(
            rates=dict(zip(names, table[..., 0].copy(), strict=True)),
            digital_rates=dict(zip(names, digital, strict=True)),
            seconds=dict(zip(names, (seconds / table.shape[1]).tolist(), strict=True)),
            expert=expert if has_expert else None,
            designs={name: concatenate(list(own)) for name, own in zip(names, parts, strict=False)},
            user_rates=dict(zip(names, table[..., 1:], strict=True)) if self.grouped else {},
            violations={name: "; ".join(map(str, worst[name].values())) for name in names if name in worst},
            nmse_db={name: value for name, model, value in nmse_db if estimates(model)},
            objectives={} if objective is None else dict(zip(names, values, strict=True)),
            objective_name="" if objective is None else label_of(objective),
            has_target=has_target(objective) or any(map(self.scoring.constraints_for, self.models)),
            metrics={
                column: dict(zip(names, own, strict=True))
                for column, own in zip(columns, metrics, strict=True)
            },
            metric_units={column: getattr(metric, "unit", "") for column, metric in columns.items()},
        )
