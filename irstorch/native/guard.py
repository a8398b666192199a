"""The one place that decides whether a native kernel may stand in for PyTorch's code.

A kernel is a second copy of that code, so it runs only while the two are known to agree:

1. Each kernel names the Python files that it mirrors. They, and the kernels' own sources, must be those on
   which the parity tests passed. This catches any edit.
2. The functions, classes and constants of those files must be the ones that were imported. This catches one
   that is replaced while the program runs.
3. Both paths must agree on two small channels. This catches a bad build.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from inspect import unwrap
from types import CodeType, FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..numerics import transformed, warn
from . import backends
from .kernel_files import mirrored_files, unverified_files

# A thread works on up to 16 channels at once. Past this many complex values for each, that would take
# hundreds of megabytes, and PyTorch's own products are then large enough to be fast.
MOST_VALUES = 1 << 21


class _Guard:
    """What is known of the agreement between the two paths.

    Attributes:
        fault: Why the kernels cannot be trusted in this process, once that has been looked into.
        replaced: The name that now stands for something else than on import, if any.
        namespaces: Of each mirrored module and class, with a copy as it was on import.
        functions, codes: The functions in those, and their code as it was, which a reload replaces in place.
    """

    def __init__(self) -> None:
        self.compare: Callable[[], str | None] | None = None
        self.edited: list[str] = []
        self.fault: str | None = None
        self.replaced: str | None = None
        self.namespaces: list[tuple[Mapping[str, Any], dict[str, Any]]] = []
        self.functions: list[FunctionType] = []
        self.codes: list[CodeType] = []
        self.lock, self.compared, self.comparing = threading.RLock(), False, False


_guard = _Guard()
_has_looked: ContextVar[bool] = ContextVar("has_looked", default=False)


def guard(compare: Callable[[], str | None]) -> None:
    """Note the mirrored code as it is on import. ``compare`` names a result in which the paths differ."""
    _guard.compare, _guard.edited = compare, unverified_files()
    for file in () if _guard.edited else mirrored_files():
        module = import_module("irstorch." + file.removesuffix(".py").replace("/", "."))
        own = [x for x in vars(module).values() if isinstance(x, type) and x.__module__ == module.__name__]
        for names in map(vars, (module, *own)):
            kept = {name: x for name, x in names.items() if callable(x) or not name.startswith("__")}
            _guard.namespaces.append((names, kept))
            _guard.functions += [unwrap(x) for x in kept.values() if isinstance(x, FunctionType)]
    _guard.functions = list(dict.fromkeys(_guard.functions))
    _guard.codes = [function.__code__ for function in _guard.functions]


def active() -> bool:
    """Whether kernels may run at all. Whatever transforms or traces torch's calls would not see them."""
    watched = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack()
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
    if not fit(*tensors):
        return False
    return not any(isinstance(x, Tensor) and x.requires_grad for x in (power, *tensors)) and serves(values)


def serves(values: int) -> bool:
    """Whether a kernel may take new work that holds so many complex values for each channel."""
    if values > MOST_VALUES:
        return False
    if not _has_looked.get():
        _look_for_replacements()
    return active()


@contextmanager
def watching_once() -> Iterator[None]:
    """Around a user's call, within which one look for replaced code is enough."""
    if _has_looked.get():
        yield
        return
    _look_for_replacements()
    token = _has_looked.set(True)
    try:
        yield
    finally:
        _has_looked.reset(token)


def in_use(device_type: str, dtype: torch.dtype) -> str:
    """In words, for the end of a run."""
    if device_type != "cpu" or dtype != torch.float32:
        return "PyTorch"
    return f"PyTorch, as {_why_not()}" if backends.library() and not active() else backends.described()


def _look_for_replacements() -> bool:
    """Every call of a model comes here, so the usual case is left to comparisons of whole dicts."""
    codes = [function.__code__ for function in _guard.functions]
    try:
        same = codes == _guard.codes and all(kept.items() <= now.items() for now, kept in _guard.namespaces)
    except (RuntimeError, ValueError):  # a constant has become an array
        same = False
    _guard.replaced = None if same else _replaced_name(codes)
    return not same


def _replaced_name(codes: list[CodeType]) -> str:
    names = [name for now, kept in _guard.namespaces for name in kept if now.get(name) is not kept[name]]
    names += [old.co_name for old, new in zip(_guard.codes, codes, strict=True) if old is not new]
    return names[0]


def _paths_agree() -> bool:
    if not _guard.compared and _guard.compare is not None:
        with _guard.lock:  # other threads wait for the verdict, and the comparison itself runs the kernels
            if not (_guard.compared or _guard.comparing):
                _guard.comparing = True
                try:
                    _guard.fault = _fault(_guard.compare)
                finally:
                    _guard.comparing = False
                _guard.compared = True
                if _guard.fault:
                    warn(f"irstorch runs without its native kernels, as {_guard.fault}")
    return _guard.fault is None


def _fault(compare: Callable[[], str | None]) -> str | None:
    if _guard.edited:
        return (
            f"the source was edited ({', '.join(_guard.edited[:3])}), and they may differ from PyTorch now; "
            "in a checkout, `make verify-kernels` tests that and turns them on again"
        )
    result = compare()
    return result and f"they differ from PyTorch in {result}, so the build is bad"


def _why_not() -> str:
    if _guard.replaced:
        return f"{_guard.replaced} has been replaced, and the kernels would not follow"
    return str(_guard.fault)
