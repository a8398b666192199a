"""The base class of an algorithm's tuning constants."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from . import checks

Config = Mapping[str, Any]
_FRACTIONS = ("_share", "_probability", "momentum", "tempering")


@dataclass(frozen=True)
class Tuning:
    """Constants that a user may change. A value must be of its default's kind and sign."""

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
        low = 1e-12 if default > 0 else 0 if default == 0 else -math.inf
        return checks.number(name, value, low, 0.999 if name.endswith(_FRACTIONS) else math.inf)
    if isinstance(default[0], int):
        value = checks.entries(name, value, 2, "steps, starts")
    if not isinstance(value, Sequence) or not value:
        raise ValueError(f"{name} must be a list like {default}, got {value!r}")
    return tuple(_checked(name, entry, min(default)) for entry in value)
