"""Which model a training run takes, and which recipe in ``conf/recipe`` goes with it."""

import inspect
from typing import Any

from ..evaluation.plans import Setting
from ..models import TRAINABLE, WITH_WEIGHTS, closed_form_objective, config_of, read_checkpoint, target_of
from ..numerics import Config, checks
from ..physics import System
from .job import CONF, Job, with_sections
from .lineup import checkpoint_for
from .sections import build_objective, imports_of, parsed, with_arguments

_FEWEST_TRACKS = 64


def chosen_config(job: Job, setting: Setting) -> dict[str, Any]:
    """Return the config with a model, and with that model's recipe beneath what the user chose."""
    config = job.config()
    model = model_config(config["model"])
    if "_target_" not in model:
        model = (
            config_of("robust") if _is_first_run(job, config, setting) else _default_model(config, setting)
        ) | model
    name = next((name for name in TRAINABLE if target_of(name) == model["_target_"]), "")
    defaults = ["train_power_dbm=null"] if config["system"]["snr_db"] is not None else []
    if (CONF / "recipe" / f"{name}.yaml").exists():
        defaults.append(f"recipe={name}")
    elif sizes_for(model, setting.system, {}):
        defaults.append("recipe=network")
    if name == "robust" and setting.source.errors:  # the user's own errors, and not the recipe's beside them
        defaults.append(f"data.angle_error_deg={config['data']['angle_error_deg']}")
    if name == "robust" and (setting.source.frames or config["data"]["source"] == "geometry"):
        defaults.append("variants=[]")  # tracks take no other errors, and a geometry is drawn for one IRS
    config = job.with_defaults(*(x for x in defaults if x.partition("=")[0] not in job.overridden)).config()
    if "optimizer.half_life_steps" in job.overridden and config["schedule"]["_target_"]:
        raise ValueError("optimizer.half_life_steps needs schedule=halving")
    if name in ("multiuser", "general"):  # it is trained on what it maximises
        own = with_sections({"objective": model.pop("objective", "sum_rate")})
        config |= own if setting.objective is None else {}
    if name == "multiuser":
        model["objective"] = closed_form_objective(build_objective(config["objective"]))
    if name == "pilot_network" and config["data"]["source"] == "rician_site":
        model.setdefault("absolute_phase", config["pilots"]["feedback"] in (None, "coherent"))
    if setting.source.frames and name != "tracker":  # about as many frames as there would be single channels
        for section, key in ((config, "validation_samples"), (config["data"], "samples")):
            if section.get(key) and not {key, f"data.{key}"} & job.overridden:
                section[key] = min(section[key], max(_FEWEST_TRACKS, section[key] // setting.source.frames))
    return config | {"model": model}


def model_config(section: Config) -> dict[str, Any]:
    """Return the section ``model`` with a ``_target_`` in place of any name."""
    own = dict(section)
    name = own.pop("name", None)
    if name is None or "_target_" in own:
        return own
    if "+" in str(name):
        return with_arguments(config_of(name), own)
    what = "model, since the others have nothing to train,"
    return config_of(checks.choice(what, str(name).replace("-", "_"), WITH_WEIGHTS)) | own


def sizes_for(model: Config, system: System, pilots: Config) -> dict[str, Any]:
    """For a model whose constructor needs a ``system``: that, and the settings of the link that it names."""
    parameters = inspect.signature(parsed("model", model, {})[0]).parameters
    if (
        "system" in model
        or "system" not in parameters
        or parameters["system"].default is not inspect.Parameter.empty
    ):
        return {}
    return {"system": system} | {key: x for key, x in pilots.items() if key in parameters and x is not None}


def _is_first_run(job: Job, config: dict[str, Any], setting: Setting) -> bool:
    """Return whether nothing asks for another model than ``robust``, or for perfect CSI.

    Without errors of the user's, that is so only on the paper's channels, to which its recipe adds them.
    """
    source = setting.source
    has_own_choice = any(
        (model_config(config["model"]), config["init"], config["task"], config["teacher"], config["variants"])
    )
    is_plain = setting.system.surface is None and setting.objective is None and not setting.constraints
    if has_own_choice or not (is_plain and source.has_paths) or source.users or source.frames:
        return False
    is_default_data = (
        config["data"]["source"] == "synthetic"
        and not {"data.angle_error_deg", "data.gain_error"} & job.overridden
    )
    return bool(source.errors) or is_default_data


def _default_model(config: dict[str, Any], setting: Setting) -> dict[str, Any]:
    """Return the model of ``init``, or else the task's, or else the refiner that suits the problem."""
    if config["init"] is not None:
        record = read_checkpoint(checkpoint_for(config["init"], config))["irstorch"]
        if record["model"] in TRAINABLE:
            arguments = {k: x for k, x in record["arguments"].items() if k not in ("system", "constraints")}
            if isinstance(arguments.get("objective"), dict) and "class" in arguments["objective"]:
                del arguments["objective"]  # a user's own must be named again
            model = {"_target_": target_of(record["model"]), **arguments}
            if model["_target_"] != target_of(record["model"]) or imports_of(model):
                raise ValueError(f"{config['init']} names code to import; state the model with model=")
            return model
    closed_form = (
        config["objective"].get("name") in ("sum_rate", "proportional_fair") and not setting.constraints
    )
    if setting.system.surface is not None or not closed_form:
        return config_of(config["benchmark"]["learner"] or "general")
    return config_of(
        config["benchmark"]["learner"] or ("multiuser" if (setting.source.users or 1) > 1 else "unfolded")
    )
