"""The settings of an object: reading and changing its arguments, and tuning constants."""

import inspect
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from . import checks


def settings_of(thing: Any) -> dict[str, Any]:
    """The constructor's arguments that it keeps under their names."""
    if thing is None or inspect.isroutine(thing):
        return {}
    return {
        name: getattr(thing, name)
        for name in inspect.signature(type(thing)).parameters
        if hasattr(thing, name)
    }


def with_settings(thing: Any, **changes: Any) -> Any:
    """Return ``thing`` constructed again with some arguments changed."""
    if not changes:
        return thing
    if lost := set(inspect.signature(type(thing)).parameters) - set(settings_of(thing)) - set(changes):
        raise ValueError(
            f"{type(thing).__name__} cannot be built again, as it does not keep {min(lost)} by that name"
        )
    return type(thing)(**settings_of(thing) | changes)


Thing = TypeVar("Thing")


def copy_with(thing: Thing, **attributes: Any) -> Thing:
    """Return a shallow copy with other attributes. A module's copy shares its weights."""
    other = copy(thing)
    for name, value in attributes.items():
        setattr(other, name, value)
    return other


Config = Mapping[str, Any]
# By the ends of their names: those that may have either sign, those that divide or enter a logarithm, and
# those that are at most one.
_SIGNED = ("_db", "odds", "changes")
_STRICT = ("density", "strengths", "variances", "_probability", "redrawn_share", "diffuse_share")
_FRACTIONS = ("_share", "_probability", "momentum", "tempering")


@dataclass(frozen=True)
class Tuning:
    """Constants that a user may change. A value must be of its default's kind, and within its range."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = _checked(f"tuning.{name}", value, getattr(type(self), name))

    @classmethod
    def of(cls, given: Self | Config | None) -> Self:
        """Return the constants that a model's argument ``tuning`` stands for.

        Args:
            given: An instance, a dict of the changed constants, or ``None`` for the defaults.
        """
        if isinstance(given, cls):
            return given
        if not isinstance(given, Mapping | None):
            raise ValueError(f"tuning must be a {cls.__name__} or a dict, got {given!r}")
        checks.known_keys(given or {}, vars(cls()), "tuning.")
        return cls(**given or {})

    def changes(self) -> dict[str, Any]:
        """Return the constants that differ from their defaults, which is what a checkpoint records."""
        return {name: value for name, value in vars(self).items() if value != getattr(type(self), name)}


def _checked(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, int):
        return checks.integer(name, value, 1, 10**6)
    if isinstance(default, float):
        margin = 1e-6 if name.endswith(_STRICT) else 0
        low = -math.inf if name.endswith(_SIGNED) else margin
        return checks.number(name, value, low, 1 - margin if name.endswith(_FRACTIONS) else math.inf)
    if isinstance(default[0], int):
        value = checks.entries(name, value, 2, "steps, starts")
    if not isinstance(value, Sequence) or not value:
        raise ValueError(f"{name} must be a list like {default}, got {value!r}")
    return tuple(_checked(name, entry, default[0]) for entry in value)
