"""From the evaluation config to a sweep."""

import copy
import math
import re
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.utilities.rank_zero import rank_zero_only
from torch import nn

from ..evaluation.comparison import require_room
from ..evaluation.plots import check_label
from ..evaluation.sweeps import Saving, Setting, Sweep, run_correlation, run_sweep
from ..io.disk import digest
from ..models.checkpoints import load_model, pretrained, read_checkpoint, shipped_weights
from ..models.registry import LEARNED, MODELS, NEED_PATHS, target_of
from ..numerics import checks
from . import _build
from ._config_files import check_keys, flatten, known_keys, shipped, unknown_key
from ._folder import claim
from ._launch import Job, check_top_level

_say = rank_zero_only(print)


def evaluate(job: Job) -> None:
    config = job.config
    if "model" in config:  # a user's YAML may name models as the command line does
        named, composed = _named(config.pop("model"), config["seed"]), config.get("models", {})
        if "model" not in job.overridden:
            added = {name: spec for name, spec in composed.items() if name not in MODELS}
            config["models"] = {name: spec | composed.get(name, {}) for name, spec in named.items()} | added
    check_top_level(config, "evaluate", ("models", "system", "data", "sweep"))
    check_keys("trainer", config["trainer"], ("accelerator", "devices", "num_nodes"))
    sweep, saving = _sweep(job), _saving(config["save"])
    fabric = Fabric(**_build.hardware(config["trainer"], job.local_multirun))
    channel_file = _build.data_digest(config)
    models, weights = _models(job, sweep.settings[0], channel_file)
    for setting in sweep.settings:
        require_room(len(models), setting.system, setting.samples, saving.designs)
        saving.require_room(setting)
    _build.try_out(models, sweep.settings[0], sweep.settings[0].split)
    identity = {key: config[key] for key in ("seed", "dtype", "models", "system", "save", "checkpoint_class")}
    identity["data"] = {
        key: value for key, value in config["data"].items() if key not in ("batch_size", "path")
    }
    identity["sweep"] = {key: config["sweep"].get(key) for key in ("name", "key", "values")}
    identity |= {
        "order of models": list(models),
        "set of weights": weights,
        "channel file": channel_file,
    }
    claim("evaluate", job.folder, config, identity, sweep.name or "distribution", may_continue=True)
    if sweep.name == "correlation":
        rank_zero_only(run_correlation)(sweep, job.folder)
    else:
        if sweep.name:
            _say(f"If this is interrupted, the same command with output_dir={job.folder} continues it.")
        fabric.launch(partial(_on_each_rank, partial(run_sweep, models, sweep, job.folder, saving)))
    _say(f"\nIntervals are 95%. Results are in {job.folder}")


def _on_each_rank(run: Callable[[torch.device], None], fabric: Fabric) -> None:
    run(fabric.device)


def _models(job: Job, setting: Setting, channel_file: str | None) -> tuple[dict[str, nn.Module], list[str]]:
    """The models by name, and the digests of the weights that they were given."""
    config, models, files = job.config, {}, []
    specs = dict(config["models"])
    if _build.is_dense(setting) and "model" not in job.overridden:
        _say(f"Left out, for want of angles: {', '.join(n for n in specs if n in NEED_PATHS)}")
        specs = {name: spec for name, spec in specs.items() if name not in NEED_PATHS}
    torch.manual_seed(config["seed"] % 2**63)
    for name, spec in specs.items():
        if not re.fullmatch(r"[A-Za-z]\w{0,40}", str(name), re.ASCII):
            raise ValueError(
                f"a model's name is a letter and up to 40 letters, digits or underscores; got {name!r}"
            )
        if name not in LEARNED:
            models[name] = _build.build_model(f"models.{name}", spec)
        elif spec == {"_target_": target_of(name)}:
            models[name] = pretrained(name)
            files.append(shipped_weights(name))
        else:
            raise ValueError(
                f"models.{name} means the shipped weights and takes no settings; use another name"
            )
    given = config["checkpoint"]
    paths = given if isinstance(given, list) else [] if given is None else [given]
    own_class = None if config["checkpoint_class"] is None else _build.locate(config["checkpoint_class"])
    for number, path in enumerate(paths, 1):
        record = read_checkpoint(path)["irstorch"]
        name = "checkpoint" if len(paths) == 1 else f"checkpoint_{number}"
        models[name] = load_model(path, None if record["model"] else own_class)
        if channel_file and record.get("run", {}).get("channel_file") == channel_file:
            _warn_of_training_users(path, record["run"], config)
    if not models:
        raise ValueError("there is no model to evaluate; choose one with model=")
    for model in models.values():
        _build.cast(model, _build.real_dtype(config))
    return models, [digest(path) for path in (*files, *paths)]


