"""What a training run shows in TensorBoard.

Each baseline is a TensorBoard run of its own with the learned model's tag, which puts them on one chart.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ..evaluation import plots
from ..evaluation.beam_plots import beam_pattern_figure, phase_map_figure
from ..models.registry import MODELS
from ..models.unfolded import UnfoldedRefiner
from ..physics.channel import Channel
from ..physics.rate import digital_rate, spectral_efficiency
from .data import Batch
from .module import BeamformingModule, powered


class Dashboard(Callback):
    def __init__(self, hyperparameters: dict[str, Any]) -> None:
        self._hyperparameters: dict[str, Any] | None = hyperparameters
        self._baselines: dict[str, list[Tensor]] = defaultdict(list)
        self._learned: dict[str, list[Tensor]] = defaultdict(list)
        self._writers: dict[str, SummaryWriter] = {}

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
        self._learned["learned"].append(outputs.cpu())
        irs = model(batch.estimate, system).irs
        self._learned["digital_limit"].append(digital_rate(irs, batch.channel, system).cpu())
        if isinstance(model, UnfoldedRefiner):
            for step, design in enumerate(model.trajectory(batch.estimate, system)):
                self._learned[f"step_{step}"].append(spectral_efficiency(design, batch.channel, system).cpu())
        names = (
            ["expert", "subspace", "random_irs", "no_irs"]
            if isinstance(batch.channel, Channel)
            else ["subspace"]
        )
        for name in names:
            if len(self._baselines[name]) == batch_idx:  # the validation set is fixed, so once is enough
                design = MODELS[name]()(batch.estimate, system)
                self._baselines[name].append(spectral_efficiency(design, batch.channel, system).cpu())
        if batch_idx == 0:
            self._draw_designs(trainer, module, batch, names[0])

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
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
            if name.startswith("step_"):
                logger.experiment.add_scalar(f"unfolded/rate_after_{name}", values.mean(), step)
            elif name != "learned":
                self._writer(logger, name).add_scalar("validation/rate", values.mean(), step)
        if rates["learned"].isfinite().all():
            logger.experiment.add_histogram("validation/rate_distribution", rates["learned"], step)
            shown = {name: rates[name].numpy() for name in (*self._baselines, "learned")}
            logger.experiment.add_image(
                "rates/distribution", plots.pixels(plots.distribution_figure(shown)), step
            )
        for writer in (logger.experiment, *self._writers.values()):
            writer.flush()

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    def _draw_designs(
        self, trainer: Trainer, module: BeamformingModule, batch: Batch, reference: str
    ) -> None:
        estimate, system = batch.estimate.take(slice(1)), module.system
        designs = {
            reference: MODELS[reference]()(estimate, system),
            "learned": module.model(estimate, system),
        }
        for tag, draw in (("irs_phases", phase_map_figure), ("beam_patterns", beam_pattern_figure)):
            image = plots.pixels(draw(designs, system))
            _logger(trainer).experiment.add_image(f"design/{tag}", image, trainer.global_step)

    def _writer(self, logger: TensorBoardLogger, name: str) -> SummaryWriter:
        if name not in self._writers:
            self._writers[name] = SummaryWriter(str(Path(logger.log_dir).parent / name))
        return self._writers[name]


def _logger(trainer: Trainer) -> TensorBoardLogger:
    assert isinstance(trainer.logger, TensorBoardLogger)
    return trainer.logger
