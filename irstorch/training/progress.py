"""The training progress bar."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar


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
