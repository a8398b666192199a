"""Warnings about input that is usable but suspect."""

import sys
import warnings

_PASSED_THROUGH = ("irstorch.", "contextlib", "torch.nn.modules.")


class IrstorchWarning(UserWarning):
    """Input that irstorch goes on with, but that may not mean what it was taken for."""


def warn(message: str) -> None:
    """Warn, on behalf of the first caller outside irstorch."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PASSED_THROUGH):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IrstorchWarning, stacklevel=level)
