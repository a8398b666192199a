"""From the training config to a fitted model and its test table."""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

from ..evaluation.sweeps import Saving, Setting, Sweep, run_sweep
from ..models.checkpoints import load_model, read_checkpoint, shipped_weights
from ..models.registry import LEARNED, MODELS, target_of
from ..numerics import checks
from ..training import BeamformingModule, ChannelDataModule
from ..training.checkpointing import AtomicIO, LastAndBest, ValidateAtTheEnd
from ..training.dashboard import Dashboard
from ..training.progress import StepBar
from . import _build
from ._config_files import check_keys, flatten
from ._folder import claim
from ._launch import Job, check_top_level
from ._resume import MAY_CHANGE, carry_over_best, chosen_keys, resumed


def train(job: Job) -> None:
    check_top_level(job.config, "train", ("model", "system", "data"))
    done = 0
    if job.config["resume"] is not None:
        job, done = resumed(job)
    elif job.config["init"] is not None and not any(key.startswith("model.") for key in chosen_keys(job)):
        job.config["model"] = _model_of(_initial_weights(job.config["init"])) or job.config["model"]
    config = job.config
    setting = _build.build_setting(config)
    if config["data"].get("split", "all") not in ("all", "test"):
        raise ValueError("training always tests on the test users; data.split is for evaluation")
    setting = (
        _build.build_setting(config | {"data": config["data"] | {"split": "test"}})
        if setting.split == "all"
        else setting
    )
    model = _model(config)
    check_keys("optimizer", config["optimizer"], ("learning_rate", "half_life_steps"))
    module = BeamformingModule(
        model,
        setting.system,
        **config["optimizer"],
        variants=config["variants"],
        model_arguments=_build.arguments_of(config["model"]),
        seed=config["seed"],
    )
    data = ChannelDataModule(
        setting.source, setting.batch_size or 64, config["train_power_dbm"], config["validation_samples"]
    )
    _build.try_out({"the model": model}, setting, "validation")
    model.train()
    run = {"config": config, "channel_file": _build.data_digest(config)}
    trainer = _trainer(job, run, done)
    identity = {key: value for key, value in config.items() if key not in MAY_CHANGE}
    claim("train", job.folder, config, identity, "distribution", may_continue=config["resume"] is not None)
    if config["resume"] is not None:
        carry_over_best(config["resume"], job.folder)
    trainer.fit(module, data, ckpt_path=config["resume"])
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if trainer.is_global_zero:
        _test(job.folder, model, replace(setting, batch_size=None), trainer.strategy.root_device)


def _model(config: dict[str, Any]) -> nn.Module:
    torch.manual_seed(config["seed"] % 2**63)
    model = _build.build_model("model", config["model"])
    if config["init"] is not None and config["resume"] is None:
        load_model(_initial_weights(config["init"]), model)
    return _build.cast(model, _build.real_dtype(config))


def _initial_weights(init: Any) -> Any:
    return shipped_weights(init) if init in LEARNED else init


def _model_of(checkpoint: Any) -> dict[str, Any] | None:
    """The config of the checkpoint's model, if that is one of irstorch's own."""
    name = read_checkpoint(checkpoint)["irstorch"]["model"]
    if name not in LEARNED:
        return None
    model: Any = load_model(checkpoint)
    return {"_target_": target_of(name), **model.arguments}


def _trainer(job: Job, run: dict[str, Any], done: int) -> Trainer:
    section = job.config["trainer"]
    check_keys("trainer", section, inspect.signature(Trainer).parameters)
    checks.integer("trainer.val_check_interval", section["val_check_interval"])
    if checks.integer("trainer.max_steps", section["max_steps"]) < done:
        raise ValueError(f"the checkpoint is at step {done}, past trainer.max_steps={section['max_steps']}")
    hardware = _build.hardware(section, job.local_multirun)
    if hardware["strategy"] != "auto":  # a model need not use all its parameters under every variant
        hardware["strategy"] += "_find_unused_parameters_true"
    shown = {
        key: value for key, value in job.config.items() if key not in ("output_dir", "overwrite", "resume")
    }
    hyperparameters = {
        k: v if isinstance(v, int | float | str) else str(v) for k, v in flatten(shown).items()
    }
    callbacks = [ValidateAtTheEnd(), Dashboard(hyperparameters), LastAndBest(job.folder / "checkpoints", run)]
    if section.get("enable_progress_bar", True):
        callbacks.append(StepBar(refresh_rate=5))
    logger = TensorBoardLogger(
        job.folder / "tensorboard",
        "",
        "learned",
        default_hp_metric=False,
        purge_step=done + 1 if done else None,
    )
    defaults = {"num_sanity_val_steps": -1, "check_val_every_n_epoch": None, "enable_model_summary": False}
    try:
        return Trainer(
            **defaults | section | hardware | {"strategy": section.get("strategy", hardware["strategy"])},
            logger=logger,
            callbacks=callbacks,
            plugins=[AtomicIO()],
            default_root_dir=job.folder,
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error


def _test(folder: Path, model: nn.Module, setting: Setting, device: torch.device) -> None:
    best = folder / "checkpoints" / "best.ckpt"
    names = ["subspace"] if _build.is_dense(setting) else ["expert", "subspace"]
    models: dict[str, nn.Module] = {name: MODELS[name]() for name in names}
    models["learned"] = load_model(best, model) if best.exists() else model
    (folder / "points" / "000.npz").unlink(missing_ok=True)  # the test of the run before it was extended
    print("\nTest of best.ckpt, on channels that training and validation never saw:")
    run_sweep(models, Sweep([setting]), folder, Saving(), device)
    print(f"\nIntervals are 95%. Checkpoints and results are in {folder}")
    print(f"To look at the run: tensorboard --logdir {folder}")
