"""Choosing between the native kernels and plain PyTorch."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

from ..numerics import warn
from .kernel_files import KERNELS, library_path

VARIABLE = "IRSTORCH_BACKEND"
_CHOICES = ("auto", "native", "torch")
_chosen: ContextVar[str] = ContextVar("backend", default="auto")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Select the native C++ kernels or plain PyTorch for this thread, inside a ``with`` block.

    The kernels serve float32 on a CPU. Other devices, float64 and ``torch.func`` always use PyTorch.

    Args:
        name: ``"native"`` raises a ``ValueError`` if this installation has no kernels. ``"torch"`` never uses
            them. ``"auto"`` follows the environment variable ``IRSTORCH_BACKEND``, and without it uses the
            kernels if they are available.

    Yields:
        Nothing. The previous backend is restored when the block ends.
    """
    _resolved(name, "backend")
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def library() -> ctypes.CDLL | None:
    """Return the kernel library, or ``None`` if it is missing or the backend is ``"torch"``."""
    return _load()[0] if _resolved(_chosen.get(), "backend") != "torch" else None


def described() -> str:
    """Return the name of the backend for float32 on a CPU, with the reason if the kernels are missing."""
    if library() is not None:
        return f"native kernels ({_load()[1]})"
    return "PyTorch" if _resolved(_chosen.get(), "backend") == "torch" else f"PyTorch, as {_load()[1]}"


def refuse_native(reason: str) -> None:
    """Raise a ``ValueError`` with this reason if the backend is ``"native"``."""
    if _resolved(_chosen.get(), "backend") == "native":
        raise ValueError(f"the native kernels were asked for, but {reason}")


def _resolved(name: str, what: str) -> str:
    if name == "auto":
        name, what = os.environ.get(VARIABLE) or "auto", VARIABLE
    if name not in _CHOICES:
        raise ValueError(f"{what} must be auto, native or torch; got {name!r}")
    if name == "native" and _load()[0] is None:
        raise ValueError(f"{what} asks for the native kernels, but {_load()[1]}")
    return name


@cache
def _load() -> tuple[ctypes.CDLL | None, str]:
    """Return the build for this CPU's widest SIMD instructions and its name, or ``None`` and why."""
    if sys.platform == "win32":
        return None, "there are none for Windows; WSL has them"
    sets, reason = ["avx512", "avx2", "portable"], "none were built for this version"
    capability = torch.backends.cpu.get_cpu_capability().lower()
    for name in sets[sets.index(capability) if capability in sets else -1 :]:
        if (path := library_path(name)).exists():
            try:
                return ctypes.CDLL(str(path)), name
            except OSError as error:
                reason = f"those that were built do not load ({error})"
    reason += f"; with a C++17 compiler (g++ or clang++) present, run {_rebuild_command()}"
    if any(KERNELS.glob("*.so")):  # they worked once, and their loss would show only as a slower run
        warn(f"irstorch runs without its native kernels, as {reason}")
    return None, reason


def _rebuild_command() -> str:
    script = KERNELS.parents[2] / "tools" / "build_kernels.py"
    # Without these flags, pip does not build a git URL again at an equal version.
    reinstall = "pip install --force-reinstall --no-deps --no-cache-dir with irstorch's folder or git URL"
    return f"python {script}" if script.exists() else reinstall
