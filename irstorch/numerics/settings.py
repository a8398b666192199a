"""The arguments of a channel model, a surface or an objective, which a sweep changes."""

import inspect
from copy import copy
from typing import Any, TypeVar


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
