"""What a sweep evaluates: its points, and the keys that they vary."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from matplotlib.mathtext import MathTextParser
from torch import nn

from ..channels import ChannelSource, Geometry, SalehValenzuela
from ..io import named_errors
from ..models import PILOT_SETTINGS, require_pilots, with_pilots
from ..numerics import checks, copy_with, settings_of, with_settings
from ..physics import Constraint, Metric, Objective, System, constraints_of, squints
from .comparison import count_samples
from .figures.curves import Axis
from .held_out import unseen_by
from .model_arguments import MODEL_KEY, with_model_arguments
from .results import COHERENCE_SYMBOLS
from .seeds import Models, Seeds, members_of_rows
from .tasks import TaskPoint

PILOT_KEYS = (*PILOT_SETTINGS, "coherence_symbols")
Position = float | str
_LABELS = {
    "system.power_dbm": "Transmit power (dBm)",
    "system.noise_dbm": "Noise power (dBm)",
    "system.snr_db": "Transmit SNR (dB)",
    "system.tx": "TX antennas",
    "system.rx": "RX antennas",
    "system.irs": "IRS elements",
    "system.tx_chains": "TX RF chains",
    "system.rx_chains": "RX RF chains",
    "system.streams": "Data streams",
    "system.subcarriers": "Subcarriers",
    "system.bandwidth_hz": "Bandwidth (Hz)",
    "system.spacing": "Element spacing (wavelengths)",
    "system.irs_spacing": "IRS pitch (wavelengths)",
    "system.irs_pattern": "Exponent of the element pattern",
    "system.irs_bits": "IRS phase bits",
    "system.analog_bits": "Analog phase bits",
    "system.tx_analog": "TX architecture",
    "system.rx_analog": "RX architecture",
    "data.rays": "Rays in each cluster",
    **dict.fromkeys(("system.carrier_hz", "data.carrier_hz"), "Carrier frequency (Hz)"),
    "data.users": "Users",
    "data.paths": "Paths in each link",
    "data.k_factor": "Rician K-factor",
    "data.irs_correlation": "Correlation between elements",
    "data.user_distance_m": "User position (m)",
    "data.angle_range": "Angular range",
    "data.angle_spread_deg": "Angular spread (degrees)",
    "data.gain_error": "Relative gain error",
    "data.angle_error_deg": "Angle error (degrees)",
    "data.speed_mps": "Speed of the users (m/s)",
    "data.frames": "Frames in a track",
    "data.delay_frames": "Delay of the CSI (frames)",
    "data.correlation": "Correlation from frame to frame",
    "data.nmse": "NMSE of the CSI",
    "pilots.slots": "Pilot slots",
    "pilots.symbols": "Pilot symbols in a slot",
    "pilots.feedback": "Feedback",
    "pilots.drift_deg": "Phase drift in a slot (degrees)",
    "pilots.uplink_snr_db": "Uplink SNR (dB)",
    "pilots.coherence_symbols": "Coherence interval (symbols)",
    "model.steps": "Iterations",
    "surface.group_size": "Elements in a block",
    "surface.floor": "Least reflection amplitude",
    "surface.power_dbm": "Power of the surface (dBm)",
    "objective.rate": "Target rate (bit/s/Hz)",
}


@dataclass(frozen=True)
class Setting:
    """One point: which models to evaluate, and on what."""

    models: Mapping[str, nn.Module]
    system: System
    source: ChannelSource
    split: str
    samples: int | None
    batch_size: int | None = None
    coherence_symbols: int = COHERENCE_SYMBOLS
    objective: Objective | None = None
    constraints: tuple[Constraint, ...] = ()
    metrics: Mapping[str, Metric] | None = None
    task: TaskPoint | None = None
    origin: Any = None  # what a file of its channels records
    baseline: str | None = None
    seeds: Seeds = field(default_factory=dict)  # the rows that several of the models share

    def rows(self) -> Models:
        """Return the models as :func:`compare` takes them."""
        rows = members_of_rows(list(self.models), self.seeds)
        return {
            row: [self.models[x] for x in own] if row in self.seeds else self.models[row]
            for row, own in rows.items()
        }

    def unseen_by(self, models: Iterable[nn.Module]) -> "Setting":
        """Return the setting without the stored users that any of these models has learned from."""
        source = unseen_by(models, self.source, self.split)
        return replace(self, source=source, samples=count_samples(source, self.split, self.samples))

    def keys(self) -> list[str]:
        """What :meth:`changed` takes."""
        system = [f"system.{name}" for name in (*(field.name for field in fields(System)), "snr_db")]
        data = [f"data.{name}" for name in (*self.source.settings(), "samples", "split", "batch_size")]
        problem = {"surface": self.system.surface, "objective": self.objective}
        own = [f"{part}.{name}" for part, thing in problem.items() for name in settings_of(thing)]
        own += [f"constraints.{index}.bound" for index in range(len(self.constraints))]
        return [*system, *data, *own, *(f"pilots.{name}" for name in PILOT_KEYS)]

    def changed(self, changes: Mapping[str, Any]) -> "Setting":
        """The setting with other values for keys as on the command line."""
        if own_arguments := {key: value for key, value in changes.items() if MODEL_KEY.fullmatch(key)}:
            rest = self.changed({key: value for key, value in changes.items() if key not in own_arguments})
            return replace(rest, models=with_model_arguments(rest.models, rest.seeds, own_arguments))
        known = self.keys()
        checks.known_keys(changes, known)
        system, data, pilots, surface, aims = (
            {key.partition(".")[2]: value for key, value in changes.items() if key.startswith(part)}
            for part in ("system.", "data.", "pilots.", "surface.", "objective.")
        )
        own = {k: part.pop(k) for part in (data, pilots) for k in list(part) if k in vars(self)}
        model = getattr(self.source, "model", None)
        if "bandwidth_hz" in system and isinstance(model, SalehValenzuela):  # its taps follow the system's
            data.setdefault(
                "bandwidth_hz", system["bandwidth_hz"] * model.bandwidth_hz / self.system.bandwidth_hz
            )
        if "carrier_hz" in system and isinstance(model, Geometry):
            data.setdefault("carrier_hz", system["carrier_hz"])
        if "carrier_hz" in data and isinstance(model, Geometry):
            system.setdefault("carrier_hz", data["carrier_hz"])
        models = {name: with_pilots(model, **pilots) for name, model in self.models.items()}
        if surface:
            system["surface"] = with_settings(system.get("surface", self.system.surface), **surface)
        if aims:
            own["objective"] = with_settings(self.objective, **aims)
            following = [
                name for name, model in models.items() if getattr(model, "objective", None) == self.objective
            ]
            models |= {name: copy_with(models[name], objective=own["objective"]) for name in following}
        constraints = tuple(
            replace(old, bound=changes.get(f"constraints.{index}.bound", old.bound))
            for index, old in enumerate(self.constraints)
        )
        models = {name: self._following(model, constraints) for name, model in models.items()}
        source = self.source.changed(**data) if data else self.source
        return replace(
            self,
            models=models,
            constraints=constraints,
            system=replace(self.system, **system),
            source=source,
            **own,
        )

    def _following(self, model: nn.Module, constraints: tuple[Constraint, ...]) -> nn.Module:
        """Return ``model`` with these in place of those of its constraints that are the setting's."""
        old, own = self.constraints, constraints_of(model)
        new = tuple(constraints[old.index(x)] if x in old else x for x in own)
        return model if new == own else copy_with(model, constraints=new)


