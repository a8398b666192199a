"""A task of the user's own, from one YAML file."""

import os
import re
from pathlib import Path

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from ..evaluation.tasks import SCORES
from ..io import existing_file
from ..numerics import checks
from .job import CONF, composed

_VARIABLE = "_IRSTORCH_TASK_FILE"  # further ranks and launchers inherit the environment


def is_task_file(value: str) -> bool:
    return value.lower().endswith((".yaml", ".yml"))


def offer_task(path: str) -> str:
    """Make the file a choice of ``task`` in this process and in those that it starts, and return its name."""
    file = existing_file(path, "task").resolve()
    if (
        not re.fullmatch(r"[A-Za-z]\w*", file.stem, re.ASCII)
        or (CONF / "task" / f"{file.stem}.yaml").exists()
    ):
        raise ValueError(
            f"a task takes its file's name, so rename {file.name}: use letters, digits and underscores, "
            "and no built-in task's name"
        )
    os.environ[_VARIABLE] = str(file)
    register_task()
    return file.stem


def register_task() -> None:
    """Give Hydra the task that was offered, if any."""
    if not Path(file := os.environ.get(_VARIABLE, "")).is_file():
        return
    task, name = OmegaConf.load(file), Path(file).stem
    if not isinstance(task, DictConfig) or not isinstance(task.get("benchmark", {}), DictConfig | dict):
        raise ValueError(f"{file} must hold settings by name, such as system: and benchmark:")
    benchmark = task.get("benchmark", {})
    checks.choice(f"benchmark.unit in {file}", benchmark.get("unit", "bit/s/Hz"), list(SCORES))
    if bool(benchmark.get("key")) != bool(benchmark.get("points")):
        raise ValueError(f"{file} needs both benchmark.key and benchmark.points, or neither")
    task.task = name
    ConfigStore.instance().store(name, task, group="task", package="_global_")
    composed.cache_clear()
