"""From the ``surface`` and ``objective`` sections, and ``data.model``, to the things that a user can replace.

A section is a name, or a ``name`` beside that thing's arguments. A name with a dot, or a ``_target_``, is the
import path of the user's own.
"""

import inspect
from collections.abc import Mapping
from functools import partial, update_wrapper
from typing import Any

from ..io.state_files import load_states
from ..physics.objectives.base import Objective
from ..physics.objectives.loss import OBJECTIVES, objective_of
from ..physics.surfaces.base import Surface
from ..physics.surfaces.registry import SURFACES
from ..physics.surfaces.tabulated import Tabulated
from ..physics.surfaces.varactor import varactor
from ._build import arguments_of, locate
from ._config_files import SECTIONS, check_keys


def build_surface(section: Any) -> Surface | None:
    name, arguments = _parsed("surface", section)
    kinds = {"ideal": lambda: None, **SURFACES, "tabulated": _tabulated, "varactor": varactor}
    return _built("surface", _found("surface", name, kinds), arguments)


def build_objective(section: Any) -> Objective:
    name, arguments = _parsed("objective", section)
    kind = _found("objective", name, OBJECTIVES)
    if isinstance(kind, type):
        return objective_of(_built("objective", kind, arguments))
    _check_arguments("objective", kind, arguments, given=3)
    return update_wrapper(partial(kind, **arguments), kind) if arguments else kind


def build_channel_model(section: Any) -> Any:
    name, arguments = _parsed("data.model", section)
    return _built("data.model", locate(name), arguments)


def own_code(config: Mapping[str, Any]) -> dict[str, Any]:
    """The sections that name something to import."""
    sections = {name: config[name] for name in SECTIONS} | {"data.model": config["data"].get("model")}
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
