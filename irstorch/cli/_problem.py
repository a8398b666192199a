"""From the sections that state the problem, to the things that a user can replace.

A section is a name, or a ``name`` beside that thing's arguments. A name with a dot, or a ``_target_``, is the
import path of the user's own.
"""

import inspect
from collections.abc import Mapping
from functools import partial, update_wrapper
from typing import Any

from ..channels.coupling import Coupling, DipoleCoupling
from ..evaluation.scoring import checked_metrics
from ..io.measurements.coupling import load_coupling
from ..io.measurements.states import load_states
from ..physics.objectives.base import Objective
from ..physics.objectives.constraints import AtLeast, AtMost, Constraint
from ..physics.objectives.loss import OBJECTIVES, objective_of
from ..physics.objectives.metrics import METRICS, Metric
from ..physics.surfaces.base import Surface
from ..physics.surfaces.registry import SURFACES
from ..physics.surfaces.tabulated import Tabulated
from ..physics.surfaces.varactor import varactor
from ._build import arguments_of, locate
from ._config_files import SECTIONS, check_keys, shortened

_BOUNDS = {"at_least": AtLeast, "at_most": AtMost}


def build_surface(section: Any) -> Surface | None:
    name, arguments = _parsed("surface", section)
    kinds = {"ideal": lambda: None, **SURFACES, "tabulated": _tabulated, "varactor": varactor}
    return _built("surface", _found("surface", name, kinds), arguments)


def build_objective(section: Any) -> Objective:
    name, arguments = _parsed("objective", section)
    return objective_of(_function("objective", _found("objective", name, OBJECTIVES), arguments))


def build_metrics(config: Mapping[str, Any]) -> dict[str, Metric]:
    """Return the metrics of the section ``metrics``, by the names of their columns."""
    metrics = {}
    for key, section in _entries(config, "metrics").items():
        name, arguments = _parsed(key, section)
        metrics[key.partition(".")[2]] = _function(key, _found("metric", name, METRICS), arguments)
    return checked_metrics(metrics)


def build_constraints(config: Mapping[str, Any], metrics: Mapping[str, Metric]) -> tuple[Constraint, ...]:
    """Return the bounds of the section ``constraints``, on those ``metrics`` or on the built-in ones."""
    known = {name: metric for name, metric in METRICS.items() if not isinstance(metric, type)} | {**metrics}
    constraints = []
    for key, bounds in _entries(config, "constraints").items():
        if (name := key.partition(".")[2]) not in known:
            raise ValueError(
                f"{key} bounds no metric; choose from {', '.join(known)}, or add metrics.{name}="
            )
        if not isinstance(bounds, Mapping):
            raise ValueError(f"{key} needs a direction: {key}.at_least={bounds}, or {key}.at_most={bounds}")
        check_keys(key, bounds, _BOUNDS)
        constraints += [_BOUNDS[side](known[name], x) for side, x in bounds.items() if x is not None]
    return tuple(constraints)


def build_coupling(section: Any) -> Coupling | None:
    """Return what ``data.coupling`` names: ``dipoles``, or a file."""
    if section is None:
        return None
    name, arguments = _parsed("data.coupling", section)
    if name == "dipoles":
        return _built("data.coupling", DipoleCoupling, arguments)
    return _built("data.coupling", load_coupling, arguments | {"path": name})


def _entries(config: Mapping[str, Any], section: str) -> dict[str, Any]:
    """Return a section whose keys are the user's own, with dotted keys."""
    if not isinstance(given := config.get(section) or {}, Mapping):
        raise ValueError(f"{section} needs a name for each entry, as in {section}.NAME=...; got {given!r}")
    return {f"{section}.{name}": entry for name, entry in given.items() if shortened(entry) is not None}


def _function(key: str, kind: Any, arguments: dict[str, Any]) -> Any:
    """Return an instance of a class, or a function of (design, channel, system) with further arguments."""
    if isinstance(kind, type):
        return _built(key, kind, arguments)
    _check_arguments(key, kind, arguments, given=3)
    return update_wrapper(partial(kind, **arguments), kind) if arguments else kind


def build_channel_model(section: Any) -> Any:
    name, arguments = _parsed("data.model", section)
    return _built("data.model", locate(name), arguments)


def own_code(config: Mapping[str, Any]) -> dict[str, Any]:
    """The sections that name something to import."""
    sections = {name: config[name] for name in SECTIONS} | {"data.model": config["data"].get("model")}
    sections |= _entries(config, "metrics")
    return {key: section for key, section in sections.items() if section and "." in _parsed(key, section)[0]}


def _parsed(key: str, section: Any) -> tuple[str, dict[str, Any]]:
    if not isinstance(section, Mapping):
        return "ideal" if section is None else str(section), {}
    arguments = arguments_of(section)
    name = arguments.pop("name", None)
    if not (name := section.get("_target_") or name or "ideal" * ("name" in section)):
        raise ValueError(
            f"{key}.{next(iter(section), 'name')} needs a choice of {key} beside it: add {key}=NAME"
        )
    return str(name), arguments


def _found(key: str, name: str, kinds: Mapping[str, Any]) -> Any:
    if "." in name:
        return locate(name)
    if name.replace("-", "_") not in kinds:
        raise ValueError(
            f"there is no {key} {name!r}; choose from {', '.join(kinds)}, or your own as module.Name"
        )
    return kinds[name.replace("-", "_")]


def _built(key: str, kind: Any, arguments: dict[str, Any]) -> Any:
    _check_arguments(key, kind, arguments)
    return kind(**arguments)


def _check_arguments(key: str, kind: Any, arguments: dict[str, Any], given: int = 0) -> None:
    parameters = list(inspect.signature(kind).parameters.values())[given:]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        check_keys(key, arguments, (p.name for p in named))
    if missing := [f"{key}.{p.name}" for p in named if p.default is p.empty and p.name not in arguments]:
        raise ValueError(f"{missing[0]} must be set: add {' '.join(f'{name}=...' for name in missing)}")


def _tabulated(
    states: Any = "varactor", frequencies_hz: Any = None, path: Any = None, names: Any = None
) -> Tabulated:
    """``states`` is the ready table, a file, or a list of numbers such as ``0.9`` and ``-0.3+0.1j``."""
    if names is not None and path is None and (states == "varactor" or not isinstance(states, str)):
        raise ValueError("surface.names gives the headings of a file, so it needs surface.path")
    if states == "varactor" and path is None:
        return varactor(frequencies_hz=frequencies_hz)
    if path is None and not isinstance(states, str):
        return Tabulated(states, frequencies_hz)
    if frequencies_hz is not None:
        raise ValueError("a file of states holds its own frequencies, so leave out surface.frequencies_hz")
    return load_states(path or states, names=names)
