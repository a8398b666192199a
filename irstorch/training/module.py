"""The Lightning module: a model, the loss and the optimiser."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from ..models.checkpoints import describe
from ..models.phase_update import PhaseUpdate
from ..numerics import checks
from ..numerics.draws import key_of
from ..physics.rate import SpectralEfficiencyLoss, spectral_efficiency
from ..physics.system import System
from .data import Batch

_DITHER = 0.1
_MOST_SKIPS_IN_A_ROW = 50


class BeamformingModule(LightningModule):
    """Trains any ``model(channel, system)`` on the spectral-efficiency loss, with Adam.

    The model sees the estimate, and the loss the truth. A step whose loss or gradient is not finite
    leaves the model as it was. Checkpoints open with :func:`irstorch.load_model`.

    Args:
        learning_rate: At the first step.
        half_life_steps: Of the learning rate. It ignores the run's length, so a run can be extended.
        variants: Changes to ``system`` that batches take in turn. Validation averages over them.
        model_arguments: Plain values that rebuild a model of your own class.
        seed: With the step and rank, it fixes the random numbers that the model draws.
    """

    def __init__(
        self,
        model: nn.Module,
        system: System,
        learning_rate: float = 0.01,
        half_life_steps: float = 400,
        variants: Sequence[Mapping[str, Any]] = (),
        model_arguments: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise ValueError(
                f"{type(model).__name__} has nothing to train; try model=residual or model=unfolded"
            )
        known = {field.name for field in fields(System)}
        if not isinstance(variants, Sequence) or not all(
            isinstance(v, Mapping) and set(v) <= known for v in variants
        ):
            raise ValueError(f"variants must be a list of changes to fields of System, got {variants!r}")
        self.model, self.loss, self.system = model, SpectralEfficiencyLoss(), system
        self._systems = [replace(system, **variant) for variant in variants] or [system]
        self._learning_rate = checks.positive("learning_rate", learning_rate)
        self._decay = 0.5 ** (1 / checks.positive("half_life_steps", half_life_steps))
        self._record, self._seed = describe(model, dict(model_arguments or {})), seed
        self._buffers_before: list[Tensor] = []
        self._skips_in_a_row = 0

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.model.parameters(), self._learning_rate)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, self._decay)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self.model.train()
        self._set_dither(_DITHER)

    def on_train_end(self) -> None:
        self._set_dither(0.0)

    def training_step(self, batch: Batch) -> Tensor:
        # Seeded by position, so that a resumed run draws what an unbroken one would.
        torch.manual_seed(key_of(self._seed, self.global_step, self.global_rank) % 2**63)
        self._buffers_before = [buffer.clone() for buffer in self.model.buffers()]
        system = powered(self._systems[self.global_step % len(self._systems)], batch)
        loss = self.loss(self.model(batch.estimate, system), batch.channel, system)
        if not loss.requires_grad:
            raise ValueError(f"the design of {type(self.model).__name__} does not depend on its parameters")
        self.log("train/rate", -loss.detach(), prog_bar=True, batch_size=1)
        # A bad loss poisons its gradients, which DDP averages, so that all ranks skip the step together.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norms = {name: p.grad.norm() for name, p in self.model.named_parameters() if p.grad is not None}
        total = torch.stack(list(norms.values())).norm()
        if total.isfinite():  # the one value that a step reads back from the device
            self._skips_in_a_row = 0
            self.log_dict(
                {f"gradient_norm/{k}": v for k, v in {"total": total, **norms}.items()}, batch_size=1
            )
            return
        optimizer.zero_grad(set_to_none=True)
        with torch.no_grad():
            for buffer, before in zip(self.model.buffers(), self._buffers_before, strict=True):
                buffer.copy_(before)
        self._skips_in_a_row += 1
        self.print(f"step {self.global_step}: skipped, because the loss or its gradient is not finite")
        if self._skips_in_a_row >= _MOST_SKIPS_IN_A_ROW:
            raise ValueError(
                f"the loss or its gradient was not finite in {self._skips_in_a_row} steps in a row"
            )

    def validation_step(self, batch: Batch) -> Tensor:
        """Returns the ``[B]`` rates under the system itself."""
        distinct = [s for i, s in enumerate(self._systems) if not any(_same(s, t) for t in self._systems[:i])]
        rates = [self._rates(batch, system) for system in distinct]
        self.log(
            "score",
            torch.stack(rates).mean(),
            batch_size=len(rates[0]),
            logger=False,
            prog_bar=True,
            sync_dist=True,
        )
        return rates[0] if _same(distinct[0], self.system) else self._rates(batch, self.system)

    def test_step(self, batch: Batch) -> None:
        self.log(
            "test/rate",
            self._rates(batch, self.system).mean(),
            batch_size=batch.channel.samples,
            sync_dist=True,
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["irstorch"] = checkpoint.get("irstorch", {}) | self._record

    def _rates(self, batch: Batch, system: System) -> Tensor:
        system = powered(system, batch)
        return spectral_efficiency(self.model(batch.estimate, system), batch.channel, system)

    def _set_dither(self, dither: float) -> None:
        for module in self.model.modules():
            if isinstance(module, PhaseUpdate):
                module.dither = dither


def powered(system: System, batch: Batch) -> System:
    """``system`` at the powers that ``batch`` drew."""
    return system if batch.power_dbm is None else replace(system, power_dbm=batch.power_dbm)


def _same(a: System, b: System) -> bool:
    return repr(a) == repr(b)  # a power tensor has no single truth value
