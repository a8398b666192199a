"""From the training config to a fitted model and its test table."""

import inspect
import signal
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from torch import nn

from ..evaluation.plans import Plan, Setting
from ..evaluation.saving import Saving
from ..evaluation.sweeps import run_in_folder
from ..models.active import ActiveSensing
from ..models.checkpoints import load_model, read_checkpoint
from ..models.multiuser import closed_form_objective
from ..models.pilot_model import with_pilots
from ..models.registry import TRAINABLE, config_of, target_of
from ..models.site_codebook import SiteCodebook
from ..models.tracker import Tracker
from ..native.guard import in_use
from ..numerics import checks
from ..physics.objectives.loss import HasConstraints, HasObjective
from ..training.baselines import baselines_for
from ..training.checkpointing import AtomicIO, LastAndBest, ValidateAtTheEnd
from ..training.dashboard import Dashboard, StepLogger
from ..training.data import ChannelDataModule
from ..training.memory import require_room_to_train
from ..training.module import BeamformingModule
from ..training.probe_coverage import start_probes
from ..training.progress import StepBar
from . import _build, _data
from ._config_files import check_keys, flatten, shortened
from ._folder import claim
from ._job import Job, say
from ._lineup import checkpoint_for, recall_training_users
from ._problem import build_objective
from ._recipes import OWN_NETWORK, fit_to_tracks, follow_recipe
from ._resume import MAY_CHANGE, carry_over_best, chosen_keys, resumed
from ._task import task_of
from ._teacher import teaching


def train(job: Job) -> None:
    _build.quieten_lightning()
    job, done = (job, 0) if job.config["resume"] is None else resumed(job)
    config, setting = job.config, _test_setting(job)
    if config["resume"] is None:
        setting = _follow_choices(job, setting)
    sizes = _build.sizes_for(config["model"], setting.system, config["pilots"])
    model = _model(config, sizes, setting, config["init"] if config["resume"] is None else None)
    module = BeamformingModule(
        model,
        setting.system,
        **_optimisation(config),
        variants=config["variants"],
        model_arguments=_build.arguments_of(config["model"]) | sizes,
        seed=config["seed"],
        objective=build_objective(config["objective"]),
        constraints=setting.constraints or None,
        log_each_gradient=checks.flag("log_each_gradient", config["log_each_gradient"]),
        **teaching(config, setting),
    )
    data = ChannelDataModule(
        setting.source,
        setting.batch_size or 64,
        config["train_power_dbm"],
        config["validation_samples"],
        seed=config["seed"],
    )
    if isinstance(model, Tracker) and (setting.source.frames or 0) - setting.source.delay_frames < 2:
        raise ValueError("Tracker learns from tracks of at least two frames: set data.frames")
    _build.try_out(replace(setting, models={"the model": model}, split="validation"))
    trainer = _trainer(job, {"config": config, "channel_file": _data.data_digest(config)}, done)
    if trainer.strategy.root_device.type == "cpu":
        require_room_to_train(model, setting.source, setting.system, data.batch_size)
    identity = {key: value for key, value in config.items() if key not in MAY_CHANGE}
    identity["coupling file"] = _data.coupling_digest(config)
    claim("train", job.folder, config, identity, "distribution", may_continue=config["resume"] is not None)
    if config["resume"] is not None:
        carry_over_best(config["resume"], job.folder)
    elif config["init"] is None:
        start_probes(model, setting.source, setting.system, config["trainer"]["max_steps"])
    _fit(trainer, module, data, job)
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if trainer.is_global_zero:
        device = trainer.strategy.root_device
        _test(
            job.folder, model, _references(config, sizes, setting), replace(setting, batch_size=None), device
        )
        print(f"\nIntervals are 95%. Backend: {in_use(device.type, _data.real_dtype(config))}.")
        if task := task_of(config):
            print(f"The task's own score is the {task.metric.label}, which its evaluation gives.")
        print(f"Checkpoints and results are in {job.folder}")
        print(f"To look at the run: tensorboard --logdir {job.folder}")


