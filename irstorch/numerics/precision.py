"""Enforcing full float32 precision, whatever reduced precision the user has enabled elsewhere."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

# Each backend has a setting of its own, and the general one raises once those are used.
_BACKENDS: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast, TF32 and bfloat16 products, which keep three digits or fewer, of complex64 too."""
    if torch.compiler.is_compiling():  # a graph runs under its caller's settings
        yield
        return
    own = [backend.fp32_precision for backend in _BACKENDS]
    try:
        general = torch.get_float32_matmul_precision()
    except RuntimeError:
        general = "highest"
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        if general != "highest" or not set(own) <= {"ieee", "none"}:
            stack.callback(_set_precision, general, own)
            _set_precision("highest", ["ieee"] * len(own))
        yield


def _set_precision(general: str, own: list[str]) -> None:
    torch.set_float32_matmul_precision(general)
    for backend, value in zip(_BACKENDS, own, strict=True):
        backend.fp32_precision = "none"
        if backend.fp32_precision != value:  # an inherited value must go on following its parent
            backend.fp32_precision = value
