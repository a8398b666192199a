"""The Lightning module: a model, its losses and the optimiser."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import ExponentialLR, LRScheduler, ReduceLROnPlateau

from ..channels import (
    SampleContext,
    StoredChannels,
    fresh_noise,
    record_training_users,
    training_users,
    within,
)
from ..layers import PhaseUpdate
from ..models import describe, design_of, has_memory, migrate_weights, told_of, uses_pilots
from ..numerics import abs2, checks, key_of, linalg, power_or_zero, warn
from ..physics import (
    AnyDesign,
    Constraint,
    HasObjective,
    Objective,
    SpectralEfficiencyLoss,
    System,
    Tracks,
    constraints_of,
    flattened,
    requirements_under,
    spectral_efficiency,
    violations,
)
from .data import Batch
from .variants import Variant, variants_of

_DITHER = 0.1
_MOST_SKIPS_IN_A_ROW = 50
# In their fused form, these skip a step by a flag on the device, so that Python need not wait to read it.
_FUSED_OPTIMIZERS = torch.optim.Adam, torch.optim.AdamW


class BeamformingModule(LightningModule):
    """Trains any ``model(channel, system)`` with Lightning, on the spectral-efficiency loss.

    The model gets the channel estimate, and the loss uses the true channel. A model with a method
    ``training_loss(channel, system)`` is trained on that instead. On tracks, a model with memory is trained
    through all frames, and any other on one frame of each track.

    A step whose loss or gradient is not finite is skipped, and 50 such steps in a row raise an error. Each
    validation checks the designs against the hardware constraints, and logs ``validation/feasible``.
    :func:`irstorch.load_model` opens the checkpoints.

    Args:
        model: An ``nn.Module`` with trainable parameters.
        system: The arrays, the transmit power and the noise.
        learning_rate: The learning rate at the first step.
        half_life_steps: The number of steps in which the learning rate halves. It does not depend on the
            run's length, so a run can be extended.
        variants: Changes to fields of ``system`` that batches take in turn, such as
            ``[{}, {"irs_bits": 1}]``. With ``angle_error_deg`` or ``gain_error``, the estimate has those
            errors in place of the source's. Validation averages over the variants.
        model_arguments: The constructor arguments of a model of your own class, as plain values. Checkpoints
            record them, to rebuild the model.
        seed: The seed that, with the step and the rank, fixes the random numbers that the model draws.
        objective: The objective of :class:`irstorch.SpectralEfficiencyLoss`. By default it is the model's
            own, as for a :class:`irstorch.GeneralRefiner`, and otherwise the sum rate.
        constraints: The constraints of that loss. By default they are the model's own, if it has any.
        optimizer: A factory that is called as ``optimizer(parameters, lr=learning_rate)``. By default Adam.
        schedule: A factory of a learning-rate scheduler, which is called as ``schedule(optimizer)`` and
            replaces the halving. It is stepped with the optimiser. ``ReduceLROnPlateau`` is refused.
        teacher: A model whose designs are imitated first. It gets the true channel. The imitation loss
            ignores a common IRS phase, and the order and the phases of the streams.
        teacher_steps: The number of first steps that use the imitation loss. It is at least 1 with a teacher,
            and 0 without.
        log_each_gradient: Log each parameter's gradient norm, beside the total.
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
        *,
        objective: str | Objective | None = None,
        constraints: Sequence[Constraint] | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        schedule: Callable[..., LRScheduler] | None = None,
        teacher: nn.Module | None = None,
        teacher_steps: int = 0,
        log_each_gradient: bool = False,
    ) -> None:
        super().__init__()
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise ValueError(
                f"{type(model).__name__} has nothing to train; try model=residual or model=unfolded"
            )
        self._variants = variants_of(system, variants)
        if objective is None:
            objective = model.objective if isinstance(model, HasObjective) else "sum_rate"
        loss = SpectralEfficiencyLoss(
            objective, constraints_of(model) if constraints is None else constraints
        )
        vars(model).pop("is_shipped", None)  # its weights become the user's own
        self.model, self.loss, self.system = model, loss, system
        self.for_rate = requirements_under(*loss.stated_problem()).alpha == 0
        self._learning_rate = checks.positive("learning_rate", learning_rate)
        decay = 0.5 ** (1 / checks.positive("half_life_steps", half_life_steps))
        self._optimizer = optimizer or torch.optim.Adam
        self._schedule = schedule or partial(ExponentialLR, gamma=decay)
        self.configure_optimizers()  # fails before anything is written
        self._breaches: dict[str, str] = {}
        self._record, self._seed = describe(model, dict(model_arguments or {})), seed
        self._buffers_before: list[Tensor] = []
        self._unread: list[tuple[int, Tensor]] = []  # steps, and whether each was finite
        self._skips_in_a_row, self._log_each_gradient = 0, log_each_gradient
        self._teacher_steps = checks.integer("teacher_steps", teacher_steps, int(teacher is not None))
        if teacher_steps and teacher is None:
            raise ValueError("teacher_steps needs a teacher")
        self._teacher = [teacher]  # in a list, which keeps it out of the weights and the checkpoints

    def configure_optimizers(self) -> OptimizerLRScheduler:
        try:
            optimizer = self._optimizer(self.model.parameters(), lr=self._learning_rate)
            schedule = self._schedule(optimizer)
        except TypeError as error:
            raise ValueError(f"cannot build the optimizer or its schedule: {error}") from error
        if not isinstance(schedule, LRScheduler) or isinstance(schedule, ReduceLROnPlateau):
            raise ValueError(
                f"the schedule must follow the steps alone, and {type(schedule).__name__} does not"
            )
        is_real = not any(parameter.is_complex() for parameter in self.model.parameters())
        if self.device.type == "cuda" and type(optimizer) in _FUSED_OPTIMIZERS and is_real:
            for group in optimizer.param_groups:
                group["fused"] = group["foreach"] is None and group["fused"] is not False
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_fit_start(self) -> None:
        source = getattr(self.trainer.datamodule, "source", None)  # type: ignore[attr-defined]
        if isinstance(source, StoredChannels):
            record_training_users(self.model, source.training_users())

    def on_train_start(self) -> None:
        self.model.train()
        if teacher := self._teacher[0]:
            teacher.to(self.device).eval()
        self._set_dither(_DITHER)

    def on_train_end(self) -> None:
        self._set_dither(0.0)
        self._report_skips()

    def training_step(self, batch: Batch) -> Tensor:
        # Seeded by position, so that a resumed run draws what an unbroken one would.
        torch.manual_seed(key_of(self._seed, self.global_step, self.global_rank) % 2**63)
        self._buffers_before = [buffer.clone() for buffer in self.model.buffers()]
        variant = self._variants[self.global_step % len(self._variants)]
        batch, system = variant.of(batch, "train"), powered(variant.system, batch)
        model: Any = self.model
        with fresh_noise() if uses_pilots(model) and not hasattr(model, "training_loss") else nullcontext():
            loss, tag = self._loss(batch, system)
        if not loss.requires_grad:
            raise ValueError(f"the design of {type(self.model).__name__} does not depend on its parameters")
        if tag != "imitation":
            value = loss.detach() * (-1 if tag == "rate" else 1)
            # Lightning reads a value for the progress bar in every step, which would wait for a GPU.
            self.log(f"train/{tag}", value, prog_bar=loss.is_cpu, batch_size=1)
        elif self.logger and self._is_logged_step():
            # Lightning's own log would repeat the last value to the end of the run.
            self.logger.log_metrics({"train/imitation": float(loss.detach())}, self.global_step)
        # A non-finite loss gives NaN gradients, which DDP averages, so all ranks skip the step together.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = {name: p.grad for name, p in self.model.named_parameters() if p.grad is not None}
        total = nn.utils.get_total_norm(list(gradients.values()), foreach=True)
        is_finite = total.isfinite()
        self._unread.append((self.global_step, is_finite))
        if type(optimizer) in _FUSED_OPTIMIZERS and all(group["fused"] for group in optimizer.param_groups):
            vars(optimizer)["found_inf"] = (~is_finite).float()
            self._keep_buffers_if(is_finite)
            if not self._is_logged_step():
                return
        elif not is_finite:
            optimizer.zero_grad(set_to_none=True)
            self._keep_buffers_if(is_finite)
        self._report_skips()
        if not self._skips_in_a_row:
            each = {name: x.norm() for name, x in gradients.items()} if self._log_each_gradient else {}
            self.log_dict(
                {f"gradient_norm/{k}": v for k, v in {"total": total, **each}.items()}, batch_size=1
            )

    def validation_step(self, batch: Batch) -> Tensor:
        # The dashboard reads the result: the [B] rates under ``self.system``, without the variants.
        distinct = [x for i, x in enumerate(self._variants) if not any(map(x.equals, self._variants[:i]))]
        scores, rates = zip(
            *(self._score(x.of(batch, "validation"), x.system) for x in distinct), strict=True
        )
        size = batch.channel.samples
        self.log(
            "score", torch.stack(scores).mean(), batch_size=size, logger=False, prog_bar=True, sync_dist=True
        )
        return rates[0] if distinct[0].equals(Variant(self.system)) else self._score(batch, self.system)[1]

    def on_validation_epoch_end(self) -> None:
        breaches, self._breaches = self._breaches, {}
        if self.logger is not None:
            self.logger.log_metrics({"validation/feasible": float(not breaches)}, self.global_step)
        if breaches and self.trainer.is_global_zero:
            warn(
                f"at step {self.global_step} the design of {type(self.model).__name__} is infeasible, so its "
                f"rate is not one that hardware could reach. {'; '.join(breaches.values())}"
            )

    def test_step(self, batch: Batch) -> None:
        rates = self._score(batch, self.system)[1]
        self.log("test/rate", rates.mean(), batch_size=batch.channel.samples, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["irstorch"] = checkpoint.get("irstorch", {}) | self._record
        checkpoint["irstorch"]["training_users"] = training_users(self.model)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_weights(checkpoint, self.model)
        if "training_users" in checkpoint.get("irstorch", {}):
            record_training_users(self.model, checkpoint["irstorch"]["training_users"])

    def _loss(self, batch: Batch, system: System) -> tuple[Tensor, str]:
        """What this step minimises, and the name under which it is logged."""
        model: Any = told_of(self.model, **batch.errors)
        imitating, (truth, estimate) = self.global_step < self._teacher_steps, batch[:2]
        states = batch.states
        if isinstance(truth, Tracks) and not has_memory(
            model
        ):  # one frame of each track is nearly as informative
            truth, estimate = (x.frame(self.global_step % truth.frames) for x in batch[:2])
            estimate = truth if batch.estimate is batch.channel else estimate
            states = states if states is None else states[:, 0]
        if hasattr(model, "training_loss") and not imitating:
            with within(SampleContext.of(truth, estimate, states)):
                return model.training_loss(truth, system), "loss"
        design = design_of(model, truth, estimate, system, states)
        if imitating and (teacher := self._teacher[0]):
            with torch.no_grad():
                target = design_of(teacher, truth, truth, system, states)
            return imitation_loss(design, target), "imitation"
        return self.loss(design, *flattened(truth, system)), "rate" if self.for_rate else "loss"

    def _score(self, batch: Batch, system: System) -> tuple[Tensor, Tensor]:
        """The mean objective, and the ``[B]`` rates; on tracks, one for each frame."""
        design = design_for_batch(self.model, batch, powered(system, batch))
        channel, system = flattened(batch.channel, powered(system, batch))
        rates = spectral_efficiency(design, channel, system)
        self._breaches = {
            found.constraint: str(found) for found in violations(design, system, channel)
        } | self._breaches
        return rates.mean() if self.for_rate else -self.loss(design, channel, system), rates

    def _is_logged_step(self) -> bool:
        return (self.global_step + 1) % (self.trainer.log_every_n_steps or _MOST_SKIPS_IN_A_ROW) == 0  # type: ignore[attr-defined]

    @torch.no_grad()
    def _keep_buffers_if(self, is_finite: Tensor) -> None:
        for buffer, before in zip(self.model.buffers(), self._buffers_before, strict=True):
            buffer.copy_(buffer.where(is_finite, before))

    def _report_skips(self) -> None:
        unread, self._unread = self._unread, []
        for step, is_finite in unread:
            self._skips_in_a_row = 0 if is_finite else self._skips_in_a_row + 1
            if self._skips_in_a_row:
                self.print(f"step {step}: skipped, because the loss or its gradient is not finite")
            if self._skips_in_a_row >= _MOST_SKIPS_IN_A_ROW:
                raise ValueError(
                    f"the loss or its gradient was not finite in {self._skips_in_a_row} steps in a row"
                )

    def _set_dither(self, dither: float) -> None:
        for module in self.model.modules():
            if isinstance(module, PhaseUpdate):
                module.dither = dither


def design_for_batch(model: nn.Module, batch: Batch, system: System) -> Any:
    return design_of(told_of(model, **batch.errors), batch.channel, batch.estimate, system, batch.states)


def powered(system: System, batch: Batch) -> System:
    """``system`` at the powers that ``batch`` drew."""
    return system if batch.power_dbm is None else replace(system, power_dbm=batch.power_dbm)


def imitation_loss(design: AnyDesign, teacher: AnyDesign) -> Tensor:
    """The mean of one minus the similarities of the IRS, the precoder and the combiner: 0 if they agree.

    For the IRS that is ``|irs^H irs'| / (norm(irs) norm(irs'))``, which leaves out a common phase. For two
    beamformers it is the same measure for ``F F^H`` and ``F' F'^H``, which leaves out the order and phases
    of streams.
    """
    mine, theirs = design.irs.flatten(1), teacher.irs.detach().flatten(1)
    norms = power_or_zero(linalg.energy(mine) * linalg.energy(theirs), -0.5)
    surface = power_or_zero(abs2((mine.conj() * theirs).sum(1)), 0.5) * norms
    beams = (
        _similarity(a, b.detach()) for a, b in zip(_beamformers(design), _beamformers(teacher), strict=True)
    )
    return 1 - (surface.mean() + sum(similarity.mean() for similarity in beams)) / 3


def _beamformers(design: AnyDesign) -> tuple[Tensor, Tensor]:
    return (
        design.analog_precoder.unsqueeze(-3) @ design.baseband_precoder,
        design.analog_combiner.unsqueeze(-3) @ design.baseband_combiner,
    )


def _similarity(first: Tensor, second: Tensor) -> Tensor:
    a, b = (x * power_or_zero(linalg.energy(x.flatten(-2)), -0.5)[..., None, None] for x in (first, second))
    across, own, other = (linalg.energy((x.mH @ y).flatten(-2)) for x, y in ((a, b), (a, a), (b, b)))
    return across * power_or_zero(own * other, -0.5)
