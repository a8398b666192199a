"""The settings of a resumed training run."""

import re
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ..io import replacing
from ..models import TRAINABLE, read_checkpoint, target_of
from .job import Job, flatten, is_first_rank, shipped, with_sections
from .learner import model_config
from .settings import digests

# What a resumed run may do differently. Anything else would make it another run.
MAY_CHANGE = ("trainer", "output_dir", "overwrite", "resume", "backend", "log_each_gradient")
_NOT_COMPARED = (*MAY_CHANGE, "data.path", "benchmark", "schedule.T_max")
# Keys that name code, and the code that a file may name on its own word.
_IMPORT = re.compile(
    r".*\._target_|(surface|objective|metrics\.\w+|system\.[tr]x_analog)\.name"
    r"|model\.(irs|beams|baseband|start|step_rule)"
)
_TRUSTED = re.compile(r"\w+|torch\.optim\.(lr_scheduler\.)?[A-Z]\w+")


def resumed(job: Job, now: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """Return the config of the run that is continued, with what may change from ``now``, and its steps so
    far.
    """
    path = Path(now["resume"])
    checkpoint = read_checkpoint(path)
    record = checkpoint["irstorch"]
    if "optimizer_states" not in checkpoint or "run" not in record:
        raise ValueError(f"{path} holds weights but no run to continue; start from it with init= instead")
    # What an earlier release did not have was as it is by default, but for the channels of its best score.
    stored = with_sections({"test_seed": record["run"]["config"]["seed"]} | record["run"]["config"])
    source = stored["data"].get("source", "file" if "path" in stored["data"] else "synthetic")
    usual = shipped("train", f"data={source}")
    config = (
        usual
        | stored
        | {key: usual[key] | stored.get(key, {}) for key in ("system", "data", "pilots", "optimizer")}
    )
    if record["model"] in TRAINABLE:
        config["model"]["_target_"] = target_of(record["model"])
    before, asked = flatten(config), flatten(now | {"model": model_config(now["model"])})
    defaults = flatten(shipped("train", f"data={now['data']['source']}"))
    # A choice of data asks only for its source, since the run may have changed that source's defaults.
    named = tuple("data.source." if key == "data" else f"{key}." for key in job.overridden)
    chosen = [
        key for key, value in asked.items() if value != defaults.get(key) or f"{key}.".startswith(named)
    ]
    for key in chosen:
        if not key.startswith(_NOT_COMPARED) and asked[key] != before.get(key):
            raise ValueError(
                f"{path} was trained with {key}={before.get(key)}; to change that, start anew with init="
            )
    for key, value in before.items():  # no stored file causes an import
        is_built_in = key == "model._target_" and record["model"] in TRAINABLE
        names_code = (_IMPORT.fullmatch(key) and not _TRUSTED.fullmatch(str(value))) or re.search(
            r"_target_|\$\{", str(value)
        )
        if names_code and not is_built_in and asked.get(key) != value:
            raise ValueError(f"{path} was trained with your own code; repeat its settings: {key}={value}")
    if "data.path" in chosen:
        config["data"]["path"] = now["data"]["path"]
    if digests(config)["channel_file"] != record["run"]["channel_file"]:
        raise ValueError(f"{config['data']['path']} is not the channel file that {path} was trained on")
    trainer = config["trainer"] | {key: x for key, x in now["trainer"].items() if f"trainer.{key}" in chosen}
    config |= {key: now[key] for key in MAY_CHANGE} | {"trainer": trainer}
    is_dated = "outputs/train/${now" in str(OmegaConf.to_container(job.written)["output_dir"])  # type: ignore[index,call-overload]
    if is_dated and path.resolve().match("checkpoints/last.ckpt"):
        config["output_dir"] = str(path.resolve().parents[1])
    last = Path(config["output_dir"], "checkpoints", "last.ckpt")
    if (
        last.exists()
        and not now["overwrite"]
        and read_checkpoint(last)["global_step"] > checkpoint["global_step"]
    ):
        raise ValueError(f"{last} is further on; resume it, or choose another output_dir")
    return config, checkpoint["global_step"]


def carry_over_best(resumed_from: str, folder: Path) -> None:
    """A run that continues in a new folder takes along the best weights that it had found."""
    source, target = Path(resumed_from).with_name("best.ckpt"), folder / "checkpoints" / "best.ckpt"
    if not is_first_rank() or target.exists() or not source.exists():
        return
    if read_checkpoint(source).get("callbacks") == read_checkpoint(resumed_from).get("callbacks"):
        with replacing(target) as stream:
            stream.write(source.read_bytes())