def _warn_of_training_users(path: str, run: dict[str, Any], config: dict[str, Any]) -> None:
    usual = shipped("data/file")["fractions"]
    then, now = (data.get("fractions", usual) for data in (run["config"]["data"], config["data"]))
    if config["data"].get("split") != "test" or now[2] > then[2]:  # a smaller test share is a subset
        _say(
            f"warning: {path} was trained on users of this file; "
            f"data.split=test 'data.fractions={then}' keeps to the others"
        )


def _named(names: Any, seed: int) -> dict[str, dict[str, Any]]:
    specs: dict[str, dict[str, Any]] = {}
    for name in names if isinstance(names, list) else [names]:
        if str(name) not in MODELS:
            raise ValueError(f"there is no model {name!r}; choose from {', '.join(MODELS)}")
        specs[name] = {"_target_": target_of(name)} | ({"seed": seed} if name == "random_irs" else {})
    return specs


def _sweep(job: Job) -> Sweep:
    config, section = job.config, job.config["sweep"]
    check_keys("sweep", section, ("name", "key", "values", "label", "scale"))
    key, values, scale = section.get("key"), section.get("values"), section.get("scale", "linear")
    if key is None and not values:
        return Sweep([_build.build_setting(config)])
    if not key or not isinstance(values, list) or not values:
        raise ValueError(
            "a sweep needs both sweep.key=system.NAME (or data.NAME) and 'sweep.values=[a,b,...]'"
        )
    if scale not in ("linear", "log", "category"):
        raise ValueError(f"sweep.scale must be linear, log or category, got {scale!r}")
    keys = [str(k) for k in (key if isinstance(key, list) else [key])]
    sweepable = list(flatten({part: config[part] for part in ("system", "data")}))
    for key in keys:
        if key not in sweepable:
            known = [name for name in known_keys("evaluate") if name.startswith(("system.", "data."))]
            raise ValueError(f"cannot sweep {key}: {unknown_key(key, known)}")
        if key in job.overridden:
            raise ValueError(
                f"{key} is being swept, so setting it has no effect; change sweep.values instead"
            )
    settings, positions = [], [_axis_value(keys[0], value) for value in values]
    if len(set(positions)) < len(positions):  # arrays of one size in several shapes
        positions = [str(value) for value in values]
    if scale == "log" and any(not isinstance(x, str) and x <= 0 for x in positions):
        raise ValueError("sweep.scale=log needs positive sweep.values")
    for value, position in zip(values, positions, strict=True):
        point = copy.deepcopy(config)
        for key in keys:
            part, _, setting = key.partition(".")
            point[part][setting] = value
        settings.append(_build.build_setting(point, position))
    if _build.is_dense(settings[0]) and {"system.spacing", "system.bandwidth_hz"}.intersection(keys):
        raise ValueError("the spacing and the bandwidth are fixed in dense matrices, and cannot be swept")
    name = str(section.get("name") or keys[0].partition(".")[2])
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"sweep.name becomes a file name, so it cannot be {name!r}")
    label = str(section.get("label") or ", ".join(keys))
    check_label(label)
    return Sweep(settings, name, label, scale)


def _axis_value(key: str, value: Any) -> float | str:
    if value is None:
        return math.inf  # continuous phases
    if (
        key in ("system.tx", "system.rx", "system.irs")
        and isinstance(value, list)
        and all(type(n) is int for n in value)
    ):
        return math.prod(value)
    return value if type(value) in (int, float) else str(value)


def _saving(section: Any) -> Saving:
    check_keys("save", section, (field.name for field in fields(Saving)))
    saving = Saving(**section)
    for name in ("rates", "designs", "channels"):
        checks.flag(f"save.{name}", getattr(saving, name))
    if saving.format not in ("npz", "mat"):
        raise ValueError(f"save.format must be npz or mat, got {saving.format!r}")
    return saving
