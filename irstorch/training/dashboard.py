"""What a training run shows in TensorBoard, and the baselines that it is compared with there.

Each baseline is a TensorBoard run of its own with the learned model's tag, which puts them on one chart.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from ..evaluation.batches import Scoring, unserved_value
from ..evaluation.figures.curves import OVERVIEW, distribution_panel
from ..evaluation.figures.designs import beam_pattern_figure, irs_beam_figure, phase_map_figure, probe_figure
from ..evaluation.figures.lines import line_figure, pixels, styles_of
from ..models import (
    MODELS,
    Converged,
    GeneralRefiner,
    NeighbourSearch,
    Subspace,
    UnfoldedRefiner,
    design_of,
    errors_of,
    estimates,
    fitted_to,
    has_memory,
    pilots_of,
    pretrained,
    told_of,
    uses_pilots,
    with_pilots,
)
from ..physics import (
    Channel,
    Channels,
    MultiUserChannel,
    System,
    digital_rate,
    flattened,
    group_size,
    has_target,
    jain_index,
    map_tensors,
    objective_of,
    single_users,
    spectral_efficiency,
    user_rates,
)
from ..pilots import can_steer
from .data import Batch
from .module import BeamformingModule, design_for_batch, powered

# TensorBoard opens on the tags that sort first.
_RATE_TAGS = (f"{OVERVIEW}/rate", "validation/rate")


class StepLogger(TensorBoardLogger):
    """Leaves out Lightning's ``epoch``, which is always zero here."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({key: value for key, value in metrics.items() if key != "epoch"}, step)


class Dashboard(Callback):
    def __init__(self, hyperparameters: dict[str, Any]) -> None:
        self._hyperparameters: dict[str, Any] | None = hyperparameters
        self._baselines: dict[str, list[Tensor]] = defaultdict(list)
        self._learned: dict[str, list[Tensor]] = defaultdict(list)
        self._objectives: dict[str, list[Tensor]] = defaultdict(list)
        self._references: dict[str, nn.Module] = {}
        self._writers: dict[str, SummaryWriter] = {}
        self._example: Any = None

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not trainer.is_global_zero:
            return
        assert isinstance(module, BeamformingModule)
        model, system = module.model, powered(module.system, batch)
        scored = flattened(batch.channel, system)
        self._learned["learned"].append(outputs.cpu())
        for name, values in _details(model, batch, system).items():
            self._learned[name].append(values.cpu())
        if not self._references:
            source, baselines = trainer.datamodule.source, baselines_for(model, *scored, floors=True)  # type: ignore[attr-defined]
            self._references = {
                name: fitted_to(baseline, source, module.system) for name, baseline in baselines.items()
            }
        baselines = self._references
        for name, other in baselines.items():
            if len(self._baselines[name]) == batch_idx:  # the validation set is fixed, so once is enough
                design = design_for_batch(other, batch, system)
                self._baselines[name].append(spectral_efficiency(design, *scored).cpu())
                self._score(name, design, module, batch)
        if not module.for_rate:
            self._score("learned", design_for_batch(model, batch, system), module, batch)
        if batch_idx == 0:
            self._draw_designs(trainer, module, batch, *next(iter(baselines.items())))

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        assert isinstance(module, BeamformingModule)
        logger, step = _logger(trainer), trainer.global_step
        rates = {name: torch.cat(parts) for name, parts in (self._baselines | self._learned).items()}
        self._learned.clear()
        reference = next(iter(self._baselines))
        summary = {
            "validation/rate": float(rates["learned"].mean()),
            f"validation/gain_over_{reference}": float((rates["learned"] - rates[reference]).mean()),
        }
        if self._hyperparameters is None:
            logger.log_metrics(summary, step)
        else:
            logger.log_hyperparams(self._hyperparameters, summary, step)
            self._hyperparameters = None
        for name, values in rates.items():
            if "/" in name:
                logger.experiment.add_scalar(name, values.mean(), step)
            else:
                writer = logger.experiment if name == "learned" else self._writer(logger, name)
                for tag in _RATE_TAGS[: 1 if name == "learned" else None]:
                    writer.add_scalar(tag, values.mean(), step)
        objectives = {name: torch.cat(parts) for name, parts in self._objectives.items()}
        for name, values in objectives.items():
            writer = logger.experiment if name == "learned" else self._writer(logger, name)
            worst = unserved_value(
                objective_of(module.loss.objective), self._example, module.system, objectives.values()
            )
            writer.add_scalar(f"{OVERVIEW}/objective", values.where(~values.isnan(), worst).mean(), step)
            if has_target(module.loss.objective) or module.loss.constraints:
                writer.add_scalar(f"{OVERVIEW}/unserved", values.isnan().float().mean(), step)
        self._objectives.pop("learned", None)
        if rates["learned"].isfinite().all():
            logger.experiment.add_histogram("validation/rate_distribution", rates["learned"], step)
            shown = {name: rates[name].numpy() for name in (*self._baselines, "learned")}
            figure = line_figure(
                [distribution_panel(shown)], styles_of(pd.DataFrame({"model": list(shown)})), "", None
            )
            logger.experiment.add_image("rates/distribution", pixels(figure), step)
        for writer in (logger.experiment, *self._writers.values()):
            writer.flush()

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    def _score(self, name: str, design: Any, module: BeamformingModule, batch: Batch) -> None:
        if not module.for_rate:
            scored = flattened(batch.channel, powered(module.system, batch))
            scoring, self._example = (
                Scoring((), module.loss.objective, module.loss.constraints, None),
                scored[0],
            )
            self._objectives[name].append(scoring.objective_values(module.model, design, *scored)[0].cpu())

    def _draw_designs(
        self, trainer: Trainer, module: BeamformingModule, batch: Batch, name: str, reference: nn.Module
    ) -> None:
        first, system = [channel.take(slice(1)) for channel in batch[:2]], module.system
        models = {name: reference, "learned": told_of(module.model, **batch.errors)}
        designs = {  # on a track, that of its last frame
            key: map_tensors(design_of(model, first[0], first[1], system), lambda x: x[-1:])
            for key, model in models.items()
        }
        figures = {
            "irs_phases": phase_map_figure(designs, system),
            "beam_patterns": beam_pattern_figure(designs, system),
        }
        if all(hasattr(module.model, member) for member in ("acquire", "slots", "symbols")):
            figures["probes"] = probe_figure(
                module.model, flattened(first[0], system)[0].take(slice(1)), system
            )
        for tag, figure in figures.items():
            _logger(trainer).experiment.add_image(f"design/{tag}", pixels(figure), trainer.global_step)
        truth, estimate = batch.channel, batch.estimate
        has_errors = any(batch.errors.values()) and not uses_pilots(module.model)
        if has_errors and isinstance(truth, Channel) and isinstance(estimate, Channel):
            figure = irs_beam_figure(models, truth, estimate, system)
            _logger(trainer).experiment.add_image(f"{OVERVIEW}/irs_beam", pixels(figure), trainer.global_step)

    def _writer(self, logger: TensorBoardLogger, name: str) -> SummaryWriter:
        if name not in self._writers:
            self._writers[name] = SummaryWriter(str(Path(logger.log_dir).parent / name))
        return self._writers[name]