@dataclass(frozen=True)
class Plan:
    """Settings along one axis, for each value of an optional second key. Without a name, a single setting."""

    settings: Sequence[Setting]
    name: str | None = None
    axis: Axis = field(default_factory=Axis)
    by: str | None = None
    by_values: Sequence[Position] = ()
    by_label: str = ""

    def marks(self, index: int) -> dict[str, Any]:
        """The columns that tell a point's rows from the others."""
        outer, inner = divmod(index, len(self.axis.values))
        marks = {"sweep": self.name or "none", "value": self.axis.values[inner]}
        return marks | ({"by": self.by, "by_value": self.by_values[outer]} if self.by else {})

    def heading(self, index: int) -> str:
        marks = self.marks(index)
        outer = f"{self.by} = {marks['by_value']}, " if self.by else ""
        return f"{outer}{self.name} = {marks['value']}" if self.name else ""

    def title(self, samples: Iterable[Any]) -> str:
        """What all points have in common."""
        facts = zip(*map(_facts, self.settings, samples), strict=True)
        return ", ".join(same[0] for same in facts if len(set(same)) == 1 and same[0])


def make_plan(
    build: Callable[[dict[str, Any]], Setting],
    key: Any,
    values: Any,
    by: Any = None,
    by_values: Any = None,
    name: str | None = None,
    label: str | None = None,
    scale: str = "linear",
) -> Plan:
    """The points that ``build`` makes of each set of changes. All are checked before any runs."""
    (keys, values), (outer_keys, outer_values) = _line(key, values, ""), _line(by, by_values, "by")
    if not keys:
        raise ValueError(
            "a sweep needs both sweep.key=system.NAME (or data.NAME) and 'sweep.values=[a,b,...]'"
        )
    if set(keys) & set(outer_keys) or {"system.power_dbm", "system.snr_db"} <= {*keys, *outer_keys}:
        raise ValueError(f"{', '.join(keys + outer_keys)} set the same thing twice")
    checks.choice("sweep.scale", scale, ("linear", "log", "category"))
    positions = _positions(keys[0], values)
    if scale == "log" and any(not isinstance(x, str) and x <= 0 for x in positions):
        raise ValueError("sweep.scale=log needs positive sweep.values")
    settings = [
        build(dict.fromkeys(outer_keys, outer) | dict.fromkeys(keys, value))
        for outer in outer_values or [None]
        for value in values
    ]
    settings = _with_one_physics(settings)
    first, swept = settings[0], {*keys, *outer_keys}
    fixed = {"system.bandwidth_hz"} | (
        set() if hasattr(first.source, "model") else {"system.spacing", "system.irs_spacing"}
    )
    if not (first.source.has_paths or first.source.from_paths) and fixed & swept:
        raise ValueError("the spacing and the bandwidth are fixed in dense matrices, and cannot be swept")
    if first.models and any(key.startswith("pilots.") for key in swept):
        require_pilots(first.models.values())
    name = str(name or _short(keys[0]))
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"sweep.name becomes a file name, so it cannot be {name!r}")
    axis = Axis(str(label or ", ".join(map(label_of_key, keys))), scale, positions)
    if axis.label.count("$") > 1:  # faulty mathematics would fail only after the sweep
        with named_errors(f"cannot draw the label {axis.label}"), warnings.catch_warnings(action="ignore"):
            MathTextParser("path").parse(axis.label)
    if not outer_keys:
        return Plan(settings, name, axis)
    by = outer_keys[0]
    return Plan(settings, name, axis, _short(by), _positions(by, outer_values), label_of_key(by))


