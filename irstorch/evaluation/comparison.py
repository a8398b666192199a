"""Running several models on the same channels, and noting the SNR at which that was done."""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..channels import ChannelSource, Geometry, SalehValenzuela, StoredChannels, needs_angles
from ..models import PilotModel, design_of, fitted_to, uses_pilots
from ..numerics import checks, fitting_count, full_precision, in_pieces, require_memory, warn
from ..physics import (
    DEFAULT_CARRIER_HZ,
    SURFACES,
    BoundChannel,
    Channels,
    Constraint,
    Device,
    Metric,
    Objective,
    System,
    Tracks,
    expected_shapes,
    flattened,
    has_many_powers,
    has_target,
    in_chunks,
    label_of,
    require_system,
    sides_of,
    single_users,
    spectral_efficiency,
    squints,
    surface_of,
    working_bytes,
)
from ..physics.bound import far_field as misfit
from .batches import Scores, Scoring, joined_scores, rank_and_world, score_batch, unserved_value
from .held_out import shipped_or_untrained, unseen_by
from .knowledge import knowledge_of, trained_weights
from .results import COHERENCE_SYMBOLS, Comparison
from .seeds import Models, each_seed

_BY_MODEL = ("rates", "digital_rates", "designs", "user_rates", "objectives", "frame_rates")
_CPU_BATCH_BYTES = 256 << 20
_DRAWING_FACTOR = 4  # drawing a channel in double precision takes up to this multiple of its working memory
_BLIND_TO_THE_CARRIER = {type(None), *SURFACES.values()} - {SURFACES["tabulated"]}
_LARGEST_CPU_BATCH, _LARGEST_BATCH = 2048, 16384


