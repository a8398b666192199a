"""From a config to what models are run on: the system, the channels, the problem and the hardware."""

import json
import logging
import math
from collections.abc import Collection
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from ..channels import (
    TR38901,
    ChannelSource,
    FixedSite,
    Geometry,
    Rician,
    RicianSite,
    SalehValenzuela,
    StoredChannels,
    SyntheticChannels,
    TwoHop,
    fit_channel,
)
from ..evaluation.batches import Scoring, score_batch
from ..evaluation.comparison import choose_batch_size, count_samples, evaluating
from ..evaluation.plans import Setting
from ..io import Contents, Options, array_files, digest, load_patterns, read_channels
from ..models import PILOT_SETTINGS, fitted_to, require_pilots, with_pilots
from ..numerics import Config, checks
from ..physics import (
    DEFAULT_CARRIER_HZ,
    DenseChannel,
    ProportionalFair,
    System,
    group_frames,
    group_users,
    in_standard_form,
)
from .job import is_local_multirun, say
from .sections import (
    build,
    build_analog,
    build_constraints,
    build_coupling,
    build_metrics,
    build_objective,
    build_surface,
)

GENERATORS: dict[str, Any] = {
    "synthetic": SalehValenzuela,
    "rician": Rician,
    "geometry": Geometry,
    "two_hop": TwoHop,
    "rician_site": RicianSite,
    "fixed_site": FixedSite,
    "tr38901": TR38901,
}
_SOURCE_OPTIONS = (
    "block_direct users weights sides gain_error angle_error_deg nmse frames delay_frames warmup_frames"
)


def build_setting(config: Config, chosen: Collection[str] = ()) -> Setting:
    """Return a setting without models. ``chosen`` has the keys that the user set or sweeps."""
    hardware, data = dict(config["system"]), config["data"]
    if hardware["snr_db"] is not None and "system.power_dbm" in chosen:
        raise ValueError("system.snr_db sets system.power_dbm, so give only one of them")
    if data.get("carrier_hz") not in (None, hardware["carrier_hz"]):  # there is one carrier
        if "system.carrier_hz" in chosen or hardware["carrier_hz"] != DEFAULT_CARRIER_HZ:
            raise ValueError("data.carrier_hz differs from system.carrier_hz; give one of them")
        hardware["carrier_hz"] = data["carrier_hz"]
    for name in ("tx_analog", "rx_analog"):
        hardware[name] = build_analog(f"system.{name}", hardware[name])
    system = System(**hardware, surface=build_surface(config["surface"]))
    source, origin = _source(config, system)
    split = data["split"] or ("all" if "path" in data else "test")
    if origin.get("split") not in ("validation", "test"):  # any part of a file of test channels is still that
        origin = {"source": data["source"], "seed": config["seed"], "split": split}
    scored = config["objective"] != {"name": "sum_rate"} or "objective" in chosen
    objective, metrics = (
        build_objective(config["objective"]) if scored else None,
        build_metrics(config["metrics"]),
    )
    constraints = build_constraints(config["constraints"], metrics)
    in_standard_form(objective, constraints)  # which refuses the least power without any constraint
    if isinstance(objective, ProportionalFair) and source.users is None:
        raise ValueError("objective=proportional_fair needs groups of users: data.users=N")
    return Setting(
        {},
        system,
        source.sized_for(system),
        split,
        count_samples(source, split, data.get("samples")),
        None if data["batch_size"] is None else checks.integer("batch_size", data["batch_size"]),
        checks.integer("pilots.coherence_symbols", config["pilots"]["coherence_symbols"]),
        objective,
        constraints,
        metrics,
        origin=origin,
        baseline=None if config["baseline"] is None else str(config["baseline"]).replace("-", "_"),
    )


def prepared(models: dict[str, nn.Module], config: Config) -> dict[str, nn.Module]:
    """Return the models at the config's precision, and on its pilot link."""
    pilots = {key: x for key, x in config["pilots"].items() if key in PILOT_SETTINGS and x is not None}
    if pilots and config["task"] is None:  # a task has its pilots, whatever the models are
        require_pilots(models.values())
    # Unlike ``Module.to``, ``double`` leaves complex state whole.
    double = config["dtype"] == "float64"
    return {name: with_pilots(x.double() if double else x, **pilots) for name, x in models.items()}


def try_out(setting: Setting) -> None:
    """Score one channel, so that a model that cannot run fails before anything is written."""
    source, system, first = setting.source, setting.system, torch.arange(1)
    choose_batch_size(source.draw(setting.split, first)[0], system, first.device)
    models = {name: fitted_to(model, source, system) for name, model in setting.models.items()}
    with torch.no_grad(), evaluating(models.values()):
        score_batch(models, system, Scoring((), None, (), setting.metrics), source, setting.split, first)


