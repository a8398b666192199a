"""The callbacks of a run: checkpoints that are always whole, the last validation, and the progress bar."""

import math
import signal
import threading
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ..io import replacing


class AtomicIO(TorchCheckpointIO):
    """Writes beside the target and renames, and reads plain tensors only."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        with replacing(path) as stream:
            torch.save(checkpoint, stream)

    def load_checkpoint(self, path: str | Path, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class LastAndBest(Checkpoint):
    """Saves after each validation and before a stop, and records the run's settings in what it saves."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        self.folder, self.run, self.best = folder, run, -math.inf
        self._interrupted = False

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics["score"])
        if trainer.strategy.broadcast(score > self.best or not (self.folder / "best.ckpt").exists()):
            self.best = score if math.isfinite(score) else -math.inf
            trainer.save_checkpoint(self.folder / "best.ckpt")
        trainer.save_checkpoint(self.folder / "last.ckpt")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._stop_after_this_step)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if signal.getsignal(signal.SIGINT) == self._stop_after_this_step:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self._interrupted or trainer.received_sigterm, all=False):
            trainer.save_checkpoint(self.folder / "last.ckpt")
            raise KeyboardInterrupt if self._interrupted else SIGTERMException

    def _stop_after_this_step(self, *_: Any) -> None:
        """Within a step the weights may be half updated. A second Ctrl-C stops at once."""
        self._interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["irstorch"] = checkpoint.get("irstorch", {}) | {"run": self.run}

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


class ValidateAtTheEnd(Callback):
    """Lightning validates when it is asked to stop, but not when it runs out of steps."""

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        trainer.should_stop |= trainer.global_step >= trainer.max_steps > 0


class StepBar(TQDMProgressBar):
    """One bar for the whole run, which has steps and no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description("Training")

    def on_train_end(self, *args: Any) -> None:
        if self._train_progress_bar is not None:  # a run may be interrupted before it has one
            super().on_train_end(*args)

    def get_metrics(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {key: value for key, value in super().get_metrics(*args, **kwargs).items() if key != "v_num"}

    def init_validation_tqdm(self) -> Any:
        return _hidden(super().init_validation_tqdm())

    def init_sanity_tqdm(self) -> Any:
        return _hidden(super().init_sanity_tqdm())


def _hidden(bar: Any) -> Any:
    bar.close()
    return bar
