"""From sections of a config to models and hardware."""

import inspect
import logging
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from torch import nn

from ..evaluation.comparison import choose_batch_size, evaluating
from ..evaluation.plans import Setting
from ..evaluation.scoring import Scoring
from ..models.pilot_model import fitted_to
from ..models.tracking import design_of
from ..numerics import checks
from ..physics.design import check_shapes
from ..physics.system import System
from ..physics.tracks import flattened
from ._config_files import check_keys


def build_model(section: str, config: Any, **sizes: Any) -> nn.Module:
    """``sizes`` are further arguments, which are passed as they are."""
    if not isinstance(config, Mapping) or "_target_" not in config:
        raise ValueError(f"{section} needs a _target_, the import path of an nn.Module")
    parameters = inspect.signature(locate(config["_target_"])).parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        check_keys(section, arguments_of(config), (parameter.name for parameter in parameters))
    try:
        model = (
            instantiate(config, _convert_="all", _partial_=True)(**sizes)
            if sizes
            else instantiate(config, _convert_="all")
        )
    except InstantiationException as error:
        raise ValueError(f"cannot build {config['_target_']}: {error.__cause__ or error}") from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"{config['_target_']} gives a {type(model).__name__}, not an nn.Module")
    try:
        inspect.signature(model.forward).bind("channel", "system")
    except TypeError as error:
        raise ValueError(
            f"{config['_target_']} cannot be called as model(channel, system): {error}"
        ) from error
    return model


def sizes_for(config: Any, system: System, pilots: Mapping[str, Any]) -> dict[str, Any]:
    """For a model whose constructor needs a ``system``: that, and the settings of the link that it names."""
    if not isinstance(config, Mapping) or "_target_" not in config or "system" in config:
        return {}
    parameters = inspect.signature(locate(config["_target_"])).parameters
    if "system" not in parameters or parameters["system"].default is not inspect.Parameter.empty:
        return {}
    return {"system": system} | {key: x for key, x in pilots.items() if key in parameters and x is not None}


def cast(model: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Unlike ``Module.to``, ``double`` leaves complex state whole."""
    return model.double() if dtype == torch.float64 else model


def try_out(setting: Setting) -> None:
    """Design for one channel, so that a model that cannot run fails before anything is written."""
    example, models = setting.source.draw(setting.split, torch.arange(1)), list(setting.models.values())
    choose_batch_size(example[0], setting.system, torch.device("cpu"))
    models = [fitted_to(model, setting.source, setting.system) for model in models]
    with torch.no_grad(), evaluating(models):
        for model in models:
            design = design_of(model, *example, setting.system)
            channel = flattened(example[0], setting.system)[0]
            check_shapes(design, setting.system, channel.samples, setting.source.users)
            list(Scoring(models, None, (), setting.metrics).metric_values(design, channel, setting.system))


def arguments_of(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if not key.startswith("_")}


def locate(target: Any) -> Any:
    logging.getLogger("hydra.utils").disabled = True  # it would print the error a second time
    try:
        found = get_object(str(target))
    except (ImportError, ValueError) as error:
        raise ValueError(f"cannot import {target}: {error.__cause__ or error}") from error
    if not callable(found):
        raise ValueError(f"{target} is not a class")
    return found


def quieten_lightning() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|in eval mode at the start).*")


def hardware(trainer: Mapping[str, Any], local_multirun: bool) -> dict[str, Any]:
    """Lightning's accelerator, devices, nodes and strategy."""
    accelerator, devices = trainer["accelerator"], trainer["devices"]
    if accelerator == "auto":  # Lightning's own choice could be MPS, which lacks complex solvers
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if accelerator not in ("cpu", "cuda", "gpu"):
        raise ValueError(f"trainer.accelerator must be auto, cpu or cuda, got {accelerator!r}")
    count = (
        len(devices)
        if isinstance(devices, list) and accelerator != "cpu"
        else checks.integer("trainer.devices", devices)
    )
    if accelerator != "cpu" and count > torch.cuda.device_count():
        raise ValueError(
            f"{count} CUDA devices were asked for, and this machine has {torch.cuda.device_count()}"
        )
    nodes = checks.integer("trainer.num_nodes", trainer["num_nodes"])
    # Plain DDP starts its ranks by running the command again, which would repeat a whole multirun.
    strategy = "auto" if count * nodes == 1 else "ddp_spawn" if local_multirun else "ddp"
    return {"accelerator": accelerator, "devices": devices, "num_nodes": nodes, "strategy": strategy}
