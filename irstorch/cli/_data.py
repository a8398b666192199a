"""From the ``system`` and ``data`` sections to what models are run on."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import torch

from ..channels.fitting import ChannelFit, fit_channel
from ..channels.fixed_site import FixedSite
from ..channels.geometry import Geometry
from ..channels.rician import Rician
from ..channels.rician_site import RicianSite
from ..channels.saleh_valenzuela import SalehValenzuela
from ..channels.sources import ChannelSource
from ..channels.stored_source import StoredChannels
from ..channels.synthetic_source import SyntheticChannels
from ..channels.tr38901 import TR38901
from ..channels.two_hop import TwoHop
from ..evaluation.comparison import count_samples
from ..evaluation.plans import PILOT_KEYS, Setting
from ..evaluation.results import COHERENCE_SYMBOLS
from ..io.channels.files import Contents, read_channels
from ..io.channels.options import Options
from ..io.disk import array_files, digest, existing_file
from ..io.measurements.patterns import load_patterns
from ..models.pilot_model import PILOT_SETTINGS
from ..models.registry import require_pilots
from ..numerics import checks
from ..numerics.dtypes import to_complex
from ..physics.channel import map_tensors
from ..physics.groups import Channels, group_users
from ..physics.objectives.min_power import in_standard_form
from ..physics.objectives.proportional_fair import ProportionalFair
from ..physics.system import DEFAULT_CARRIER_HZ, System
from ..physics.tracks import group_frames
from ._config_files import DATA_CHOICES, check_keys, shipped, unknown_key
from ._job import say
from ._problem import (
    build_channel_model,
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
_READING = ("degrees", "axes", "names", "hermitian", "elevation", "users", "layout", "conjugate")


def build_setting(config: Mapping[str, Any], chosen: Collection[str]) -> Setting:
    """A setting without models. ``chosen`` has the keys that the user set or sweeps."""
    check_keys("system", config["system"], shipped("system/paper"))
    if config["system"].get("snr_db") is not None and "system.power_dbm" in chosen:
        raise ValueError("system.snr_db sets system.power_dbm, so give only one of them")
    system, data = system_of(config, chosen), config["data"]
    source, split = source_of(config, system), data.get("split") or ("all" if "path" in data else "test")
    usual = 10_000 if source.size(split) is None else None
    samples, batch_size = count_samples(source, split, data.get("samples", usual)), data.get("batch_size")
    batch_size = batch_size if batch_size is None else checks.integer("batch_size", batch_size)
    scored = config["objective"] != "sum_rate" or "objective" in chosen
    objective = build_objective(config["objective"]) if scored else None
    constraints = build_constraints(config, metrics := build_metrics(config))
    in_standard_form(objective, constraints)  # which refuses the least power without any constraint
    if isinstance(objective, ProportionalFair) and source.users is None:
        raise ValueError("objective=proportional_fair needs groups of users: data.users=N")
    check_keys("pilots", config["pilots"], PILOT_KEYS)
    coherence = config["pilots"].get("coherence_symbols", COHERENCE_SYMBOLS)
    coherence = checks.integer("pilots.coherence_symbols", coherence)
    setting = Setting({}, system, source.sized_for(system), split, samples, batch_size, coherence, objective)
    return replace(setting, constraints=constraints, metrics=metrics, origin=_origin(config, split))


def system_of(config: Mapping[str, Any], chosen: Collection[str] = ()) -> System:
    """Return the system. There is one carrier, which ``data.carrier_hz`` may set too."""
    hardware, carrier = dict(config["system"]), config["data"].get("carrier_hz")
    if carrier not in (None, hardware["carrier_hz"]):
        if "system.carrier_hz" in chosen or hardware["carrier_hz"] != DEFAULT_CARRIER_HZ:
            raise ValueError("data.carrier_hz differs from system.carrier_hz; give one of them")
        hardware["carrier_hz"] = carrier
    return System(**hardware, surface=build_surface(config["surface"]))


def _origin(config: Mapping[str, Any], split: str) -> dict[str, Any]:
    """Where the channels come from. Any part of a file of test channels is still that."""
    data = config["data"]
    if is_held_out(earlier := file_origin(data)):
        return earlier
    return {"source": data.get("source"), "seed": config["seed"], "split": split}


def file_origin(data: Mapping[str, Any]) -> dict[str, Any]:
    return {} if "path" in data and data.get("source", "file") == "file" else {}


def is_held_out(origin: Mapping[str, Any]) -> bool:
    return origin.get("split") in ("validation", "test")


def pilot_settings(config: Mapping[str, Any], models: Iterable[Any]) -> dict[str, Any]:
    """What the section ``pilots`` changes of the link of ``models``."""
    given = {key: value for key in PILOT_SETTINGS if (value := config["pilots"].get(key)) is not None}
    if given and config["task"] is None:  # a task has its pilots, whatever the models are
        require_pilots(models)
    return given


def data_digest(config: Mapping[str, Any]) -> str | None:
    return digest(config["data"]["path"]) if "path" in config["data"] else None


def coupling_digest(config: Mapping[str, Any]) -> str | None:
    section = config["data"].get("coupling")
    name = section.get("name") if isinstance(section, Mapping) else section
    return None if name in (None, "dipoles") else digest(name)


def real_dtype(config: Mapping[str, Any]) -> torch.dtype:
    if config["dtype"] not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, got {config['dtype']!r}")
    return getattr(torch, config["dtype"])


def source_of(config: Mapping[str, Any], system: System) -> ChannelSource:
    data, dtype, common = config["data"], real_dtype(config), shipped("data_options")
    known = [*common, *(key for choice in DATA_CHOICES for key in shipped(f"data/{choice}"))]
    check_keys("data", data, known)
    kind = data.get("source", "file" if "path" in data else "synthetic")
    if kind not in DATA_CHOICES:
        raise ValueError(f"data.source must be one of {', '.join(DATA_CHOICES)}; got {kind!r}")
    if stray := [f"data.{key}" for key in data if key not in common | shipped(f"data/{kind}")]:
        raise ValueError(unknown_key(stray[0], stray))
    options = {"seed": config["seed"]} | {
        key: data[key] for key in common if key in data and key not in ("batch_size", "split")
    }
    options["coupling"] = build_coupling(options.get("coupling"))
    if kind in ("file", "log") and options.pop("correlation", 0):
        raise ValueError("data.correlation is for fading models; a file's frames are as they were stored")
    if kind == "file":
        return _stored(data, dtype, system, options)
    if kind == "log":
        return _logged(data, dtype, system, options)
    if kind == "own":
        return SyntheticChannels(build_channel_model(data["model"]), dtype=dtype, system=system, **options)
    own = {field.name: data[field.name] for field in fields(GENERATORS[kind]) if field.name in data}
    own |= {"bandwidth_hz": system.bandwidth_hz} if kind == "synthetic" else {}
    return SyntheticChannels(GENERATORS[kind](**own), dtype=dtype, **options)


def _stored(
    data: Mapping[str, Any], dtype: torch.dtype, system: System, options: dict[str, Any]
) -> StoredChannels:
    modified = tuple(file.stat().st_mtime_ns for file in array_files(data["path"], "channel file"))
    sizes = System(system.tx, system.rx, system.irs, 1, 1, 1, system.subcarriers)
    reading = {key: data[key] for key in _READING if data.get(key) is not None}
    for key in {"degrees", "elevation"} & set(reading):
        checks.flag(f"data.{key}", reading[key])
    reading |= {"axes": str(reading["axes"])} if "axes" in reading else {}
    everyone, users, weights, frames, _ = _read(
        str(data["path"]), modified, dtype, sizes, json.dumps(reading)
    )
    options |= {"fractions": data["fractions"]} if "fractions" in data else {}
    channel: Channels = everyone
    if users or (weights is not None and len(weights) > 1):  # the file's own groups stay whole
        channel = group_users(everyone, users or options["users"], weights)
    elif weights is not None and options.get("weights") is None:
        options["weights"] = weights[0]
    return StoredChannels(channel if frames is None else group_frames(channel, frames), **options)


def _logged(
    data: Mapping[str, Any], dtype: torch.dtype, system: System, options: dict[str, Any]
) -> StoredChannels:
    if system.tx_elements * system.rx_elements * system.subcarriers > 1:
        raise ValueError(
            "a log gives a channel between single antennas on one subcarrier: system=one_bit_board"
        )
    hardware = replace(system, power_dbm=0.0)
    reading = json.dumps({key: data.get(key) for key in ("board", "names", "where")})
    fit = _fitted(str(data["path"]), existing_file(data["path"], "log").stat().st_mtime_ns, hardware, reading)
    return StoredChannels(map_tensors(fit.channel, lambda x: x.to(to_complex(dtype))), **options)


@lru_cache(maxsize=1)
def _fitted(path: str, modified: int, system: System, reading: str) -> ChannelFit:
    irs, power_dbm = load_patterns(path, system, **json.loads(reading))
    if power_dbm is None:
        raise ValueError(
            f"{path} has no readings; a log needs a column named power, or data.names.power_dbm=HEADING"
        )
    fit = fit_channel(irs, power_dbm)
    say(f"Fitted a channel to {len(irs)} readings. It predicts those kept back to {fit.error_db:.2f} dB rms.")
    return fit


@lru_cache(maxsize=1)  # the points of a sweep share one copy
def _read(path: str, modified: tuple[int, ...], dtype: torch.dtype, sizes: System, reading: str) -> Contents:
    return read_channels(path, Options(dtype, sizes, **json.loads(reading)))
