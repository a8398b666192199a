"""What ``task=NAME`` does to an evaluation, beyond the settings in ``conf/task``."""

from collections.abc import Iterable, Mapping
from typing import Any

from omegaconf import OmegaConf

from ..evaluation.tasks import TASKS, Task, TaskPoint
from ..models.checkpoints import read_checkpoint
from ._config_files import defaults_of, flatten, shipped, with_defaults
from ._job import Job

_FIXED = ("seed", "system", "data", "pilots", "surface", "objective", "constraints")
_FREE = ("data.batch_size", "pilots.coherence_symbols")  # which change no score


def task_of(config: Mapping[str, Any]) -> Task | None:
    if config["task"] is not None and config["task"] not in TASKS:
        raise ValueError(f"there is no task {config['task']!r}; choose from {', '.join(TASKS)}")
    return None if config["task"] is None else TASKS[config["task"]]


def default_sweep(job: Job, checkpoints: Iterable[Any]) -> dict[str, Any] | None:
    """The task's points, unless the user set its key. A network's checkpoint has only its own slots."""
    task = task_of(job.config)
    if task is None or task.key is None or task.key in job.overridden:
        return None
    if flatten(job.config)[task.key] != _settings(job.config["task"])[task.key]:  # by a config file
        return None
    records = (
        [read_checkpoint(path)["irstorch"] for path in checkpoints] if task.key == "pilots.slots" else []
    )
    own = {
        record["arguments"].get("slots")
        for record in records
        if record.get("sized") and record["model"] != "tracker"
    } - {None}
    return {"key": task.key, "values": sorted(own) or list(task.points)}


def task_point(config: Mapping[str, Any]) -> TaskPoint | None:
    """Where a point's config lies in its task, and what it changes of that."""
    if (task := task_of(config)) is None:
        return None
    usual, own = _settings(config["task"]), flatten({key: config[key] for key in _FIXED})
    value = own[task.key] if task.key else None
    free = (*_FREE, task.key) if value is not None and task.allows(value) else _FREE
    changed = [key for key in own | usual if key not in free and own.get(key) != usual.get(key)]
    return TaskPoint(config["task"], value, changed)


def _settings(name: str) -> dict[str, Any]:
    """The task's own values of the keys that it fixes."""
    groups = with_defaults(f"task/{name}")
    base = defaults_of("evaluate") | {"data": shipped("data_options")}
    merged: Any = OmegaConf.to_container(
        OmegaConf.merge({key: base[key] for key in _FIXED}, groups), resolve=True
    )
    return flatten({key: merged[key] for key in _FIXED})
