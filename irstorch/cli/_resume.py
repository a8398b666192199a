"""The settings of a resumed training run."""

import re
from pathlib import Path
from typing import Any

from ..io.disk import replacing
from ..models.checkpoints import read_checkpoint
from ..models.registry import TRAINABLE, config_of, target_of
from . import _build, _data
from ._config_files import defaults_of, flatten, shipped
from ._job import Job, is_first_rank
from ._problem import own_code

# What a resumed run may do differently. Anything else would make it another run.
MAY_CHANGE = ("trainer", "output_dir", "overwrite", "resume", "backend", "log_each_gradient")


def resumed(job: Job) -> tuple[Job, int]:
    """The job with the settings of the run that it continues, and the steps already taken."""
    path = job.config["resume"]
    checkpoint = read_checkpoint(path)
    if "optimizer_states" not in checkpoint or "run" not in checkpoint["irstorch"]:
        raise ValueError(f"{path} holds weights but no run to continue; start from it with init= instead")
    run, now = checkpoint["irstorch"]["run"], job.config
    stored, usual = dict(run["config"]), defaults_of("train")
    stored.setdefault("test_seed", stored["seed"])  # its best score so far is of those channels
    for key, value in usual.items():  # what an earlier release did not have was as it is by default
        if key in ("system", "optimizer"):
            stored[key] = value | stored[key]
        stored.setdefault(key, value)
    stored["data"] = shipped("data_options") | stored["data"]
    before, asked = flatten(stored), flatten(now)
    chosen = [key for key in chosen_keys(job) if not _came_with_the_source(key, job, stored)]
    for key in chosen:
        if not key.startswith(MAY_CHANGE) and key != "data.path" and asked[key] != before.get(key):
            raise ValueError(
                f"{path} was trained with {key}={before.get(key)}; to change that, start anew with init="
            )
    # A file may name any code, so only irstorch's own models are rebuilt on its word.
    if name := checkpoint["irstorch"]["model"]:
        arguments = _build.arguments_of(stored["model"])
        if name not in TRAINABLE or not all(_is_plain(value) for value in arguments.values()):
            raise ValueError(f"{path} describes a model that irstorch does not have")
        stored["model"] = {"_target_": target_of(name), **arguments}
    elif stored["model"] != now["model"]:
        raise ValueError(
            f"{path} holds your own model; repeat its settings: {flatten(stored['model'], 'model.')}"
        )
    for section in ("optimizer", "schedule"):
        target = stored[section].get("_target_")
        if (
            target
            and not re.fullmatch(r"torch\.optim\.(lr_scheduler\.)?[A-Z]\w+", target)
            and target != now[section].get("_target_")
        ):
            raise ValueError(f"{path} was trained with your own class; repeat {section}._target_={target}")
    for key, section in own_code(stored).items():
        if own_code(now).get(key) != section:
            raise ValueError(
                f"{path} was trained with your own code; repeat its settings: {flatten({key: section})}"
            )
    if "data.path" in chosen:
        stored["data"] = stored["data"] | {"path": now["data"]["path"]}
    if _data.data_digest(stored) != run["channel_file"]:
        raise ValueError(f"{stored['data']['path']} is not the channel file that {path} was trained on")
    trainer = dict(stored["trainer"])
    trainer |= {key: value for key, value in now["trainer"].items() if f"trainer.{key}" in chosen}
    folder, home = job.folder, Path(path).resolve().parent
    if "output_dir" not in chosen and home.name == "checkpoints" and Path(path).name == "last.ckpt":
        folder = home.parent
    last = folder / "checkpoints" / "last.ckpt"
    step = read_checkpoint(last).get("global_step", 0) if last.exists() and not now["overwrite"] else 0
    if step > checkpoint["global_step"]:
        raise ValueError(f"{last} is further on, at step {step}; resume it, or choose another output_dir")
    config = stored | {
        "trainer": trainer,
        "resume": path,
        "overwrite": now["overwrite"],
        "backend": now["backend"],
        "log_each_gradient": now["log_each_gradient"],
        "output_dir": str(folder),
    }
    return job._replace(config=config, folder=folder), checkpoint["global_step"]


def _came_with_the_source(key: str, job: Job, stored: dict[str, Any]) -> bool:
    """Whether a key is only the default of a ``data=`` that repeats the run's own, and asks for nothing."""
    data = job.config["data"]
    section, _, name = key.partition(".")
    if section != "data" or key in job.overridden or data.get("source") != stored["data"].get("source"):
        return False
    defaults = shipped("data_options") | shipped(f"data/{data.get('source', 'synthetic')}")
    return name in defaults and data[name] == defaults[name]


def _is_plain(value: object) -> bool:
    """Hydra would resolve an interpolation, and build what a nested config names."""
    return isinstance(value, int | float | None) or (isinstance(value, str) and value.isidentifier())


def chosen_keys(job: Job, but_for_group: str = "") -> list[str]:
    """The dotted keys that the user set, on the command line or in a config file.

    Args:
        but_for_group: A choice in this config group counts only for the values that it changes.
    """
    overridden = [name for name in job.overridden if name != but_for_group]
    defaults = flatten(defaults_of("train") | {"model": config_of("unfolded")})
    asked = flatten(job.config)
    if str(asked["output_dir"]).startswith(defaults["output_dir"].partition("$")[0]):  # a dated folder
        defaults["output_dir"] = asked["output_dir"]
    return [
        key
        for key, value in asked.items()
        if value != defaults.get(key) or any(f"{key}.".startswith(f"{name}.") for name in overridden)
    ]


def carry_over_best(resumed_from: str, folder: Path) -> None:
    """A run that continues in a new folder takes along the best weights that it had found."""
    source, target = Path(resumed_from).with_name("best.ckpt"), folder / "checkpoints" / "best.ckpt"
    if not is_first_rank() or target.exists() or not source.exists():
        return
    if read_checkpoint(source).get("callbacks") == read_checkpoint(resumed_from).get("callbacks"):
        with replacing(target) as stream:
            stream.write(source.read_bytes())
