"""From the sections of a config to the objects that they name.

A section has a ``name`` beside that thing's arguments. A name with a dot, or a ``_target_``, is the import
path of the user's own.
"""

import inspect
import re
from collections.abc import Mapping
from functools import partial, update_wrapper
from typing import Any

from hydra.utils import get_object, instantiate
from torch import nn

from ..channels import Coupling, DipoleCoupling
from ..evaluation.batches import checked_metrics
from ..io import load_coupling, load_states, named_errors
from ..numerics import Config, checks
from ..physics import (
    ARCHITECTURES,
    METRICS,
    OBJECTIVES,
    SURFACES,
    AtLeast,
    AtMost,
    Constraint,
    Objective,
    Surface,
    Tabulated,
    objective_of,
    varactor,
)

# The arguments of built-in models that take a user's function or module.
PARTS = {
    "irstorch.TwoStage": ("irs", "beams", "baseband"),
    "irstorch.UnfoldedRefiner": ("start", "step_rule"),
}
_BOUNDS = {"at_least": AtLeast, "at_most": AtMost}


def parsed(key: str, section: Any, kinds: Config) -> tuple[Any, dict[str, Any]]:
    """Return the class or function that a section names, and its arguments."""
    arguments = dict(section)
    name = arguments.pop("name", None)
    name = str(arguments.pop("_target_", name) or "")
    if not name:
        raise ValueError(f"{key} has arguments, and needs a choice beside them: add {key}=NAME")
    if "." not in name:
        return kinds[
            checks.choice(f"{key}, if not your own module.Name,", name.replace("-", "_"), list(kinds))
        ], arguments
    try:
        return get_object(name), arguments
    except ImportError as error:
        raise ValueError(f"cannot import {name}: {error.__cause__ or error}") from error


def bound_to(key: str, kind: Any, arguments: dict[str, Any], given: int = 0) -> Any:
    """Return ``kind`` with these arguments, once it is known to take them after ``given`` others."""
    parameters = list(inspect.signature(kind).parameters.values())[given:]
    if not any(x.kind is x.VAR_KEYWORD for x in parameters):
        checks.known_keys(arguments, [x.name for x in parameters], f"{key}.")
    for x in parameters:
        if x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD and x.name not in arguments:
            raise ValueError(f"{key}.{x.name} must be set: add {key}.{x.name}=...")
    return update_wrapper(partial(kind, **arguments), kind) if arguments else kind


def build(key: str, section: Any, kinds: Config) -> Any:
    return bound_to(key, *parsed(key, section, kinds))()


def build_function(key: str, section: Any, kinds: Config) -> Any:
    """Return an instance of a class, or a function of ``(design, channel, system)``."""
    kind, arguments = parsed(key, section, kinds)
    return build(key, section, kinds) if isinstance(kind, type) else bound_to(key, kind, arguments, 3)


def build_model(key: str, section: dict[str, Any], **sizes: Any) -> nn.Module:
    """Return the model of a ``_target_``. An argument may be a config with a ``_target_`` of its own."""
    kind, arguments = parsed(key, section, {})
    parts = {}
    for name, path in imported_parts(section).items():
        part = parsed(f"{key}.{name}", {"name": path}, {})[0]
        parts[name] = bound_to(f"{key}.{name}", part, {})() if isinstance(part, type) else part
    with named_errors(f"cannot build {section['_target_']}"):
        model = bound_to(key, kind, instantiate(arguments, _convert_="all") | parts | sizes)()
    try:
        inspect.signature(model.forward).bind("channel", "system")
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"{section['_target_']} is no nn.Module that is called as model(channel, system)"
        ) from error
    return model


def imported_parts(section: Config) -> dict[str, str]:
    """Return the import paths by which a built-in model's config names steps of the user's own."""
    names = PARTS.get(section.get("_target_", ""), ())
    return {
        name: section[name] for name in names if isinstance(section.get(name), str) and "." in section[name]
    }


def imports_of(section: Config) -> set[str]:
    """Return all that building a model's arguments would import."""
    targets = re.findall(
        r"'_target_': (.*?)[,}]", str({key: x for key, x in section.items() if key != "_target_"})
    )
    return {*imported_parts(section).values(), *(target.strip("'") for target in targets)}


def with_arguments(config: dict[str, Any], own: Config) -> dict[str, Any]:
    """Return a model's config with the user's settings, among which may be those of a step that it names."""
    merged = config | dict(own)
    for name, path in imported_parts(config).items():
        if isinstance(own.get(name), Mapping):
            merged[name] = {"_target_": path, **own[name]}
    return merged


def build_surface(section: Any) -> Surface | None:
    return build(
        "surface", section, {"ideal": lambda: None, **SURFACES, "tabulated": _tabulated, "varactor": varactor}
    )


def build_analog(key: str, section: Any) -> Any:
    """Return the name of a built-in architecture, or an instance of the user's own."""
    kind, arguments = parsed(key, section, {name: name for name in ARCHITECTURES})
    if isinstance(kind, str):
        checks.known_keys(arguments, [], f"{key}.")
        return kind
    return bound_to(key, kind, arguments)()


def build_objective(section: Any) -> Objective:
    return objective_of(build_function("objective", section, OBJECTIVES))


def build_coupling(section: dict[str, Any]) -> Coupling | None:
    """Return what ``data.coupling`` names: nothing, ``dipoles``, or a file."""
    if section == {"name": None}:
        return None
    if section.get("name") not in (None, "dipoles"):
        section = section | {"name": "file", "path": section["name"]}
    return build("data.coupling", section, {"dipoles": DipoleCoupling, "file": load_coupling})


def build_metrics(section: Any) -> dict[str, Any]:
    """Return the metrics by the names of their columns."""
    return checked_metrics(
        {name: build_function(f"metrics.{name}", own, METRICS) for name, own in _entries("metrics", section)}
    )


def build_constraints(section: Any, metrics: Config) -> tuple[Constraint, ...]:
    """Return the bounds on those ``metrics`` or on the built-in ones."""
    known = {name: metric for name, metric in METRICS.items() if not isinstance(metric, type)} | {**metrics}
    constraints = []
    for name, bounds in _entries("constraints", section):
        if name not in known or not isinstance(bounds, Mapping):
            raise ValueError(
                f"a constraint is constraints.{name}.at_least= or .at_most=, on one of {', '.join(known)} "
                f"or on a metric that you add as metrics.{name}="
            )
        checks.known_keys(bounds, _BOUNDS, f"constraints.{name}.")
        constraints += [_BOUNDS[side](known[name], x) for side, x in bounds.items() if x is not None]
    return tuple(constraints)


def _entries(key: str, section: Any) -> list[tuple[str, Any]]:
    if not isinstance(section, Mapping):
        raise ValueError(f"{key} needs a name for each entry, as in {key}.NAME=...; got {section!r}")
    return [(name, own) for name, own in section.items() if own not in (None, {"name": None})]


def _tabulated(
    states: Any = None, frequencies_hz: Any = None, path: Any = None, names: Any = None
) -> Tabulated:
    """Return the states in a file, those in a list of numbers such as ``-0.3+0.1j``, or else a varactor's."""
    if path is None and names is None:
        return (
            varactor(frequencies_hz=frequencies_hz)
            if states in (None, "varactor")
            else Tabulated(states, frequencies_hz)
        )
    if path is None or states or frequencies_hz:
        raise ValueError("surface.names needs surface.path, and a file holds its own states and frequencies")
    return load_states(path, names=names)