def digests(config: Config) -> dict[str, str | None]:
    """Return the digests of the files that the channels come from."""
    paths = {"channel_file": config["data"].get("path"), "coupling_file": config["data"]["coupling"]["name"]}
    return {name: None if path in (None, "dipoles") else digest(path) for name, path in paths.items()}


def hardware_of(trainer: Config) -> dict[str, Any]:
    """Return Lightning's accelerator, devices, nodes and strategy."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    accelerator = checks.choice("trainer.accelerator", trainer["accelerator"], ("auto", "cpu", "cuda", "gpu"))
    if accelerator == "auto":  # Lightning's own choice could be MPS, which lacks complex solvers
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    devices, nodes = trainer["devices"], checks.integer("trainer.num_nodes", trainer["num_nodes"])
    most = math.inf if accelerator == "cpu" else torch.cuda.device_count()
    count = checks.integer(
        f"trainer.devices, on this machine's {accelerator},",
        len(devices) if isinstance(devices, list) else devices,
        1,
        most,
    )
    # Plain DDP starts its ranks by running the command again, which would repeat a whole multirun.
    strategy = "auto" if count * nodes == 1 else "ddp_spawn" if is_local_multirun() else "ddp"
    return {"accelerator": accelerator, "devices": devices, "num_nodes": nodes, "strategy": strategy}


def _source(config: Config, system: System) -> tuple[ChannelSource, dict[str, Any]]:
    """Return the source, and what a file records of where its channels came from."""
    data, kind = config["data"], config["data"]["source"]
    dtype = getattr(torch, checks.choice("dtype", config["dtype"], ("float32", "float64")))
    options = {key: data[key] for key in _SOURCE_OPTIONS.split()}
    options |= {"seed": config["seed"], "coupling": build_coupling(data["coupling"])}
    if "path" not in data:
        if kind == "own":
            model, options["system"] = build("data.model", data["model"], {}), system
        else:
            given = data | {"bandwidth_hz": system.bandwidth_hz}
            model = GENERATORS[kind](
                **{x.name: given[x.name] for x in fields(GENERATORS[kind]) if x.name in given}
            )
        return SyntheticChannels(model, dtype=dtype, correlation=data["correlation"], **options), {}
    if data["correlation"]:
        raise ValueError("data.correlation is for fading models; a file's frames are as they were stored")
    # The points of a sweep share one reading, unless the file changes.
    file = data["path"], tuple(x.stat().st_mtime_ns for x in array_files(data["path"], "channel file"))
    if kind == "log":
        reading = json.dumps({key: data[key] for key in ("board", "names", "where")})
        return StoredChannels(
            _fitted(*file, replace(system, power_dbm=0.0), reading).to(dtype=dtype), **options
        ), {}
    sizes = System(system.tx, system.rx, system.irs, 1, 1, 1, system.subcarriers)
    reading = json.dumps({x.name: data[x.name] for x in fields(Options) if x.name in data})
    channel: Any
    channel, users, weights, frames, origin = _read(*file, dtype, sizes, reading)
    if users or (weights is not None and len(weights) > 1):  # the file's own groups stay whole
        channel = group_users(channel, users or data["users"], weights)
    elif weights is not None and data["weights"] is None:
        options["weights"] = weights[0]
    channel = group_frames(channel, frames) if frames else channel
    return StoredChannels(channel, fractions=data["fractions"], **options), origin


@lru_cache(maxsize=1)
def _read(path: str, modified: object, dtype: torch.dtype, sizes: System, reading: str) -> Contents:
    return read_channels(path, Options(dtype, sizes, **json.loads(reading)))


@lru_cache(maxsize=1)
def _fitted(path: str, modified: object, system: System, reading: str) -> DenseChannel:
    if system.tx_elements * system.rx_elements * system.subcarriers > 1:
        raise ValueError(
            "a log gives a channel between single antennas on one subcarrier: system=one_bit_board"
        )
    irs, power_dbm = load_patterns(path, system, **json.loads(reading))
    if power_dbm is None:
        raise ValueError(
            f"{path} has no readings; a log needs a column named power, or data.names.power_dbm=HEADING"
        )
    fit = fit_channel(irs, power_dbm)
    say(f"Fitted a channel to {len(irs)} readings. It predicts those kept back to {fit.error_db:.2f} dB rms.")
    return fit.channel