def compare(
    models: Models,
    source: ChannelSource,
    system: System,
    samples: int | None = None,
    *,
    split: str = "test",
    batch_size: int | None = None,
    device: Device = "cpu",
    keep_designs: bool = False,
    progress: str | None = None,
    coherence_symbols: int = COHERENCE_SYMBOLS,
    objective: str | Objective | None = None,
    constraints: Sequence[Constraint] = (),
    metrics: Mapping[str, Metric] | None = None,
    baseline: str | None = None,
) -> Comparison:
    """Evaluate several models on the same channels.

    Each model designs from the source's channel estimate, or from pilots through the true channel. The design
    is checked against the hardware constraints, and scored on the true channel. On tracks, each rate is a
    track's mean over its frames, so the confidence intervals count tracks.

    Stored users that any of the models has learned from are left out for all of them.

    The models run on ``device`` in evaluation mode, and are put back afterwards. Memory grows only with the
    results that are kept. Inside a ``torch.distributed`` group, every process must call this function. They
    take equal shares of the samples, and each gets the whole result.

    Args:
        models: The models by name. Each is an ``nn.Module`` that is called as ``model(channel, system)``. A
            list of them, such as several training seeds, gives one row with the column ``seed_std``.
        source: The channels, as :class:`irstorch.SyntheticChannels` or :class:`irstorch.StoredChannels`.
        system: The arrays, the noise, and one transmit power for all channels.
        samples: The number of channels, groups or tracks, from the start of the split. A generated source
            needs it. ``None`` takes a stored source's whole split.
        split: ``"train"``, ``"validation"`` or ``"test"``. ``"all"`` takes every user of a stored source.
        batch_size: The samples in one batch. By default as many as fit in a few hundred megabytes, or in a
            GPU's free memory. A batch that runs out of memory is halved.
        device: The device to compute on, such as ``"cpu"`` or ``"cuda"``.
        keep_designs: Keep every design, on the CPU, in ``Comparison.designs``.
        progress: The label of a progress bar, or ``None`` for no bar.
        coherence_symbols: The coherence interval in symbols. The column ``net_rate`` is
            ``rate * max(0, 1 - pilot_symbols / coherence_symbols)``.
        objective: An objective or its name, by which every design is also scored. It does not change what a
            model maximises, which is that model's own argument.
        constraints: Constraints that every design is checked against, beside its model's own. A channel on
            which one is violated counts as ``unserved``, and the model is then not ``feasible``.
        metrics: Functions ``metric(design, channel, system)`` by name. Each returns ``[B]`` values, and gets
            the columns ``NAME`` and ``NAME_ci95``.
        baseline: The name of the model that the column ``gain`` is paired with. By default it is the expert.

    Returns:
        A :class:`Comparison`, which prints as a table.
    """
    each, seeds = each_seed(models)
    check_arguments(each, source, system)
    if baseline is not None:
        checks.choice("baseline", baseline, list(models))
    source, device = (
        unseen_by(each.values(), source.sized_for(system), split),
        torch.device(device or "cpu"),
    )
    samples = count_samples(source, split, samples, warns=True)
    checks.integer("coherence_symbols", coherence_symbols)
    example = source.draw(split, torch.arange(1, device=device))
    frames, single = getattr(example[0], "frames", 1), flattened(example[0], system)[0].take(slice(1))
    size = checks.integer(
        "batch_size",
        choose_batch_size(example[0], system, device, len(each)) if batch_size is None else batch_size,
    )
    require_room(len(each), system, samples * frames, keep_designs, source.users)
    if surface_of(system).two_sided and (source.users or 1) > 1 and sides_of(single) is None:
        warn("the surface has two sides, and all users are in front; place them with sides= (data.sides)")
    scoring = Scoring(each.values(), objective, constraints, metrics, keep_designs)
    each = {name: fitted_to(model, source, system) for name, model in each.items()}
    with evaluating(each.values(), device), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        tried = {name: shipped_or_untrained(x, source, system, samples, device) for name, x in each.items()}
    each = {name: model for name, (model, _) in tried.items()}
    untrained = [name for name, (_, fell_back) in tried.items() if fell_back]

    def score(rows: slice) -> Scores:
        return score_batch(
            each, system, scoring, source, split, torch.arange(rows.start, rows.stop, device=device)
        )

    # The shares must not depend on the batch size, which follows each device's free memory.
    rank, world = rank_and_world()
    first, last = (samples * n // world for n in (rank, rank + 1))
    watch = _watched(source.snapshots(), system, split, samples)
    batches: list[Scores] = []
    with watch, evaluating(each.values(), device), full_precision(), torch.inference_mode():
        for model in each.values():  # fails early, and keeps one-off costs out of the timing
            spectral_efficiency(design_of(model, *example, system), *flattened(example[0], system))
        known = {
            name: knowledge_of(x, single, system, bool(source.errors or source.delay_frames))
            for name, x in each.items()
        }
        snr_db = median_snr_db(source.snapshots(), system, split, samples, size, device)
        warn_if_absurd(snr_db, system)
        for start in tqdm(
            range(first, last, size),
            progress,
            leave=False,
            disable=progress is None or rank > 0,
            unit="batch",
        ):
            batches += in_pieces(score, start, min(start + size, last), size)
    scores = joined_scores(batches)
    for name, rates in scores["rates"].items():
        if len(bad := np.flatnonzero(~np.isfinite(rates))):
            raise ValueError(
                f"the rate of {name} is not finite on {len(bad)} channels, first on channel {bad[0]}"
            )
        if faults := [str(found) for found in scores["violations"][name] if not found.declared]:
            warn(
                f"{name} is infeasible, so its rate is not one that hardware could reach. {'; '.join(faults)}"
            )
    objective = scoring.objective
    by_model: dict[str, Any] = {kind: scores[kind] for kind in _BY_MODEL}
    return Comparison(
        **by_model,
        seconds={name: float(own.sum()) / (samples * frames) for name, own in scores["seconds"].items()},
        expert=scores["expert"].get(""),
        violations={name: "; ".join(map(str, own)) for name, own in scores["violations"].items() if own},
        pilots={name: own.pilot_symbols for name, own in known.items() if own.pilot_symbols},
        snr_db=snr_db,
        seeds=seeds,
        baseline=baseline,
        coherence_symbols=coherence_symbols,
        objective_name=label_of(objective) if objective else "",
        unserved_value=unserved_value(objective, single, system, scores["objectives"].values()),
        nmse_db={
            name: float(10 * np.log10(np.divide(*own.sum(0)))) for name, own in scores["errors"].items()
        },
        has_target=has_target(objective) or any(map(scoring.constraints_for, each.values())),
        csi={name: own.csi for name, own in known.items()},
        knew_ti=[name for name, own in known.items() if own.exact_ti],
        untrained=untrained,
        left_out=source.left_out,
        parameters={name: 0 if name in untrained else trained_weights(x) for name, x in each.items()},
        reduced=[name for name, model in each.items() if getattr(model, "reduced", None) is True],
        warmup_frames=source.warmup_frames,
        metrics={column: scores[f"metric {column}"] for column in scoring.metrics},
        metric_units={column: getattr(metric, "unit", "") for column, metric in scoring.metrics.items()},
        metric_scales={
            column: getattr(metric, "scale", "linear") for column, metric in scoring.metrics.items()
        },
    )


def _watched(source: ChannelSource, system: System, split: str, samples: int) -> AbstractContextManager[None]:
    """Check once, and not in each batch, that the physical model is valid for these channels."""
    as_stored = isinstance(source, StoredChannels) and not (source.has_paths or source.from_paths)
    if as_stored and (unused := needs_angles(system)):
        warn(f"{unused} acts on paths; these matrices are taken as they are")
    index = torch.arange(min(samples, misfit.SAMPLES), device="cpu")
    some = source.draw(split, index)[0] if source.has_paths else None
    model = getattr(source, "model", None)
    if isinstance(model, Geometry):
        return misfit.watched(some, system, model.carrier_for(system))
    carrier_is_read = squints(system) or type(system.surface) not in _BLIND_TO_THE_CARRIER
    if system.carrier_hz != DEFAULT_CARRIER_HZ and not carrier_is_read and _has_paper_path_loss(model):
        raise ValueError(
            "system.carrier_hz would have no effect: the path loss of the paper's channel model is that of "
            "28 GHz. Set data.los_intercept_db and data.nlos_intercept_db, or use data=geometry"
        )
    return misfit.watched(some, system, getattr(model, "carrier_hz", None))


def _has_paper_path_loss(model: object) -> bool:
    return type(model) is SalehValenzuela and model.los_intercept_db == SalehValenzuela.los_intercept_db


def check_arguments(models: Mapping[str, nn.Module], source: ChannelSource, system: System) -> None:
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, nn.Module) for m in models.values())
    ):
        raise ValueError('models must name at least one model, as in {"expert": irstorch.Expert()}')
    for name, model in models.items():
        if uses_pilots(model) and type(model).forward is nn.Module.forward:
            raise ValueError(f"{name} has acquire but no forward; make it a subclass of irstorch.PilotModel")
        tracks = callable(getattr(model, "track", None)) and hasattr(model, "slots")
        if tracks and not isinstance(model, PilotModel):
            raise ValueError(f"{name} has track, which is called only on a subclass of irstorch.PilotModel")
    check_source(source, system)