def _with_one_physics(settings: list[Setting]) -> list[Setting]:
    """Where squint or wavefronts are unset and any point needs them, turn them on at all points."""
    squint = any(s.system.squint is None and _has_squint(s) for s in settings)
    spherical = any(_is_spherical(s) and _geometry(s).wavefront is None for s in settings)
    result = []
    for setting in settings:
        system, source = setting.system, setting.source
        if squint and system.squint is None:
            system = replace(system, squint=True)
        if spherical and _geometry(setting).wavefront is None:
            source = source.changed(wavefront="spherical")
        result.append(replace(setting, system=system, source=source.sized_for(system)))
    return result


def _has_squint(setting: Setting) -> bool:
    return (setting.source.has_paths or setting.source.from_paths) and squints(setting.system)


def _is_spherical(setting: Setting) -> bool:
    return isinstance(_geometry(setting), Geometry) and _geometry(setting).is_spherical(setting.system)


def _geometry(setting: Setting) -> Any:
    return getattr(setting.source, "model", None)


def _facts(setting: Setting, count: int) -> list[str]:
    """Return what a figure's title says of one point, with an empty string for what does not apply."""
    system, source = setting.system, setting.source
    kind = f"tracks of {source.frames} frames" if source.frames else "groups" if source.users else "channels"
    facts = {
        f"{count:,} {kind}": True,
        f"{source.users} users": source.users,
        f"{float(system.power_dbm):g} dBm": True,
        "{} x {} IRS".format(*system.irs): True,
        f"{type(system.surface).__name__} surface": system.surface,
        f"{system.subcarriers} subcarriers" if system.subcarriers > 1 else "narrowband": True,
        "beam squint": _has_squint(setting),
        "spherical wavefronts": _is_spherical(setting),
        "direct link blocked": source.block_direct,
    }
    return [fact if applies else "" for fact, applies in facts.items()]


def label_of_key(key: str) -> str:
    """What an axis or a table calls a config key."""
    return _LABELS.get(key, key)


def _short(key: str) -> str:
    return key.rpartition(".")[2] if MODEL_KEY.fullmatch(key) else key.partition(".")[2] or key


def _line(key: Any, values: Any, which: str) -> tuple[list[str], list[Any]]:
    values = values.tolist() if hasattr(values, "tolist") else values
    listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    values = [v.tolist() if hasattr(v, "tolist") else v for v in values] if listed else []
    if which and bool(key) != bool(values):
        raise ValueError(
            "a grid needs both sweep.by=system.NAME (or data.NAME) and 'sweep.by_values=[a,b,...]'"
        )
    keys = [str(k) for k in (key if isinstance(key, list | tuple) else [key])]
    return (keys, values) if key and values else ([], [])


def _positions(key: str, values: list[Any]) -> list[Position]:
    def position(value: Any) -> Position:
        if value is None:
            return math.inf if key.endswith("bits") else "none"  # continuous phases
        sides = isinstance(value, list | tuple) and all(type(n) is int for n in value)
        if sides and key in ("system.tx", "system.rx", "system.irs"):
            return math.prod(value)
        return value if type(value) in (int, float) else str(value)

    positions = list(map(position, values))
    # Arrays of one size in several shapes are told apart by those.
    return positions if len(set(positions)) == len(set(map(str, values))) else list(map(str, values))
