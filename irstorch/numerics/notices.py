"""Warnings about input that is usable but suspect."""

import sys
import warnings
from weakref import WeakValueDictionary

_PASSED_THROUGH = ("irstorch.", "contextlib", "torch.nn.modules.")
_given: WeakValueDictionary[tuple[int, str], object] = WeakValueDictionary()


class IrstorchWarning(UserWarning):
    """Warns of input that irstorch can use, but that may not mean what was intended.

    ``warnings.simplefilter("error", irstorch.IrstorchWarning)`` turns these warnings into errors.
    """


def warn(message: str) -> None:
    """Warn, on behalf of the first caller outside irstorch."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PASSED_THROUGH):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IrstorchWarning, stacklevel=level)


def warn_once(subject: object, message: str) -> None:
    """Warn, unless this very object has had the same warning."""
    if not has_warned(subject, message):
        _given[id(subject), message] = subject
        warn(message)


def has_warned(subject: object, message: str) -> bool:
    return (id(subject), message) in _given