def check_source(source: ChannelSource, system: System) -> None:
    if not isinstance(source, ChannelSource):
        raise ValueError("source must be irstorch.SyntheticChannels(...) or irstorch.StoredChannels(channel)")
    require_system(system)
    if has_many_powers(system):
        raise ValueError("a comparison needs one power_dbm for all channels")


@contextmanager
def evaluating(models: Collection[nn.Module], device: torch.device | None = None) -> Iterator[None]:
    """Evaluation mode on ``device``, after which every module is back in its mode and on its device."""
    before = [(module, module.training, _device_of(module)) for model in models for module in model.modules()]
    try:
        for model in models:
            model.to(device).eval()
        yield
    finally:
        for module, training, home in before:  # parents first, so that each part ends where it was
            module.to(home).training = training


def _device_of(module: nn.Module) -> torch.device | None:
    own = chain(module.parameters(recurse=False), module.buffers(recurse=False))
    return next((tensor.device for tensor in own), None)


def count_samples(source: ChannelSource, split: str, samples: int | None, warns: bool = False) -> int:
    """How many of the ``samples`` asked for there are; ``warns`` warns of any that are left out."""
    available = source.size(split)
    if samples is None and available:
        samples = available
    samples = checks.integer("samples", checks.whole(samples))
    if warns and isinstance(source, StoredChannels) and available:
        if samples > available:
            others = "" if split == "all" else f'; split="all" has {source.size("all"):,}'
            warn(f"samples={samples:,} was asked for, and the {split} split has only {available:,}{others}")
        if samples >= available and (left := source.left_over(split)):
            warn(f"the last {left} users do not fill a group of {source.users}, and are left out")
    return min(samples, available or samples)


