"""From the evaluation config to a sweep."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ..evaluation.comparison import require_room
from ..evaluation.correlation import run_correlation
from ..evaluation.plans import Plan, Setting, make_plan
from ..evaluation.saving import Saving
from ..evaluation.sweeps import check_axes, check_figure, run_in_folder
from ..layers.probes import Probes
from ..native.guard import in_use
from . import _build, _data
from ._config_files import OPEN_KEYS, SECTIONS, check_keys, defaults_of, flatten, known_keys, unknown_key
from ._folder import claim
from ._job import Job, is_first_rank, say
from ._lineup import Lineup, checkpoints_of
from ._task import default_sweep, task_point

_SWEPT = ("system", "data", "pilots")


def evaluate(job: Job) -> None:
    config, usual = job.config, defaults_of("evaluate")
    for section in ("trainer", "sweep", "figure", "save"):
        check_keys(section, config[section], usual[section])
    saving = Saving(**config["save"], board=config["data"].get("board"))
    figure = usual["figure"] | config["figure"]
    check_figure(figure["style"], figure["kind"])
    hardware = _build.hardware(config["trainer"], job.local_multirun)
    plan, lineup = _plan(job)
    for setting in plan.settings:
        require_room(
            len(setting.models),
            setting.system,
            setting.samples or 1,
            saving.needs_designs,
            setting.source.users,
        )
        saving.require_room(setting)
    _build.try_out(max(plan.settings, key=lambda setting: setting.source.users or 0))
    for setting in plan.settings:  # a network is built for one point, and must not fail late at another
        if networks := {name: x for name, x in setting.models.items() if _has_fixed_sizes(x)}:
            _build.try_out(replace(setting, models=networks))
    if figure["x"] or figure["y"]:
        check_axes(plan, figure["x"], figure["y"])
    config["models"] = lineup.specs(config)
    config.pop("model", None)
    claim("evaluate", job.folder, config, _identity(config, plan, lineup), plan.name or "distribution", True)
    if plan.name == "correlation" and "data.correlation" not in str(config["sweep"].get("key")):
        if is_first_rank():
            run_correlation(plan, job.folder, figure["style"])
    else:
        if plan.name:
            say(f"If this is interrupted, the same command with output_dir={job.folder} continues it.")
        _launch(partial(run_in_folder, plan, job.folder, saving, **figure), hardware)
    say(f"\nIntervals are 95%. Backend: {in_use(hardware['accelerator'], _data.real_dtype(config))}.")
    say(f"Results are in {job.folder}")


def _has_fixed_sizes(model: torch.nn.Module) -> bool:
    return any(isinstance(module, Probes) for module in model.modules())


def _launch(run: Callable[[torch.device], None], hardware: dict[str, Any]) -> None:
    if hardware["accelerator"] == "cpu" and hardware["strategy"] == "auto":
        return run(torch.device("cpu"))
    from lightning.fabric import Fabric  # takes seconds, which one process on a CPU can do without

    _build.quieten_lightning()
    Fabric(**hardware).launch(partial(_on_each_rank, run))


def _on_each_rank(run: Callable[[torch.device], None], fabric: Any) -> None:
    run(fabric.device)


def _plan(job: Job) -> tuple[Plan, Lineup]:
    section, configs = job.config["sweep"], []

    def build(changes: dict[str, Any]) -> Setting:
        for key in changes:
            _check_sweepable(key, job)
        configs.append(job.changed(changes))
        setting = _data.build_setting(configs[-1], {*job.overridden, *changes})
        return replace(setting, task=task_point(configs[-1]))

    if any(section.get(key) for key in ("key", "values", "by", "by_values")):
        plan = make_plan(build, **{"key": None, "values": None} | section)
    elif points := default_sweep(job, (path for path, _ in checkpoints_of(job.config).values())):
        plan = make_plan(build, **points)
    else:
        plan = Plan([build({})])
    grouped = any((setting.source.users or 1) > 1 for setting in plan.settings)
    lineup, settings = Lineup(job, plan.settings[0].source.has_paths, grouped), []
    for setting, config in zip(plan.settings, configs, strict=True):
        task = setting.task and setting.task._replace(
            changed=[*setting.task.changed, *lineup.altered(config)]
        )
        settings.append(replace(setting, models=lineup.models(config, setting), task=task))
    everyone = [model for setting in settings for model in setting.models.values()]
    return replace(plan, settings=[setting.unseen_by(everyone) for setting in settings]), lineup


def _check_sweepable(key: str, job: Job) -> None:
    # The arguments of a surface, an objective or a user's channel model are checked as it is built.
    if not key.startswith((*SECTIONS, *OPEN_KEYS)) and key not in flatten(
        {part: job.config[part] for part in _SWEPT}
    ):
        known = [name for name in known_keys("evaluate") if name.partition(".")[0] in _SWEPT and "." in name]
        raise ValueError(f"cannot sweep {key}: {unknown_key(key, known)}")
    if key in job.overridden:
        raise ValueError(f"{key} is being swept, so setting it has no effect; change sweep.values instead")


def _identity(config: dict[str, Any], plan: Plan, lineup: Lineup) -> dict[str, Any]:
    """Whatever decides the results."""
    kept = ("task", "seed", "dtype", "models", "system", "pilots", "save", "checkpoint_class", *SECTIONS)
    return {key: config[key] for key in (*kept, "metrics", "constraints")} | {
        "data": {key: value for key, value in config["data"].items() if key not in ("batch_size", "path")},
        "sweep": {key: config["sweep"].get(key) for key in ("name", "key", "values", "by", "by_values")},
        "system at some point": [repr(setting.system) for setting in plan.settings],
        "order of models": list(plan.settings[0].models),
        "set of weights": lineup.weights,
        "channel file": _data.data_digest(config),
        "coupling file": _data.coupling_digest(config),
    }
