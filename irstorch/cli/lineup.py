"""The models of an evaluation: built-in ones, the user's own, and checkpoints."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ..channels import PATH_ERRORS, record_training_users
from ..evaluation.plans import Setting
from ..evaluation.seeds import Seeds, seed_names
from ..io import PathLike, digest
from ..models import (
    ENTRIES,
    NETWORKS,
    PILOT_SETTINGS,
    WITH_WEIGHTS,
    ErrorAware,
    MultiUserRefiner,
    as_shipped,
    config_of,
    entry_of,
    load_model,
    read_checkpoint,
    shipped_weights,
    with_pilots,
)
from ..numerics import Config, checks, copy_with
from ..physics import HasConstraints, HasObjective, Objective, requirements_of
from .job import say, shipped, with_sections
from .sections import PARTS, build_model, build_objective, imports_of, parsed, with_arguments
from .settings import build_setting, digests, prepared

_FOR_GROUPS = ["zero_forcing", "wmmse", "multiuser"]


class Lineup:
    """Builds each model once, however many points of a sweep it serves.

    Args:
        named: The command line names the models. Otherwise those that cannot serve the data are left out.

    Attributes:
        weights: The digests of the files that the models were given.
        seeds: The rows that several checkpoints share.
    """

    def __init__(self, config: Config, named: bool, has_paths: bool, grouped: bool) -> None:
        asked = [str(name).replace("-", "_") for name in np.atleast_1d(config["model"])]
        self._named, self._names = named, []
        for name in asked:
            entry = entry_of(name)
            if named or ((has_paths or not entry.needs_paths) and (entry.groups or not grouped)):
                self._names.append(name)
        if len(self._names) < len(asked):
            reason = "as they serve one user" if grouped else "for want of angles"
            say(f"Left out, {reason}: {', '.join(name for name in asked if name not in self._names)}")
            self._names = _FOR_GROUPS + self._names if grouped else self._names
        self.seeds = seeds_of(config)
        baseline = config["baseline"] and str(config["baseline"]).replace("-", "_")
        if baseline and baseline not in (
            *self._names,
            *config["models"],
            *checkpoints_of(config),
            *self.seeds,
        ):
            if "+" not in baseline:
                checks.choice("baseline, if not one of this run's models,", baseline, list(ENTRIES))
            self._names.append(baseline)
        self._built: dict[str, nn.Module] = {}
        self.weights: list[str] = []
        torch.manual_seed(config["seed"] % 2**63)

    def models(self, config: Config, setting: Setting) -> dict[str, nn.Module]:
        """Return the models at one point. They take its objective and constraints, unless they have their
        own.
        """
        models, slots, checkpoints = {}, config["pilots"]["slots"], checkpoints_of(config)
        for name in dict.fromkeys([*self._names, *config["models"], *checkpoints]):
            own = config["models"].get(name, {})
            if not re.fullmatch(r"[A-Za-z][\w.+]{0,40}", name, re.ASCII) or not isinstance(own, Mapping):
                raise ValueError(
                    f"models.{name} needs settings, under a name of up to 41 letters, digits or underscores"
                )
            if (name in checkpoints and (own or name in self._names)) or name in self.seeds:
                raise ValueError(f"the checkpoint {name} has the name of another model; choose another")
            if name in NETWORKS and not self._named and not own:
                try:
                    shipped_weights(name, config["task"], slots)
                except ValueError:
                    say(f"Left out, as no weights ship for {slots} slots: {name}")
                    continue
            key = json.dumps([name, own, name in NETWORKS and slots])
            if key not in self._built:
                self._built[key] = (
                    self._load(*checkpoints[name], config)
                    if name in checkpoints
                    else self._build(name, own, config)
                )
            model = self._built[key]
            if setting.objective is not None and "objective" not in own and _takes(model, setting.objective):
                model = copy_with(model, objective=setting.objective)
            if setting.constraints and "constraints" not in own and isinstance(model, HasConstraints):
                model = copy_with(model, constraints=setting.constraints)
            models[name] = model
        if not models:
            raise ValueError("the list of models is empty; name one with model=, or give a checkpoint=")
        return prepared(models, config)

    def _build(self, name: str, own: Config, config: Config) -> nn.Module:
        errors = {key: x for key, x in own.items() if key in PATH_ERRORS}
        if errors and name in ENTRIES and issubclass(ENTRIES[name].kind, ErrorAware):
            model: Any = self._build(name, {key: x for key, x in own.items() if key not in errors}, config)
            return model.with_errors(**errors)
        if "_target_" in own or (name not in ENTRIES and "+" not in name):
            return build_model(f"models.{name}", dict(own))
        if name not in WITH_WEIGHTS:
            seed = {"seed": config["seed"]} if name == "random_irs" else {}
            return build_model(f"models.{name}", with_arguments(config_of(name) | seed, own))
        model = as_shipped(self._load(checkpoint_for(name, config), None, config))
        for key, value in own.items():
            if key not in (*PILOT_SETTINGS, "objective", "tuning") or not hasattr(model, key):
                raise ValueError(
                    f"models.{name} means the shipped weights, which fix {key}; use another name"
                )
            if key == "objective":
                model.objective = build_objective(with_sections({key: value})[key])
            elif key == "tuning":
                model.tuning = model.tuning.of(value)
            else:
                model = with_pilots(model, **{key: value})
        return model

    def _load(self, path: PathLike, offered: Any, config: Config) -> nn.Module:
        """Load a checkpoint. Of several offered classes it takes the one whose name it records."""
        record, kind = read_checkpoint(path)["irstorch"], None
        self.weights.append(digest(path))
        trained = record.get("run", {}).get("config", {}).get("model", {})
        if trained.get("_target_") in PARTS and (needed := imports_of(trained)):
            if not needed <= set(np.atleast_1d(offered)):
                raise ValueError(
                    f"{path} holds steps of your own, which irstorch does not import by itself: add "
                    f"'checkpoint_class=[{','.join(sorted(needed))}]'"
                )
            return with_training_users(load_model(path, build_model("model", trained)), record, config)
        if isinstance(offered, list):
            alike = [name for name in offered if name.split(".")[-1] == record["class"].split(".")[-1]]
            offered = record["class"] if record["class"] in offered else alike[0] if len(alike) == 1 else None
        if offered and not record["model"]:
            kind = parsed("checkpoint_class", {"name": offered}, {})[0]
        return with_training_users(load_model(path, kind), record, config)


def with_training_users(model: nn.Module, record: Config, config: Config) -> nn.Module:
    """For a checkpoint that names only the file that it learned from, find its users if that is this file."""
    run = record.get("run", {})
    if (
        "training_users" not in record
        and run.get("channel_file")
        and run["channel_file"] == digests(config)["channel_file"]
    ):
        stored = shipped("evaluate", "data=file")["data"] | run["config"]["data"]
        cut = {
            key: stored[key]
            for key in ("frames", "users", "fractions", "delay_frames", "warmup_frames", "weights", "sides")
        }
        source: Any = build_setting({**config, "data": config["data"] | cut | {"split": "all"}}).source
        record_training_users(model, source.training_users())
    return model


def checkpoint_for(given: Any, config: Config) -> Any:
    """Return the shipped weights that a name means under this task and these pilots, or else a path."""
    is_name = str(given).replace("-", "_") in WITH_WEIGHTS
    return shipped_weights(given, config["task"], config["pilots"]["slots"]) if is_name else given


def checkpoints_of(config: Config) -> dict[str, tuple[Any, Any]]:
    """Return each checkpoint's path by name, with the class or classes that the user offers for it."""
    given, classes = config["checkpoint"] or {}, config["checkpoint_class"]
    if not isinstance(given, dict):
        paths = np.atleast_1d(given).tolist()
        given = {
            "checkpoint" if len(paths) == 1 else f"checkpoint_{n}": path for n, path in enumerate(paths, 1)
        }
    if classes and not given:
        raise ValueError("checkpoint_class names the class of a checkpoint, so it needs checkpoint=PATH")
    if not isinstance(classes, dict):
        classes = dict.fromkeys(given, classes)
    checks.known_keys(classes, given, "checkpoint_class.")
    seeds = seeds_of(config)
    found: dict[str, tuple[str, str | None]] = {}
    for row, paths in given.items():
        each = zip(seeds[row], paths, strict=True) if row in seeds else [(row, paths)]
        found |= {name: (path, classes.get(row)) for name, path in each}
    return found


def seeds_of(config: Config) -> Seeds:
    """Return each row that is given a list of checkpoints, with the names under which those run."""
    given = config["checkpoint"] if isinstance(config["checkpoint"], dict) else {}
    seeds = {row: seed_names(row, len(paths)) for row, paths in given.items() if isinstance(paths, list)}
    for row, names in seeds.items():
        if not names or len(set(map(digest, given[row]))) < len(names) or set(names) & set(given):
            raise ValueError(
                f"checkpoint.{row} must list the checkpoints of different runs, under a name of its own"
            )
    return seeds


def _takes(model: nn.Module, objective: Objective) -> bool:
    closed_form = isinstance(model, MultiUserRefiner) and requirements_of(objective).alpha is not None
    return closed_form or isinstance(model, HasObjective)
