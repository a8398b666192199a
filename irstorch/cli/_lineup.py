"""The models of an evaluation: built-in ones, the user's own, and checkpoints."""

import inspect
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..channels.training_users import record_training_users
from ..evaluation.plans import Setting
from ..io.disk import PathLike, digest
from ..models.checkpoints import as_shipped, model_of, read_checkpoint, shipped_weights
from ..models.multiuser import MultiUserRefiner
from ..models.pilot_model import PILOT_SETTINGS, with_pilots
from ..models.registry import ENTRIES, NETWORKS, WITH_WEIGHTS, config_of
from ..physics.objectives.base import Objective, requirements_of
from ..physics.objectives.loss import HasConstraints, HasObjective, for_constraints, for_objective
from . import _build, _data
from ._config_files import shipped
from ._job import Job, say
from ._problem import build_objective
from ._task import task_of

_FOR_GROUPS = ("zero_forcing", "wmmse", "multiuser")


class Lineup:
    """Builds each model once, however many points of a sweep it serves.

    Args:
        has_paths, grouped: What the data is like. Unless the command line names the models, those that
            cannot serve it are left out.

    Attributes:
        weights: The digests of the files that the models were given.
    """

    def __init__(self, job: Job, has_paths: bool, grouped: bool) -> None:
        self._named, self._has_paths, self._grouped = "model" in job.overridden, has_paths, grouped
        self._built: dict[str, nn.Module] = {}
        self.weights: list[str] = []
        if left_out := [name for name in self._asked(job.config) if name not in self.specs(job.config)]:
            reason = "as they serve one user" if grouped else "for want of angles"
            say(f"Left out, {reason}: {', '.join(left_out)}")
        torch.manual_seed(job.config["seed"] % 2**63)

    def specs(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """The config of each model by name, without the checkpoints."""
        asked = self._asked(config)
        if self._named:
            return asked
        kept = {name: spec for name, spec in asked.items() if self._serves(name)}
        replaced = self._grouped and len(kept) < len(asked)
        return {name: config_of(name) for name in _FOR_GROUPS if replaced} | kept

    def models(self, config: Mapping[str, Any], setting: Setting) -> dict[str, nn.Module]:
        """The models at one point. They take its objective and constraints, unless they have their own."""
        models, specs, objective = {}, self.specs(config), setting.objective
        for name, spec in specs.items():
            by_task = name in NETWORKS and spec == config_of(name)
            if by_task and not self._named and not _has_weights(name, config):
                say(f"Left out, as no weights ship for {config['pilots'].get('slots')} slots: {name}")
                continue
            key = json.dumps([_checked(name), spec, config["pilots"].get("slots") if by_task else None])
            if key not in self._built:
                build = self._shipped if name in WITH_WEIGHTS else _own
                self._built[key] = build(name, spec, config)
            models[name] = self._built[key]
        for name, (path, kind) in checkpoints_of(config).items():
            if _checked(name) in models:
                raise ValueError(f"the checkpoint {name} has the name of another model; choose another")
            if name not in self._built:
                self._built[name] = self._load(path, kind, config)
            models[name] = self._built[name]
        if not models:
            raise ValueError("the list of models is empty; name one with model=, or give a checkpoint=")
        budget = _data.pilot_settings(config, models.values())
        for name, model in models.items():
            if objective is not None and "objective" not in specs.get(name, {}) and _takes(model, objective):
                models[name] = for_objective(model, objective)
            takes_constraints = isinstance(model, HasConstraints) and "constraints" not in specs.get(name, {})
            if setting.constraints and takes_constraints:
                models[name] = for_constraints(models[name], setting.constraints)
        dtype = _data.real_dtype(config)
        return {name: with_pilots(_build.cast(model, dtype), **budget) for name, model in models.items()}

    def altered(self, config: Mapping[str, Any]) -> list[str]:
        """Return the keys by which a model differs from the built-in one whose name it has."""
        return [
            f"models.{name}.{key}"
            for name, spec in self.specs(config).items()
            if name in ENTRIES
            for key, value in spec.items()
            if value != _seeded(name, config).get(key, _default_of(name, key))
        ]

    def _asked(self, config: Mapping[str, Any]) -> dict[str, Any]:
        composed = dict(config.get("models") or {})
        if (task := task_of(config)) and not self._named and "model" not in config:
            own = {name: spec for name, spec in composed.items() if name not in ENTRIES}
            return {name: _seeded(name, config) | composed.get(name, {}) for name in task.models} | own
        if "model" not in config:
            return composed
        # A user's YAML may name models as the command line does.
        names, named = config["model"], {}
        for name in (str(name).replace("-", "_") for name in (names if isinstance(names, list) else [names])):
            if name not in ENTRIES:
                raise ValueError(f"there is no model {name!r}; choose from {', '.join(ENTRIES)}")
            named[name] = _seeded(name, config) | composed.get(name, {})
        return composed if self._named else named | {k: v for k, v in composed.items() if k not in ENTRIES}

    def _serves(self, name: str) -> bool:
        entry = ENTRIES.get(name)
        return entry is None or (
            (self._has_paths or not entry.needs_paths) and (entry.groups or not self._grouped)
        )

    def _shipped(self, name: str, spec: Any, config: Mapping[str, Any]) -> nn.Module:
        usual = config_of(name)
        if (
            isinstance(spec, Mapping)
            and spec.get("_target_") not in (None, usual["_target_"])
            and name not in ("residual", "unfolded")
        ):
            return _own(name, spec, config)  # the user had the name first
        model: Any = as_shipped(self._load(weights_for(name, config), None, config))
        changes = (
            {k: v for k, v in spec.items() if v != usual.get(k)} if isinstance(spec, Mapping) else {"": spec}
        )
        for key, value in changes.items():
            if key not in (*PILOT_SETTINGS, "objective") or not hasattr(model, key):
                raise ValueError(
                    f"models.{name} means the shipped weights, which fix {key}; use another name"
                )
            if key == "objective":
                model.objective = build_objective(value)
            else:
                model = with_pilots(model, **{key: value})
        return model

    def _load(self, path: PathLike, kind: Any, config: Mapping[str, Any]) -> nn.Module:
        checkpoint = read_checkpoint(path)
        record = checkpoint["irstorch"]
        self.weights.append(digest(path))
        model = model_of(checkpoint, path, None if record["model"] else _class_for(record["class"], kind))
        recall_training_users(model, record, config)
        return model


def recall_training_users(model: nn.Module, record: Mapping[str, Any], config: Mapping[str, Any]) -> None:
    """For a checkpoint that names only the file that it learned from, find its users if that is this file."""
    run = record.get("run", {})
    if (
        "training_users" in record
        or not run.get("channel_file")
        or run["channel_file"] != _data.data_digest(config)
    ):
        return
    cut = {key: run["config"]["data"].get(key) for key in ("frames", "users")}
    cut["fractions"] = run["config"]["data"].get("fractions", shipped("data/file")["fractions"])
    whole = dict.fromkeys(("delay_frames", "warmup_frames"), 0) | dict.fromkeys(("weights", "sides"))
    source: Any = _data.source_of({**config, "data": config["data"] | cut | whole}, _data.system_of(config))
    record_training_users(model, source.training_users())


def _default_of(name: str, argument: str) -> Any:
    parameter = inspect.signature(ENTRIES[name].kind).parameters.get(argument)
    return parameter and parameter.default


def weights_for(name: str, config: Mapping[str, Any]) -> Path:
    """The shipped weights that a model's name means under this config's task and pilots."""
    return shipped_weights(name, config["task"], config["pilots"].get("slots"))


def checkpoint_for(given: Any, config: Mapping[str, Any]) -> Any:
    """The file that a name of shipped weights, or else a path, stands for."""
    return weights_for(given, config) if str(given).replace("-", "_") in WITH_WEIGHTS else given


def _has_weights(name: str, config: Mapping[str, Any]) -> bool:
    try:
        return weights_for(name, config).exists()
    except ValueError:
        return False


def _takes(model: nn.Module, objective: Objective) -> bool:
    closed_form = isinstance(model, MultiUserRefiner) and requirements_of(objective).alpha is not None
    return closed_form or isinstance(model, HasObjective)


def _own(name: str, spec: Any, config: Mapping[str, Any]) -> nn.Module:
    return _build.build_model(f"models.{name}", spec)


def _seeded(name: str, config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: config["seed"] if value == "${seed}" else value for key, value in config_of(name).items()}


def _checked(name: Any) -> str:
    if not re.fullmatch(r"[A-Za-z]\w{0,40}", str(name), re.ASCII):
        raise ValueError(
            f"a model's name is a letter and up to 40 letters, digits or underscores; got {name!r}"
        )
    return name


def checkpoints_of(config: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each checkpoint's path by name, with the class or classes that the user offers for it."""
    given, classes = config["checkpoint"], config["checkpoint_class"]
    if not isinstance(given, dict):
        paths = given if isinstance(given, list) else [] if given is None else [given]
        given = {
            "checkpoint" if len(paths) == 1 else f"checkpoint_{n}": path for n, path in enumerate(paths, 1)
        }
    if classes and not given:
        raise ValueError("checkpoint_class names the class of a checkpoint, so it needs checkpoint=PATH")
    if isinstance(classes, dict):
        if stray := [name for name in classes if name not in given]:
            raise ValueError(f"checkpoint_class has {stray[0]}, but the checkpoints are {', '.join(given)}")
        return {name: (path, classes.get(name)) for name, path in given.items()}
    return {name: (path, classes) for name, path in given.items()}


def _class_for(recorded: str, offered: Any) -> Any:
    """The one class that was offered; or of a list, the one with the name that the checkpoint records."""
    if isinstance(offered, list):
        alike = [name for name in offered if str(name).rpartition(".")[2] == recorded.rpartition(".")[2]]
        offered = recorded if recorded in offered else alike[0] if len(alike) == 1 else None
    return None if offered is None else _build.locate(offered)