def _test_setting(job: Job) -> Setting:
    config = job.config
    if config["data"].get("split") not in (None, "all", "test"):
        raise ValueError("training always tests on the test users; data.split is for evaluation")
    if config["data"].get("source") == "log":
        raise ValueError("data=log is a single channel, which serves evaluation and not training")
    if _data.is_held_out(origin := _data.file_origin(config["data"])):
        raise ValueError(
            f"{config['data']['path']} holds the {origin['split']} channels of data={origin.get('source')}, "
            "so training on it would leak them. Store others with data.split=train save.channels=true"
        )
    tested = {
        "data": config["data"] | {"split": "test"},
        "seed": checks.integer("test_seed", config["test_seed"], 0),
    }
    checks.integer("seed", config["seed"], 0)
    return _data.build_setting(config | tested, job.overridden)


def _follow_choices(job: Job, setting: Setting) -> Setting:
    """Fit what the user left at its default to what they chose."""
    config, grouped = job.config, (setting.source.users or 1) > 1
    chosen = chosen_keys(job, but_for_group="data")  # a source leaves the batch size to the recipe
    task = task_of(config)
    if not any(key.startswith("model.") for key in chosen):
        started = None if config["init"] is None else _model_of(checkpoint_for(config["init"], config))
        usual = "general" if _needs_general(config) else "multiuser" if grouped else None
        usual = task.learner if task else usual
        config["model"] = started or (config_of(usual) if usual else config["model"])
    elif task and "model._target_" not in chosen:  # arguments alone are those of the task's model
        config["model"] = config["model"] | config_of(task.learner)
    if "train_power_dbm" not in chosen and config["system"].get("snr_db") is not None:
        config["train_power_dbm"] = None
    model = config["model"] if isinstance(config["model"], dict) else {}
    name = next((name for name in TRAINABLE if target_of(name) == model.get("_target_")), "")
    name = name or OWN_NETWORK * bool(_build.sizes_for(model, setting.system, {}))
    if name in ("multiuser", "general"):  # it maximises what it is trained on
        own = model.pop("objective", "sum_rate")
        config["objective"] = (
            config["objective"] if any(key.startswith("objective") for key in chosen) else own
        )
    if name == "multiuser":
        model["objective"] = closed_form_objective(build_objective(config["objective"]))
    if name == "pilot_network" and config["data"].get("source") == "rician_site":
        model.setdefault("absolute_phase", config["pilots"].get("feedback") in (None, "coherent"))
    follow_recipe(config, name, chosen, grouped, stored=setting.source.size("test") is not None)
    fit_to_tracks(config, name, chosen, setting.source.frames)
    return _test_setting(job) if name or setting.source.frames else setting


def _needs_general(config: dict[str, Any]) -> bool:
    closed_form = config["objective"] in ("sum_rate", "proportional_fair") and not config["constraints"]
    return config["surface"] not in (None, "ideal") or not closed_form