def _details(model: nn.Module, batch: Batch, system: System) -> dict[str, Tensor]:
    """Further ``[B]`` figures: by tag, or by the name of a run on the chart of the rate."""
    design = partial(design_for_batch, model, batch, system)
    (channel, system), estimate = flattened(batch.channel, system), flattened(batch.estimate, system)[0]
    details = {}
    if estimates(model):
        error, energy = errors_of(model, channel, system).T
        details["validation/nmse"] = error / energy.mean()
    if isinstance(channel, MultiUserChannel):
        rates = user_rates(design(), channel, system)
        each = {f"users/rate_{user}": own for user, own in enumerate(rates.unbind(1), 1)}
        return details | {"validation/min_rate": rates.amin(1), "validation/jain": jain_index(rates), **each}
    if uses_pilots(model) or hasattr(model, "with_errors"):  # a limit under perfect CSI would say little
        return details
    details["digital_limit"] = digital_rate(design().irs, channel, system)
    unfolds = isinstance(model, UnfoldedRefiner) and system.surface is None
    steps = model.trajectory(single_users(estimate), system) if unfolds else []  # type: ignore[operator]
    for step, design in enumerate(steps):
        details[f"unfolded/rate_after_step_{step}"] = spectral_efficiency(design, channel, system)
    return details


def _logger(trainer: Trainer) -> TensorBoardLogger:
    assert isinstance(trainer.logger, TensorBoardLogger)
    return trainer.logger


def baselines_for(model: nn.Module, example: Channels, system: System, floors: bool) -> dict[str, nn.Module]:
    """The unlearned models that do the job of ``model`` on channels like ``example``, the reference first.

    Args:
        floors: Add the baselines that do not optimise the IRS.
    """
    if has_memory(model) and can_steer(system) and group_size(example) == 1:
        return {"neighbours": with_pilots(NeighbourSearch(), **pilots_of(model)), "subspace": Subspace()}
    if uses_pilots(model):
        if group_size(example) > 1 or getattr(model, "uplink_snr_db", None) is not None:
            names = [
                "lmmse" if getattr(model, "feedback", "coherent") == "coherent" else "random_irs",
                "converged",
            ]
        else:
            names = ["lmmse" if estimates(model) else "bayesian_pursuit", "beam_sweep", "converged"]
        return {name: with_pilots(MODELS[name](), **pilots_of(model)) for name in names}
    if isinstance(model, GeneralRefiner):
        projected = "multiuser" if isinstance(example, MultiUserChannel) else "unfolded"
        with torch.random.fork_rng(devices=()):
            untrained = GeneralRefiner(
                model.steps, model.hidden, model.objective, model.constraints, model.tuning
            )
            baselines = {
                projected: pretrained(projected),
                "untrained": untrained,
                "converged": Converged(objective=model.objective, constraints=model.constraints),
            }
        return {name: baseline.to(model.control.by_step) for name, baseline in baselines.items()}
    if hasattr(model, "with_errors") and isinstance(example, Channel):
        return {name: MODELS[name]() for name in ("expert", "converged", "sample_average")}
    if isinstance(example, MultiUserChannel):
        names = ["zero_forcing", "wmmse"]
    else:
        names = ["expert", "subspace"] if isinstance(example, Channel) else ["subspace"]
    return {name: MODELS[name]() for name in names + ["random_irs", "no_irs"] * floors}
