"""Keeping single precision single, whatever the user has allowed elsewhere."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast, TF32 and bfloat16 products, which keep three digits or fewer, of complex64 too."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(_exact_products())
        yield


@contextmanager
def _exact_products() -> Iterator[None]:
    # From torch 2.9 each backend has a setting of its own, and the general one raises once those are used.
    owners: list[Any] = [getattr(torch.backends, name) for name in ("cuda", "mkldnn")]
    backends = [b.matmul for b in owners if hasattr(getattr(b, "matmul", None), "fp32_precision")]
    own = [backend.fp32_precision for backend in backends]
    try:
        general = torch.get_float32_matmul_precision()
    except RuntimeError:
        general = "highest"
    if general == "highest" and set(own) <= {"ieee", "none"}:
        yield
        return
    torch.set_float32_matmul_precision("highest")
    for backend in backends:
        backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(general)
        for backend, value in zip(backends, own, strict=True):
            backend.fp32_precision = value
