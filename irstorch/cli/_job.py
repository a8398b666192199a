"""A composed config, as the commands see it."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ..numerics import checks
from ._config_files import SECTIONS, check_keys, defaults_of, flatten, shortened

# Configs that runs of earlier releases saved lack these.
_OPTIONAL: tuple[str, ...] = ("backend", "pilots", "figure", "objective", "schedule", "surface")
_OPTIONAL += ("task", "teacher", "teacher_steps", "log_each_gradient", "metrics", "constraints", "test_seed")
_NAMED_SECTION = re.compile(rf"({'|'.join(SECTIONS)}|data\.coupling|metrics\.\w+)(?:\.(.+))?")
_COUNTS = (
    "samples",
    "batch_size",
    "users",
    "paths",
    "taps",
    "slots",
    "symbols",
    "irs_bits",
    "analog_bits",
    "teacher_steps",
)
_CONFIG_FLAGS = ("--config-dir", "--config-name", "--config-path", "-cd", "-cn", "-cp")


class Job(NamedTuple):
    """A composed config, with what Hydra knows about it.

    Attributes:
        command: ``"evaluate"`` or ``"train"``.
        written: The config with its interpolations still open.
        overrides: As on the command line.
        local_multirun: It is one of several jobs that share this process.
    """

    command: str
    config: dict[str, Any]
    written: DictConfig
    folder: Path
    overrides: list[str]
    local_multirun: bool

    @classmethod
    def of(cls, command: str, written: DictConfig) -> "Job":
        settings = HydraConfig.get()
        local = settings.mode == RunMode.MULTIRUN and settings.launcher["_target_"].endswith("BasicLauncher")
        folder = Path(settings.runtime.output_dir)
        job = cls(command, {}, written, folder, list(settings.overrides.task), local)
        return job._replace(config=job.changed({}))

    @property
    def overridden(self) -> frozenset[str]:
        """The keys and groups set on the command line."""
        return frozenset(map(_key, self.overrides))

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The config with other values for dotted keys, which every interpolation of them follows."""
        written = self.written.copy()
        for key, value in changes.items():
            if found := _NAMED_SECTION.fullmatch(key):  # a bare name makes room for arguments
                section, field = found.groups()
                before, key = OmegaConf.select(written, section), f"{section}.{field or 'name'}"
                before = before if isinstance(before, DictConfig) else {"name": before}
                OmegaConf.update(written, section, before, merge=False, force_add=True)
            OmegaConf.update(written, key, value, merge=False, force_add=True)
        config: Any = OmegaConf.to_container(written, resolve=True, throw_on_missing=True)
        return _checked(config, self.command)

    def command_line(self, without: Iterable[str], *more: str) -> str:
        """This job as a command for the user's shell."""
        script, *given = sys.argv
        flags = [
            word
            for before, word in zip(["", *given], given, strict=False)
            if before in _CONFIG_FLAGS or word.partition("=")[0] in _CONFIG_FLAGS
        ]
        words = [sys.executable, script] if script.endswith(".py") else [script]
        words += [*flags, *(word for word in self.overrides if _key(word) not in without), *more]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def is_first_rank() -> bool:
    """Whether this is the process that writes and prints, by what launchers put in the environment."""
    names = ("RANK", "LOCAL_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK")
    return next((os.environ[name] for name in names if name in os.environ), "0") == "0"


def say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def _key(override: str) -> str:
    key = override.split("=")[0].lstrip("+~")
    return key.removesuffix(".name") if _NAMED_SECTION.fullmatch(key) else key


def _checked(config: dict[str, Any], command: str) -> dict[str, Any]:
    """Refuse keys that nothing would read, and a config that was not built on the shipped one."""
    defaults = defaults_of(command)
    if isinstance(config.get("experiment"), dict):
        raise ValueError(
            "an experiment's settings would be ignored: make its first line '# @package _global_'"
        )
    check_keys("", config, [*defaults, "model", *["models"] * (command == "evaluate")])
    config |= {key: defaults[key] for key in _OPTIONAL if key in defaults and key not in config}
    config |= {key: shortened(config[key]) for key in SECTIONS}
    if isinstance(config.get("data"), dict) and "coupling" in config["data"]:
        config["data"]["coupling"] = shortened(config["data"]["coupling"])
    if missing := [key for key in (*defaults, *["model"] * (command == "train")) if key not in config]:
        raise ValueError(
            f"the config lacks {missing[0]}; begin your own file with 'defaults: [{command}, _self_]'"
        )
    for key, default in flatten(defaults).items():  # a count may be written as 1e4
        section, _, name = key.rpartition(".")
        holder = config[section] if section else config
        if (type(default) is int or name in _COUNTS) and isinstance(holder, dict) and name in holder:
            holder[name] = checks.whole(holder[name])
    return config
