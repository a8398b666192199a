"""Running several starts as one batch, which shares the cost of each call and fills a kernel's lanes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...physics.binding import Bound, Either
from ...physics.bound_group import BoundGroup
from ...physics.chunking import working_bytes

Start = TypeVar("Start")
Result = TypeVar("Result")
# Bytes of one batch of starts. Past that, the arithmetic costs far more than the calls do.
_MOST_AT_ONCE = 48 << 20


def at_once(bound: Bound) -> int:
    """How many starts may share a batch."""
    everyone = BoundGroup.of(bound).everyone
    return _MOST_AT_ONCE // max(1, everyone.samples * working_bytes(everyone.channel, everyone.system))


def together(
    bound: Either, starts: Sequence[Start], search: Callable[[Either, Start], Result]
) -> list[Result]:
    """``[search(bound, start) for start in starts]``, in as few batches as may be.

    Starts and results are ``[B, ...]`` tensors, or named tuples of such.
    """
    batches = -(-len(starts) // max(1, at_once(bound)))
    size, bounds, results = -(-len(starts) // max(1, batches)), {1: bound}, []
    for first in range(0, len(starts), max(1, size)):
        own = starts[first : first + size]
        if len(own) not in bounds:
            bounds[len(own)] = bound.repeated(len(own))
        results += _parted(search(bounds[len(own)], _joined(own)), len(own))
    return results


def _joined(parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts))
    return type(parts[0])(*map(_joined, zip(*parts, strict=True)))


def _parted(whole: Any, count: int) -> list[Any]:
    if isinstance(whole, Tensor):
        return list(whole.tensor_split(count))
    return [type(whole)(*own) for own in zip(*(_parted(part, count) for part in whole), strict=True)]
