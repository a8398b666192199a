"""``irstorch-evaluate``: from the evaluation config to a sweep."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..evaluation.comparison import require_room
from ..evaluation.correlation import run_correlation
from ..evaluation.figures.curves import FIGURE_KINDS, require_columns
from ..evaluation.figures.lines import STYLES
from ..evaluation.model_arguments import MODEL_KEY, with_model_arguments
from ..evaluation.plans import Plan, Setting, make_plan
from ..evaluation.saving import Saving
from ..evaluation.sweeps import SweepResult, run_in_folder, run_setting
from ..evaluation.tasks import TaskPoint
from ..layers import Probes
from ..models import ENTRIES, read_checkpoint
from ..native.guard import in_use
from ..numerics import Config, checks
from .folder import claim
from .job import FIXED_BY_A_TASK, Job, flatten, is_first_rank, say, shipped
from .launch import launch
from .lineup import Lineup, checkpoints_of
from .settings import build_setting, digests, hardware_of, try_out

_SWEEPABLE = re.compile(r"(system|data|pilots|metrics|constraints)\.|surface|objective")
# What decides no result, so that a run may continue with another value.
_PRESENTATION = re.compile(
    r"output_dir|overwrite|backend|trainer|figure|checkpoint$|checkpoint\.|sweep\.(label|scale)|data\.(path|batch_size)"
)


def main() -> None:
    launch("evaluate", evaluate)


def evaluate(job: Job) -> None:
    config = job.config()
    checks.known_keys(config["trainer"], shipped("evaluate")["trainer"], "trainer.")
    saving, figure = Saving(**config["save"], board=config["data"].get("board")), config["figure"]
    checks.choice("figure.style", figure["style"], STYLES)
    checks.choice("figure.kind", figure["kind"], FIGURE_KINDS)
    hardware, folder = hardware_of(config["trainer"]), Path(config["output_dir"])
    if not _is_sweep(config):
        config["sweep"] |= _task_points(job, config)
    job.show(config)
    plan, weights = _plan(job, config)
    largest_group = max(plan.settings, key=lambda setting: setting.source.users or 0)
    for setting in plan.settings:
        require_room(
            len(setting.models),
            setting.system,
            setting.samples or 1,
            saving.needs_designs,
            setting.source.users,
        )
        saving.require_room(setting)
        # A network is built for one point, and must not fail late at another.
        networks = {
            name: x for name, x in setting.models.items() if any(isinstance(y, Probes) for y in x.modules())
        }
        try_out(setting if setting is largest_group else replace(setting, models=networks))
    if figure["x"] or figure["y"]:
        with warnings.catch_warnings(action="ignore"):
            trial = SweepResult(plan, [run_setting(replace(plan.settings[0], samples=1))])
        require_columns(trial.to_pandas(), figure["x"], figure["y"])
    identity = {key: value for key, value in flatten(config).items() if not _PRESENTATION.match(key)}
    claim(
        "evaluate",
        config,
        identity | digests(config) | {"set of weights": weights},
        plan.name or "distribution",
    )
    run = partial(run_in_folder, plan, folder, saving, **figure)
    if plan.name:
        say(f"If this is interrupted, the same command with output_dir={folder} continues it.")
    if plan.name == "correlation" and config["sweep"]["key"] != "data.correlation":
        if is_first_rank():
            run_correlation(plan, folder, figure["style"])
    elif hardware["accelerator"] == "cpu" and hardware["strategy"] == "auto":
        run(device=torch.device("cpu"))
    else:
        from lightning.fabric import Fabric  # takes seconds, which one process on a CPU can do without

        Fabric(**hardware).launch(partial(_on_each_rank, run))
    say(f"\nIntervals are 95%. Backend: {in_use(hardware['accelerator'], getattr(torch, config['dtype']))}.")
    say(f"Results are in {folder}")


def _is_sweep(config: Config) -> bool:
    return any(map(config["sweep"].get, ("key", "values", "by", "by_values")))


def _on_each_rank(run: Callable[..., None], fabric: Any) -> None:
    run(device=fabric.device)


def _plan(job: Job, config: dict[str, Any]) -> tuple[Plan, list[str]]:
    """Return every point with its models, and the digests of their weights."""
    configs, model_changes = [], []

    def build(changes: dict[str, Any]) -> Setting:
        model_changes.append({key: value for key, value in changes.items() if MODEL_KEY.fullmatch(key)})
        changes = {key: value for key, value in changes.items() if key not in model_changes[-1]}
        for key in changes:
            if key in job.overridden or not _SWEEPABLE.match(key):
                raise ValueError(
                    f"{key} is being swept, so it must belong to the system, the data, the pilots, the "
                    "problem or a model, and must not be set too; change sweep.values instead"
                )
        configs.append(job.config(changes))
        return build_setting(configs[-1], {*job.overridden, *changes})

    plan = make_plan(build, **config["sweep"]) if _is_sweep(config) else Plan([build({})])
    grouped = any((setting.source.users or 1) > 1 for setting in plan.settings)
    lineup = Lineup(
        config, "model" in job.overridden, all(x.source.has_paths for x in plan.settings), grouped
    )
    settings = []
    for setting, own, changes in zip(plan.settings, configs, model_changes, strict=True):
        models = with_model_arguments(lineup.models(own, setting), lineup.seeds, changes)
        settings.append(replace(setting, models=models, seeds=lineup.seeds, task=_task_point(own, changes)))
    everyone = [model for setting in settings for model in setting.models.values()]
    return replace(plan, settings=[setting.unseen_by(everyone) for setting in settings]), lineup.weights


def _task_points(job: Job, config: dict[str, Any]) -> dict[str, Any]:
    """Return the sweep over a task's points, unless the user set its key. A network has its own slots."""
    key = config["benchmark"]["key"]
    if key is None or key in job.overridden or flatten(config)[key] != _of_task(config)[key]:
        return {}
    records = [read_checkpoint(path)["irstorch"] for path, _ in checkpoints_of(config).values()]
    slots = {x["arguments"].get("slots") for x in records if x.get("sized") and x["model"] != "tracker"} - {
        None
    }
    return {
        "key": key,
        "values": sorted(slots) if slots and key == "pilots.slots" else config["benchmark"]["points"],
    }


def _task_point(config: dict[str, Any], model_changes: Config) -> TaskPoint | None:
    """Return where a point lies in its task, and what it changes of the task or of a built-in model."""
    if config["task"] is None:
        return None
    task, own, usual = config["benchmark"], flatten(config), _of_task(config)
    value = own.get(task["key"])
    if value in task["points"] or (
        task["key"] and any(value in method["figures"] for method in task["published"])
    ):
        usual[task["key"]] = value
    changed = [key for key in own | usual if FIXED_BY_A_TASK.match(key) and own.get(key) != usual.get(key)]
    changed += flatten({name: x for name, x in config["models"].items() if name in ENTRIES}, "models.")
    changed += model_changes
    return TaskPoint(config["task"], task, value, [key.removesuffix(".name") for key in changed])


def _of_task(config: dict[str, Any]) -> dict[str, Any]:
    return flatten(shipped("evaluate", f"task={config['task']}"))


if __name__ == "__main__":
    main()
