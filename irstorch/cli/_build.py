"""From sections of a config to the library's objects."""

import inspect
import logging
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from torch import nn

from ..channels.saleh_valenzuela import SalehValenzuela
from ..channels.sources import ChannelSource, StoredChannels, SyntheticChannels
from ..evaluation.comparison import choose_batch_size, count_samples
from ..evaluation.sweeps import Setting
from ..io.channel_files import load_channels
from ..io.disk import digest, existing_file
from ..numerics import checks
from ..physics.channel import AnyChannel, DenseChannel
from ..physics.design import check_shapes
from ..physics.system import System
from ._config_files import check_keys

_ERROR_KEYS = ("gain_error", "angle_error_deg")
_DATA_KEYS = ("source", "samples", "batch_size", *_ERROR_KEYS)
_FILE_KEYS = ("path", "degrees", "axes", "split", "fractions")
_MODEL_KEYS = tuple(field.name for field in fields(SalehValenzuela) if field.name != "bandwidth_hz")


def build_setting(config: Mapping[str, Any], value: float | str = "") -> Setting:
    check_keys("system", config["system"], (field.name for field in fields(System)))
    system, data = System(**config["system"]), config["data"]
    source, split = _source(config, system)
    samples = count_samples(
        source, split, data.get("samples", 10_000 if source.size(split) is None else None)
    )
    batch_size = data.get("batch_size")
    return Setting(
        system,
        source,
        split,
        samples,
        batch_size if batch_size is None else checks.integer("batch_size", batch_size),
        value,
    )


def is_dense(setting: Setting) -> bool:
    return isinstance(setting.source, StoredChannels) and isinstance(setting.source.channel, DenseChannel)


def data_digest(config: Mapping[str, Any]) -> str | None:
    return digest(config["data"]["path"]) if "path" in config["data"] else None


def build_model(section: str, config: Any) -> nn.Module:
    if not isinstance(config, Mapping) or "_target_" not in config:
        raise ValueError(f"{section} needs a _target_, the import path of an nn.Module")
    parameters = inspect.signature(locate(config["_target_"])).parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        check_keys(section, arguments_of(config), (parameter.name for parameter in parameters))
    try:
        model = instantiate(config, _convert_="all")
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


def cast(model: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Unlike ``Module.to``, ``double`` leaves complex state whole."""
    return model.double() if dtype == torch.float64 else model


def try_out(models: Mapping[str, nn.Module], setting: Setting, split: str) -> None:
    """Design for one channel, so that a model that cannot run fails before anything is written."""
    estimate = setting.source.draw(split, torch.arange(1))[1]
    choose_batch_size(estimate, setting.system, torch.device("cpu"))
    with torch.no_grad():
        for model in models.values():
            check_shapes(model.eval()(estimate, setting.system), setting.system, 1)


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


def real_dtype(config: Mapping[str, Any]) -> torch.dtype:
    if config["dtype"] not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, got {config['dtype']!r}")
    return getattr(torch, config["dtype"])


def hardware(trainer: Mapping[str, Any], local_multirun: bool) -> dict[str, Any]:
    """Lightning's accelerator, devices, nodes and strategy."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|in eval mode at the start).*")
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


def _source(config: Mapping[str, Any], system: System) -> tuple[ChannelSource, str]:
    data, dtype = config["data"], real_dtype(config)
    check_keys("data", data, (*_DATA_KEYS, *_FILE_KEYS, *_MODEL_KEYS))
    kind = data.get("source", "file" if "path" in data else "synthetic")
    if kind not in ("file", "synthetic"):
        raise ValueError(f"data.source must be synthetic or file, got {kind!r}")
    if stray := [key for key in (_MODEL_KEYS if kind == "file" else _FILE_KEYS) if key in data]:
        raise ValueError(f"data.{stray[0]} does not apply to data={kind}")
    common = {"seed": config["seed"]} | {key: data[key] for key in _ERROR_KEYS if key in data}
    if kind == "synthetic":
        model = SalehValenzuela(
            **{key: data[key] for key in _MODEL_KEYS if key in data}, bandwidth_hz=system.bandwidth_hz
        )
        return SyntheticChannels(model, dtype=dtype, **common), "test"
    file = existing_file(data.get("path"), "channel file")
    sizes = replace(
        System(),
        **{k: getattr(system, k) for k in ("tx", "rx", "irs", "subcarriers")},
        tx_chains=1,
        rx_chains=1,
        streams=1,
    )
    axes = None if data.get("axes") is None else str(data["axes"])
    channel = _load(
        str(data["path"]),
        file.stat().st_mtime_ns,
        dtype,
        sizes,
        checks.flag("data.degrees", data.get("degrees", False)),
        axes,
    )
    if "fractions" in data:
        common["fractions"] = data["fractions"]
    return StoredChannels(channel, **common), data.get("split", "all")


@lru_cache(maxsize=1)  # the points of a sweep share one copy
def _load(
    path: str, modified: int, dtype: torch.dtype, sizes: System, degrees: bool, axes: str | None
) -> AnyChannel:
    return load_channels(path, dtype, system=sizes, degrees=degrees, axes=axes)
