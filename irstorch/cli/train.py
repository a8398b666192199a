"""``irstorch-train``: from the training config to a fitted model and its test table."""

import inspect
import os
import re
import shlex
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from torch import nn

from ..evaluation.comparison import count_samples
from ..evaluation.plans import Plan, Setting
from ..evaluation.saving import Saving
from ..evaluation.sweeps import run_in_folder
from ..evaluation.tasks import TRAINING_OBJECTIVES
from ..models import (
    ENTRIES,
    WITH_WEIGHTS,
    ActiveSensing,
    SiteCodebook,
    Tracker,
    config_of,
    fitted_to,
    load_model,
    read_checkpoint,
    uses_pilots,
)
from ..native.guard import in_use
from ..numerics import checks
from ..physics import HasConstraints, HasObjective
from ..training.callbacks import AtomicIO, LastAndBest, StepBar, ValidateAtTheEnd
from ..training.dashboard import Dashboard, StepLogger, baselines_for
from ..training.data import ChannelDataModule
from ..training.module import BeamformingModule
from ..training.preparation import require_room_to_train, start_probes
from .folder import claim
from .job import Job, flatten, say
from .launch import launch
from .learner import chosen_config, sizes_for
from .lineup import checkpoint_for, with_training_users
from .resume import MAY_CHANGE, carry_over_best, resumed
from .sections import bound_to, build_model, build_objective, parsed
from .settings import build_setting, digests, hardware_of, prepared, try_out


def main() -> None:
    launch("train", train)


def train(job: Job) -> None:
    warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|in eval mode at the start).*")
    config, done = job.config(), 0
    if config["resume"] is None:
        config = chosen_config(job, _test_setting(config, job))
    else:
        config, done = resumed(job, config)
    if (
        config["teacher"] and config["teacher_steps"] is None
    ):  # recorded, so that a longer run does not imitate again
        config["teacher_steps"] = max(
            1, checks.integer("trainer.max_steps", config["trainer"]["max_steps"]) // 3
        )
    job.show(config)
    setting, folder = _test_setting(config, job), Path(config["output_dir"])
    source, system, init = setting.source, setting.system, None if config["resume"] else config["init"]
    model = _model(config, setting, init)
    teacher = _other_model("teacher", config, setting)
    baseline = None if config["baseline"] == "untrained" else _other_model("baseline", config, setting)
    module = BeamformingModule(
        model,
        system,
        **_optimisation(config),
        variants=config["variants"],
        model_arguments=parsed("model", config["model"], {})[1]
        | sizes_for(config["model"], system, config["pilots"]),
        seed=config["seed"],
        objective=setting.objective or TRAINING_OBJECTIVES.get(config["benchmark"]["unit"], "sum_rate"),
        constraints=setting.constraints or None,
        teacher=teacher and fitted_to(teacher, source, system),
        teacher_steps=config["teacher_steps"] or 0,
        log_each_gradient=checks.flag("log_each_gradient", config["log_each_gradient"]),
    )
    data = ChannelDataModule(
        source,
        setting.batch_size or 64,
        config["train_power_dbm"],
        config["validation_samples"],
        seed=config["seed"],
        validation_power_dbm=config["validation_power_dbm"],
    )
    if isinstance(model, Tracker) and (source.frames or 0) - source.delay_frames < 2:
        raise ValueError("Tracker learns from tracks of at least two frames: set data.frames")
    try_out(replace(setting, models={"the model": model}, split="validation"))
    trainer = _trainer(config, done)
    device = trainer.strategy.root_device
    if device.type == "cpu":
        require_room_to_train(model, source, system, data.batch_size)
    claim("train", config, {key: x for key, x in config.items() if key not in MAY_CHANGE} | digests(config))
    if config["resume"]:
        carry_over_best(config["resume"], folder)
    elif init is None:
        start_probes(model, source, system)
    try:
        trainer.fit(module, data, ckpt_path=config["resume"])
    except (SystemExit, KeyboardInterrupt):  # Lightning exits with 0 after SIGTERM, which reads as finished
        if trainer.progress_bar_callback:  # or it would draw itself again below the command
            trainer.progress_bar_callback.on_train_end(trainer, module)
        _say_how_to_resume(folder / "checkpoints" / "last.ckpt")
        sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))
    if trainer.world_size > 1 and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if trainer.is_global_zero:
        references = {"untrained": _model(config, setting, None)} | (
            {"initial": _model(config, setting, init)} if init else {}
        )
        references |= {} if baseline is None else {str(setting.baseline): baseline}
        _test(folder, model, references, replace(setting, batch_size=None), device)
        print(f"\nIntervals are 95%. Backend: {in_use(device.type, getattr(torch, config['dtype']))}.")
        print(f"Checkpoints and results are in {folder}\nTo look at the run: tensorboard --logdir {folder}")


def _test_setting(config: dict[str, Any], job: Job) -> Setting:
    data = config["data"]
    if data["split"] not in (None, "all", "test") or data["source"] == "log":
        raise ValueError(
            "training always tests on the test users; data.split and data=log are for evaluation"
        )
    checks.integer("seed", config["seed"], 0)
    config = config | {
        "data": data | {"split": "train"},
        "seed": checks.integer("test_seed", config["test_seed"], 0),
    }
    setting = build_setting(config, job.overridden)
    if setting.origin["split"] != "train":
        raise ValueError(
            f"{data['path']} holds the {setting.origin['split']} channels of "
            f"data={setting.origin.get('source')}, so training on it would leak them. Store others with "
            "data.split=train save.channels=true"
        )
    return replace(setting, split="test", samples=count_samples(setting.source, "test", data["samples"]))