def _optimisation(config: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``BeamformingModule`` that the sections ``optimizer`` and ``schedule`` give."""
    arguments: dict[str, Any] = {}
    for name, own in (("optimizer", ("learning_rate", "half_life_steps")), ("schedule", ())):
        section = config[name] or {}
        target = section.get("_target_") if isinstance(section, dict) else None
        kind = None if target is None else _build.locate(target)
        taken = [] if kind is None else list(inspect.signature(kind).parameters)[1:]
        check_keys(name, section, [*own, "_target_", *(key for key in taken if key != "lr")])
        given = _build.arguments_of(section)
        arguments |= {key: given.pop(key) for key in own if key in given}
        arguments[name] = None if kind is None else partial(kind, **given)
    return arguments


def _fit(trainer: Trainer, module: BeamformingModule, data: ChannelDataModule, job: Job) -> None:
    try:
        trainer.fit(module, data, ckpt_path=job.config["resume"])
    except (SystemExit, KeyboardInterrupt):  # Lightning exits with 0 after SIGTERM, which reads as finished
        if trainer.progress_bar_callback:  # or it would draw itself again below the command
            trainer.progress_bar_callback.on_train_end(trainer, module)
        last = job.folder / "checkpoints" / "last.ckpt"
        if last.exists():
            again = job.command_line(("resume", "overwrite", "output_dir"), f"resume={last}")
            say(f"\nTraining was interrupted. This command resumes it:\n{again}")
        else:
            again = job.command_line(
                ("overwrite", "output_dir"), f"output_dir={job.folder}", "overwrite=true"
            )
            say(f"\nTraining was interrupted before any checkpoint. This command runs it again:\n{again}")
        sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))


def _model(config: dict[str, Any], sizes: dict[str, Any], setting: Setting, init: Any) -> nn.Module:
    """Return the run's model with its initial weights, or with those of ``init``."""
    torch.manual_seed(config["seed"] % 2**63)
    model = _build.build_model("model", config["model"], **sizes)
    if init is not None:
        load_model(path := checkpoint_for(init, config), model)
        recall_training_users(model, read_checkpoint(path)["irstorch"], config)
    if isinstance(model, HasObjective):  # it maximises what it is trained on
        model.objective = build_objective(config["objective"])
    if setting.constraints and isinstance(model, HasConstraints):
        model.constraints = setting.constraints
    model = _build.cast(model, _data.real_dtype(config)).train()
    return with_pilots(model, **_data.pilot_settings(config, [model]))


def _references(config: dict[str, Any], sizes: dict[str, Any], setting: Setting) -> dict[str, nn.Module]:
    """Return the model without training and, if the run began from other weights, with those."""
    models = {"untrained": _model(config, sizes, setting, None)}
    if config["init"] is not None and config["resume"] is None:
        models["initial"] = _model(config, sizes, setting, config["init"])
    return models


def _model_of(checkpoint: Any) -> dict[str, Any] | None:
    """The config of the checkpoint's model, if that is one of irstorch's own."""
    name = read_checkpoint(checkpoint)["irstorch"]["model"]
    if name not in TRAINABLE:
        return None
    model: Any = load_model(checkpoint)
    arguments = {key: value for key, value in model.arguments.items() if key not in ("system", "constraints")}
    if name == "active" and not arguments["learned_probes"]:  # older weights go on to learn the TX-IRS link
        del arguments["wary"]
    if isinstance(
        arguments.get("objective"), dict
    ):  # a built-in one as a section; a user's must be named again
        arguments["objective"] = (
            "sum_rate" if "class" in arguments["objective"] else shortened(arguments["objective"])
        )
    return {"_target_": target_of(name), **arguments}


def _trainer(job: Job, run: dict[str, Any], done: int) -> Trainer:
    section = job.config["trainer"]
    check_keys("trainer", section, inspect.signature(Trainer).parameters)
    steps = checks.integer("trainer.val_check_interval", section["val_check_interval"])
    batches = checks.integer("trainer.accumulate_grad_batches", section.get("accumulate_grad_batches", 1))
    section = section | {"val_check_interval": steps * batches}  # Lightning counts batches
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
    logger = StepLogger(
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


def _test(
    folder: Path, model: nn.Module, references: dict[str, nn.Module], setting: Setting, device: torch.device
) -> None:
    best = folder / "checkpoints" / "best.ckpt"
    example = setting.source.snapshots().draw("test", torch.arange(1))[0]
    models = baselines_for(model, example, setting.system, floors=False)
    model = load_model(best, model) if best.exists() else model
    if (
        isinstance(model, ActiveSensing) and model.slots > 1
    ):  # the baseline that knows the site as well as it does
        models["site_codebook"] = SiteCodebook.of(model)
    models |= references | {"learned": model}
    (folder / "points" / "000.npz").unlink(missing_ok=True)  # the test of the run before it was extended
    print("\nTest of best.ckpt, on channels that training and validation never saw:")
    run_in_folder(
        Plan([replace(setting, models=models).unseen_by(models.values())]), folder, Saving(), device
    )