def require_room(models: int, system: System, samples: int, keep_designs: bool, users: int | None) -> None:
    values = sum(map(math.prod, expected_shapes(system, 1, users))) if keep_designs else 0
    each = 16 + 8 * (users or 0) + 32 * values
    require_memory(samples * models * each, f"keeping the results of {samples:,} channels")


def choose_batch_size(
    example: Channels | Tracks, system: System, device: torch.device, models: int = 1
) -> int:
    """Return a batch size that holds the channels and all designs. A model may split it further."""
    frames = example.frames if isinstance(example, Tracks) else 1
    each = frames * working_bytes(flattened(example, system)[0], system, per_phase=2 * models)
    require_memory(_DRAWING_FACTOR * each, "one channel of this size")
    if device.type == "cpu":
        return max(1, min(_LARGEST_CPU_BATCH, _CPU_BATCH_BYTES // each))
    return fitting_count(_LARGEST_BATCH, _DRAWING_FACTOR * each, device)


_SAMPLES = 500
_PLAUSIBLE_DB = (-40, 90)


def median_snr_db(
    source: ChannelSource, system: System, split: str, samples: int, batch_size: int, device: torch.device
) -> float:
    """Return the median SNR in dB of the strongest eigenmode, on one subcarrier at full power.

    The IRS is aligned with the strongest pair of paths, so it describes the channels and no model. Users that
    no path reaches do not count, unless all are such.
    """

    def strongest(_: slice, bound: BoundChannel) -> Tensor:
        total = bound.aligned()
        if bound.is_coupled:  # the strongest way may take more than one reflection
            ideal = bound.changed(surface=None)
            total = ideal.reflect_response(ideal.linearized(total.irs).aligned().irs)
        return total.mode_gains(1).mean((1, 2))

    batches = torch.arange(min(samples, _SAMPLES), device=device).split(batch_size)
    snr = torch.cat([in_chunks(strongest, single_users(source.draw(split, i)[0]), system) for i in batches])
    return 10 * float(snr[snr > 0].double().log10().quantile(0.5)) if (snr > 0).any() else -math.inf


def warn_if_absurd(snr_db: float, system: System, what: str = "the median SNR") -> None:
    if _PLAUSIBLE_DB[0] <= snr_db <= _PLAUSIBLE_DB[1]:
        return
    cause = "have no path loss" if snr_db > 0 else "be far weaker than that assumes, or all zero"
    warn(
        f"{what} is {snr_db:.0f} dB, which no real link has. The power is "
        f"{float(system.power_dbm) - system.noise_dbm:.0f} dB over the noise, and the channels may {cause}: "
        "set system.snr_db (in Python, System(snr_db=...)), or system.power_dbm and system.noise_dbm"
    )
