"""From ``teacher=`` to the model that a training run imitates first."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..evaluation.plans import Setting
from ..models.checkpoints import load_model
from ..models.pilot_model import fitted_to
from ..models.registry import ENTRIES, MODELS, WITH_WEIGHTS
from ..numerics import checks
from . import _build, _data
from ._lineup import checkpoint_for


def teaching(config: dict[str, Any], setting: Setting) -> dict[str, Any]:
    """The arguments of ``BeamformingModule`` for a teacher, which is a built-in model or a checkpoint."""
    if config["teacher"] is None:
        return {"teacher_steps": config["teacher_steps"] or 0}
    name = str(config["teacher"]).replace("-", "_")
    if name not in ENTRIES and not Path(str(config["teacher"])).expanduser().is_file():
        raise ValueError(
            f"teacher must be a checkpoint or one of {', '.join(ENTRIES)}; got {config['teacher']!r}"
        )
    from_file = name in WITH_WEIGHTS or name not in ENTRIES
    teacher = load_model(checkpoint_for(config["teacher"], config)) if from_file else MODELS[name]()
    teacher = fitted_to(_build.cast(teacher, _data.real_dtype(config)), setting.source, setting.system)
    _build.try_out(replace(setting, models={"the teacher": teacher}, split="validation"))
    if config["teacher_steps"] is None:  # it is recorded, so that a longer run does not imitate again
        config["teacher_steps"] = max(
            1, checks.integer("trainer.max_steps", config["trainer"]["max_steps"]) // 3
        )
    return {"teacher": teacher, "teacher_steps": config["teacher_steps"]}
