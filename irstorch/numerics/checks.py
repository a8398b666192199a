"""Argument checks whose messages name the setting and its value."""

import difflib
import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        bounds = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} must be a whole number {bounds}, got {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if not low <= float(value) <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {bounds}, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return value


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def entries(name: str, value: Any, count: int, meaning: str) -> tuple[Any, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not isinstance(value, Sequence) or len(value) != count:
        raise ValueError(f"{name} must be [{meaning}], got {value!r}")
    return tuple(value)


def interval(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> tuple[float, float]:
    start, stop = (number(name, end, low, high) for end in entries(name, value, 2, "low, high"))
    if start > stop:
        raise ValueError(f"{name} must be [low, high] in that order, got {value!r}")
    return start, stop


def triple(
    name: str, value: Any, meaning: str, low: float = -math.inf, high: float = math.inf
) -> tuple[float, float, float]:
    first, second, third = (number(name, x, low, high) for x in entries(name, value, 3, meaning))
    return first, second, third


def per_link(name: str, value: Any, low: float = -math.inf) -> tuple[float, float, float]:
    """One number for all three links, or one for each."""
    return triple(name, (value,) * 3 if isinstance(value, Real | str) else value, "tr, ti, ir", low)


def whole(value: Any) -> Any:
    """``1e4`` as the integer that it stands for; anything else as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def known_keys(given: Iterable[str], known: Collection[str], section: str = "") -> None:
    """Raise for the first of the ``given`` settings that is not ``known``, and suggest the nearest."""
    for key in given:
        if key not in known:
            close = [x for x in known if x.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
            advice = (
                f"did you mean {section}{close[0]}?" if close else f"there are {', '.join(known) or 'none'}"
            )
            raise ValueError(f"unknown config key {section}{key}; {advice}")