def _model(config: dict[str, Any], setting: Setting, init: Any) -> nn.Module:
    """Return the run's model with its initial weights, or with those of ``init``."""
    torch.manual_seed(config["seed"] % 2**63)
    model = build_model(
        "model", config["model"], **sizes_for(config["model"], setting.system, config["pilots"])
    )
    if init is not None:
        path = checkpoint_for(init, config)
        with_training_users(load_model(path, model), read_checkpoint(path)["irstorch"], config)
    if isinstance(model, HasObjective):  # it maximises what it is trained on
        model.objective = build_objective(config["objective"])
    if setting.constraints and isinstance(model, HasConstraints):
        model.constraints = setting.constraints
    return prepared({"": model.train()}, config)[""]


def _other_model(key: str, config: dict[str, Any], setting: Setting) -> nn.Module | None:
    """Return the ``teacher`` or the ``baseline``, which is a built-in model or a checkpoint."""
    if config[key] is None:
        return None
    name = str(config[key]).replace("-", "_")
    if not Path(config[key]).is_file() and "+" not in name:
        checks.choice(f"{key}, if not a checkpoint,", name, list(ENTRIES))
    if Path(config[key]).is_file() or name in WITH_WEIGHTS:
        model = load_model(checkpoint_for(config[key], config))
    else:
        model = build_model(key, config_of(name))
    model = prepared(
        {"": model}, config | {"pilots": config["pilots"] if uses_pilots(model) and key == "baseline" else {}}
    )[""]
    try_out(replace(setting, models={f"the {key}": model}, split="validation"))
    return model


def _optimisation(config: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``BeamformingModule`` that the sections ``optimizer`` and ``schedule`` give."""
    sections = {"optimizer": dict(config["optimizer"]), "schedule": config["schedule"]}
    arguments = {key: sections["optimizer"].pop(key) for key in ("learning_rate", "half_life_steps")}
    for name, section in sections.items():
        if section.get("_target_"):
            arguments[name] = bound_to(name, *parsed(name, section, {}), 1)
    return arguments


def _trainer(config: dict[str, Any], done: int) -> Trainer:
    section, folder = config["trainer"], Path(config["output_dir"])
    checks.known_keys(section, inspect.signature(Trainer).parameters, "trainer.")
    checks.integer("trainer.max_steps", section["max_steps"], max(1, done))
    steps, batches = (
        checks.integer(f"trainer.{key}", section.get(key, 1))
        for key in ("val_check_interval", "accumulate_grad_batches")
    )
    hardware = hardware_of(section)
    if hardware["strategy"] != "auto":  # a model need not use all its parameters under every variant
        hardware["strategy"] += "_find_unused_parameters_true"
    shown = flatten(
        {key: x for key, x in config.items() if key not in ("output_dir", "overwrite", "resume", "benchmark")}
    )
    callbacks = [
        ValidateAtTheEnd(),
        Dashboard({key: x if isinstance(x, int | float) else str(x) for key, x in shown.items()}),
        LastAndBest(folder / "checkpoints", {"config": config} | digests(config)),
    ]
    if section.get("enable_progress_bar", True):
        callbacks.append(StepBar(refresh_rate=5))
    options = (
        {"num_sanity_val_steps": -1, "check_val_every_n_epoch": None, "enable_model_summary": False}
        | hardware
        | section
    )
    options |= {
        "accelerator": hardware["accelerator"],
        "val_check_interval": steps * batches,
    }  # Lightning counts batches
    logger = StepLogger(
        folder / "tensorboard", "", "learned", default_hp_metric=False, purge_step=done + 1 if done else None
    )
    try:
        return Trainer(
            **options, logger=logger, callbacks=callbacks, plugins=[AtomicIO()], default_root_dir=folder
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error


def _say_how_to_resume(last: Path) -> None:
    if last.exists():
        words = [sys.executable] if sys.argv[0].endswith(".py") else []
        words += [
            x.removeprefix("++") for x in sys.argv if not re.match(r"\+\+(resume|overwrite|output_dir)=", x)
        ]
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        say(f"\nTraining was interrupted. This command resumes it:\n{join([*words, f'resume={last}'])}")


def _test(
    folder: Path, model: nn.Module, references: dict[str, nn.Module], setting: Setting, device: torch.device
) -> None:
    best, example = (
        folder / "checkpoints" / "best.ckpt",
        setting.source.snapshots().draw("test", torch.arange(1))[0],
    )
    models = baselines_for(model, example, setting.system, floors=False)
    model = load_model(best, model) if best.exists() else model
    if (
        isinstance(model, ActiveSensing) and model.slots > 1
    ):  # the baseline that knows the site as well as it does
        models["site_codebook"] = SiteCodebook.of(model)
    models |= references | {"learned": model}
    (folder / "points" / "000.pt").unlink(missing_ok=True)  # the test of the run before it was extended
    print("\nTest of best.ckpt, on channels that training and validation never saw:")
    run_in_folder(
        Plan([replace(setting, models=models).unseen_by(models.values())]), folder, Saving(), device
    )


if __name__ == "__main__":
    main()
