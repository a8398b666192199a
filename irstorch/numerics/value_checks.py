"""Checks on the values in a tensor, which make Python wait for the device that holds it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from .tracing import traced

_pending: ContextVar[list[tuple[Tensor, Callable[[], str]]] | None] = ContextVar("pending", default=None)


def require(condition: Tensor, explain: Callable[[], str]) -> None:
    """Raise ``ValueError(explain())`` if the flag is false: now, or at the end of :func:`checked_together`.

    On the ``meta`` device and in a traced call there is no value to check.
    """
    if traced() or condition.is_meta:
        return
    if (pending := _pending.get()) is not None:
        pending.append((condition, explain))
    elif not condition:
        raise ValueError(explain())


@contextmanager
def checked_together(enabled: bool = True) -> Iterator[None]:
    """Read all flags of the enclosed calls to :func:`require` at once, and raise for the first that failed.

    That error also replaces any other that the enclosed code raises, since it is the likely cause.
    """
    if not enabled or traced() or _pending.get() is not None:
        yield
        return
    pending: list[tuple[Tensor, Callable[[], str]]] = []
    token = _pending.set(pending)
    try:
        yield
    finally:
        _pending.reset(token)
        if pending and not (flags := torch.stack([x.to(pending[0][0].device) for x, _ in pending])).all():
            raise ValueError(pending[int(flags.int().argmin())][1]())
