"""The one place that decides whether a native kernel may stand in for PyTorch's code.

A kernel is a second copy of that code, so it runs only while the two are known to agree. They are compared
once, which catches an edited source and a bad build, and the functions that the kernels mirror are watched
from then on, which catches one that is replaced while the program runs.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from . import backends
from .notices import warn
from .transforms import transformed

# A thread works on up to 16 channels at once. Past this many complex values for each, that would take
# hundreds of megabytes, and PyTorch's own products are then large enough to be fast.
MOST_VALUES = 1 << 21


class _Guard:
    """What is known of the agreement between the two paths."""

    def __init__(self) -> None:
        self.compare: Callable[[], str | None] | None = None
        self.disagreement: str | None = None
        self.replaced: str | None = None
        self.watched: list[tuple[Any, str, Any, Any]] = []
        self.lock, self.compared, self.comparing = threading.RLock(), False, False


_guard = _Guard()


def guard(mirrored: Iterable[ModuleType], compare: Callable[[], str | None]) -> None:
    """Say which modules the kernels mirror, and how to compare the paths: it names a result that differs."""
    for module in mirrored:
        classes = [
            x for x in vars(module).values() if isinstance(x, type) and x.__module__ == module.__name__
        ]
        for owner in (module, *classes):
            for name, value in vars(owner).items():
                if (isinstance(value, FunctionType) and not name.startswith("__")) or name == "__init__":
                    _guard.watched.append((vars(owner), name, value, getattr(value, "__code__", None)))
    _guard.compare = compare


def active() -> bool:
    """Whether kernels may run at all. Whatever transforms or traces torch's calls would not see them."""
    watched = torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack()
    if watched or transformed() or forward_ad._current_level >= 0 or backends.library() is None:
        return False
    if (_guard.replaced and _look_for_replacements()) or not _paths_agree():
        backends.refuse_native(_why_not())
        return False
    return True


def fit(*tensors: Tensor) -> bool:
    """Whether these are plain single-precision tensors on the CPU."""
    return all(
        type(x) in (Tensor, nn.Parameter)
        and x.is_cpu
        and x.dtype in (torch.float32, torch.complex64)
        and torch._C._has_storage(x)
        for x in tensors
    )


def serves_channel(tensors: Sequence[Tensor], power: float | Tensor, values: int) -> bool:
    """Whether the kernels can take a channel. They have no derivative in it, or in the power."""
    if torch.compiler.is_compiling() or not fit(*tensors) or values > MOST_VALUES:
        return False
    _look_for_replacements()
    return not any(isinstance(x, Tensor) and x.requires_grad for x in (power, *tensors)) and active()


def in_use(device_type: str, dtype: torch.dtype) -> str:
    """In words, for the end of a run."""
    if device_type != "cpu" or dtype != torch.float32:
        return "PyTorch"
    return f"PyTorch, as {_why_not()}" if backends.library() and not active() else backends.described()


def _look_for_replacements() -> bool:
    _guard.replaced = None
    for names, name, function, code in _guard.watched:
        if names.get(name) is not function or (code and function.__code__ is not code):
            _guard.replaced = name
            break
    return _guard.replaced is not None


def _paths_agree() -> bool:
    if not _guard.compared and _guard.compare is not None:
        with _guard.lock:  # other threads wait for the verdict, and the comparison itself runs the kernels
            if not (_guard.compared or _guard.comparing):
                _guard.comparing = True
                try:
                    _guard.disagreement = _guard.compare()
                finally:
                    _guard.comparing = False
                _guard.compared = True
                if _guard.disagreement:
                    warn(f"irstorch runs without its native kernels, as {_why_not()}")
    return _guard.disagreement is None


def _why_not() -> str:
    if _guard.replaced:
        return f"{_guard.replaced} has been replaced, and the kernels would not follow"
    return f"they differ from PyTorch in {_guard.disagreement}: the source was edited, or the build is bad"
