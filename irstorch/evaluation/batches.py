"""Scoring every model on one batch, and joining the batches of all processes."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from ..channels.sample_context import SampleContext, within
from ..channels.sources import ChannelSource
from ..channels.stored_source import StoredChannels
from ..models.expert import Expert
from ..models.pilot_model import errors_of, estimates, input_for
from ..models.tracking import as_realized, flat_design_for
from ..numerics.devices import synchronize
from ..physics.channel import Channel, concatenate, map_tensors
from ..physics.constraints import Violation, violations
from ..physics.design import check_shapes
from ..physics.groups import MultiUserChannel
from ..physics.rate import digital_rate, spectral_efficiency, user_rates
from ..physics.system import System
from ..physics.tracks import flattened
from .held_out import require_unseen
from .scoring import Scoring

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
