"""Choosing between the C++ kernels, the Triton kernels and plain PyTorch."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import torch

from ..numerics import warn
from .kernel_files import KERNELS, library_path

VARIABLE = "IRSTORCH_BACKEND"
NATIVE, TRITON = "native", "triton"
_CHOICES = ("auto", NATIVE, TRITON, "torch")
_chosen: ContextVar[str] = ContextVar("backend", default="auto")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Select the C++ kernels, the Triton kernels or plain PyTorch for this thread, inside a ``with`` block.

    The C++ kernels serve float32 on a CPU, and the Triton kernels serve CUDA. PyTorch runs whatever they
    decline, such as anything under ``torch.func``.

    Args:
        name: ``"native"`` takes the C++ kernels alone, and ``"triton"`` the Triton kernels alone. Each raises
            a ``ValueError`` if they cannot run here. Under ``TRITON_INTERPRET=1``, ``"triton"`` takes CPU
            tensors too. ``"torch"`` uses no kernels. ``"auto"`` follows the environment variable
            ``IRSTORCH_BACKEND``, and without it uses those of the tensors' device if they are available.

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
    """Return the C++ library, or ``None`` if it is missing or the backend is another."""
    return _load()[0] if _in_force() in ("auto", NATIVE) else None


def is_on(kernels: str, device: torch.device) -> bool:
    """Return whether these kernels are installed, and the backend gives them the tensors of this device."""
    if kernels == NATIVE:
        return device.type == "cpu" and library() is not None
    if device.type == "cuda":
        return _in_force() in ("auto", TRITON) and has_triton()
    return device.type == "cpu" and _in_force() == TRITON and is_interpreted()


def described(device: torch.device) -> str:
    """Return the name of the backend for float32 on a device, with the reason if its kernels are missing."""
    if is_on(NATIVE, device):
        return f"native kernels ({_load()[1]})"
    if is_on(TRITON, device):
        return "Triton kernels, in the interpreter" if is_interpreted() else "Triton kernels"
    missing = {"cpu": f", as {_load()[1]}", "cuda": ", as Triton is not installed"}
    return "PyTorch" + (missing.get(device.type, "") if _in_force() == "auto" else "")


def refuse(kernels: str, reason: str) -> None:
    """Raise a ``ValueError`` with this reason if the backend asks for these kernels by name."""
    if _in_force() == kernels:
        raise ValueError(f"the {kernels} kernels were asked for, but {reason}")


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def is_interpreted() -> bool:
    return import_module("triton").knobs.runtime.interpret


def _in_force() -> str:
    return _resolved(_chosen.get(), "backend")


def _resolved(name: str, what: str) -> str:
    if name == "auto":
        name, what = os.environ.get(VARIABLE) or "auto", VARIABLE
    if name not in _CHOICES:
        raise ValueError(f"{what} must be auto, native, triton or torch; got {name!r}")
    if name == NATIVE and _load()[0] is None:
        raise ValueError(f"{what} asks for the native kernels, but {_load()[1]}")
    if name == TRITON and not has_triton():
        raise ValueError(f"{what} asks for the Triton kernels, but Triton is not installed")
    if name == TRITON and not (is_interpreted() or torch.cuda.is_available()):
        raise ValueError(f"{what} asks for the Triton kernels, which need a CUDA GPU or TRITON_INTERPRET=1")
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
