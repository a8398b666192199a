"""The one place that decides whether a kernel may stand in for PyTorch's code.

A kernel is a second copy of that code, so it runs only while the two are known to agree:

1. Each kernel names the Python files that it mirrors. They, and the kernels' own sources, must be those on
   which the parity tests passed. This catches any edit.
2. The functions, classes and constants of those files must be the ones that were imported. This catches one
   that is replaced while the program runs.
3. Both paths must agree on two small channels. This catches a bad build, and is done for each GPU.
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
from .backends import NATIVE, TRITON
from .kernel_files import mirrored_files, unverified_files

# A thread works on up to 16 channels at once. Past this many complex values for each, that would take
# hundreds of megabytes, and PyTorch's own products are then large enough to be fast.
MOST_VALUES = 1 << 21
CPU = torch.device("cpu")
Compare = Callable[[str, torch.device], str | None]


class _Guard:
    """What is known of the agreement between the two paths.

    Attributes:
        faults: For each kind of kernels and each device that was looked into, why they cannot be trusted.
        replaced: The name that now stands for something else than on import, if any.
        namespaces: Of each mirrored module and class, with a copy as it was on import.
        functions, codes: The functions in those, and their code as it was, which a reload replaces in place.
    """

    def __init__(self) -> None:
        self.compare: Compare | None = None
        self.edited: list[str] = []
        self.faults: dict[tuple[str, torch.device], str | None] = {}
        self.replaced: str | None = None
        self.namespaces: list[tuple[Mapping[str, Any], dict[str, Any]]] = []
        self.functions: list[FunctionType] = []
        self.codes: list[CodeType] = []
        self.lock, self.comparing = threading.RLock(), False


_guard = _Guard()
_has_looked: ContextVar[bool] = ContextVar("has_looked", default=False)


def guard(compare: Compare) -> None:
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


def active(kernels: str = NATIVE, device: torch.device = CPU) -> bool:
    """Whether kernels may run at all. Whatever transforms or traces torch's calls would not see them."""
    if not backends.is_on(kernels, device):
        return False
    watched = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack()
    if watched or transformed() or forward_ad._current_level >= 0:
        return False
    if (_guard.replaced and _look_for_replacements()) or not _paths_agree(kernels, device):
        backends.refuse(kernels, _why_not(kernels, device))
        return False
    return True


def turn_off(kernels: str, device: torch.device, fault: str) -> None:
    """Leave this device to PyTorch from now on, with a warning; or raise, if the kernels were asked for."""
    _guard.faults[kernels, device] = fault
    backends.refuse(kernels, fault)
    warn(f"irstorch runs without its {kernels} kernels, as {fault}")


def fit(*tensors: Tensor, device: torch.device = CPU) -> bool:
    """Whether these are plain single-precision tensors on the device."""
    return all(
        type(x) in (Tensor, nn.Parameter)
        and x.device == device
        and x.dtype in (torch.float32, torch.complex64)
        and torch._C._has_storage(x)
        for x in tensors
    )


def serves_channel(
    tensors: Sequence[Tensor], power: float | Tensor, values: int = 0, kernels: str = NATIVE
) -> bool:
    """Whether the kernels can take a channel. They have no derivative in it, or in the power."""
    if any(isinstance(x, Tensor) and x.requires_grad for x in (power, *tensors)):
        return False
    return fit(*tensors, device=tensors[0].device) and serves(values, kernels, tensors[0].device)


def serves(values: int, kernels: str = NATIVE, device: torch.device = CPU) -> bool:
    """Whether a kernel may take new work that holds so many complex values for each channel."""
    if values > MOST_VALUES:
        return False
    if not _has_looked.get():
        _look_for_replacements()
    return active(kernels, device)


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
    if dtype != torch.float32:
        return "PyTorch"
    device = torch.empty(0, device=device_type).device
    for kernels in (NATIVE, TRITON):
        if backends.is_on(kernels, device) and not active(kernels, device):
            return f"PyTorch, as {_why_not(kernels, device)}"
    return backends.described(device)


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


def _paths_agree(kernels: str, device: torch.device) -> bool:
    if (kernels, device) not in _guard.faults and _guard.compare is not None:
        with _guard.lock:  # other threads wait for the verdict, and the comparison itself runs the kernels
            if not ((kernels, device) in _guard.faults or _guard.comparing):
                _guard.comparing = True
                try:
                    fault = _fault(_guard.compare, kernels, device)
                finally:
                    _guard.comparing = False
                if fault:
                    turn_off(kernels, device, fault)
                _guard.faults.setdefault((kernels, device), None)
    return _guard.faults.get((kernels, device)) is None


def _fault(compare: Compare, kernels: str, device: torch.device) -> str | None:
    if _guard.edited:
        return (
            f"the source was edited ({', '.join(_guard.edited[:3])}), and they may differ from PyTorch now; "
            "in a checkout, `make verify-kernels` tests that and turns them on again"
        )
    result = compare(kernels, device)
    return result and f"they differ from PyTorch in {result}, so the build is bad"


def _why_not(kernels: str, device: torch.device) -> str:
    if _guard.replaced:
        return f"{_guard.replaced} has been replaced, and the kernels would not follow"
    return str(_guard.faults.get((kernels, device)))
