"""Declaring that a function may have a kernel. The kernels attach themselves, from ``native/``."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def accelerated(reference: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Offer each call to the function's kernel, and run the PyTorch ``reference`` if that declines."""
    kernels: list[Callable[..., Result | None]] = []

    @wraps(reference)
    def dispatch(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for kernel in () if torch.compiler.is_compiling() else kernels:
            if (result := kernel(*arguments, **keywords)) is not None:
                return result
        return reference(*arguments, **keywords)

    vars(dispatch)["kernels"] = kernels
    return dispatch


def kernel_for(function: Callable[..., Any]) -> Callable[[Kernel], Kernel]:
    """Attach a kernel, which takes the arguments of the ``accelerated`` function and may return ``None``."""

    def attach(kernel: Kernel) -> Kernel:
        vars(function)["kernels"].append(kernel)
        return kernel

    return attach


@accelerated
def kernels_active(device: torch.device) -> bool:
    """Return whether kernels may run on this device at this moment."""
    return False


@accelerated
def kernels_serve(channel: Any, system: Any) -> bool:
    """Return whether kernels can take this channel, so that PyTorch's factors may never be needed."""
    return False


@accelerated
def user_call() -> AbstractContextManager[None]:
    """Return the context of one call by a user, in which the kernels check only once that they may run."""
    return nullcontext()
