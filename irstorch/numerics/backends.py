"""Choosing between the native kernels and plain PyTorch."""

import ctypes
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch

VARIABLE = "IRSTORCH_BACKEND"
KERNELS = Path(__file__).parent / "kernels"
_CHOICES = ("auto", "native", "torch")
_chosen: ContextVar[str] = ContextVar("backend", default="auto")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose the code path for this thread.

    The kernels serve float32 on a CPU. Other devices, float64 and ``torch.func`` always take PyTorch's path.

    Args:
        name: ``"native"`` raises if this installation has no kernels. ``"torch"`` never uses them. ``"auto"``
            follows the environment variable ``IRSTORCH_BACKEND``, and without it uses any that there are.
    """
    _resolved(name, "backend")
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def library() -> ctypes.CDLL | None:
    """The kernels, unless they are missing or not wanted."""
    return _load()[0] if _resolved(_chosen.get(), "backend") != "torch" else None


def backend_in_use(device_type: str, dtype: torch.dtype) -> str:
    """In words, for the end of a run."""
    if device_type != "cpu" or dtype != torch.float32:
        return "PyTorch"
    if library() is not None:
        return f"native kernels ({_load()[1]})"
    return "PyTorch" if _resolved(_chosen.get(), "backend") == "torch" else f"PyTorch, as {_load()[1]}"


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
    """The build for the widest vectors that torch finds on this CPU, and its name; or why there is none."""
    sets = ["avx512", "avx2", "portable"]
    capability = torch.backends.cpu.get_cpu_capability().lower()
    sources = b"".join(path.read_bytes() for path in sorted(KERNELS.glob("*.[hc]*")))
    digest, reason = hashlib.sha256(sources).hexdigest()[:12], "none were built for this version"
    for name in sets[sets.index(capability) if capability in sets else -1 :]:
        if (path := KERNELS / f"{name}-{digest}.so").exists():
            try:
                return ctypes.CDLL(str(path)), name
            except OSError as error:
                reason = f"those that were built do not load ({error})"
    return None, f"{reason}; install irstorch again with a C++17 compiler (g++ or clang++) present"
