"""Choosing, for each channel of a batch, among tensors or named tuples of them."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

Parts = TypeVar("Parts", bound=Tensor | tuple[Any, ...])


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """``[B]`` values, shaped to broadcast over ``like``."""
    return values.view(-1, *[1] * (like.ndim - 1))


def for_each(value: Tensor | float, like: Tensor) -> Tensor:
    """One value, or one for each channel, as the ``[B]`` tensor ``like`` is. A number needs no transfer."""
    return (
        value.to(like).reshape(-1).expand_as(like)
        if isinstance(value, Tensor)
        else torch.full_like(like, value)
    )


def select(keep: Tensor, mine: Parts, theirs: Parts) -> Parts:
    """``mine`` for the channels where the ``[B]`` mask is true, and ``theirs`` elsewhere."""
    if mine is theirs:
        return mine
    if isinstance(mine, Tensor):
        return mine.where(per_channel(keep, mine), theirs)  # type: ignore[arg-type, return-value]
    return type(mine)(*(select(keep, a, b) for a, b in zip(mine, theirs, strict=True)))


def add(mine: Parts, theirs: Parts) -> Parts:
    """The sum of two named tuples, part by part."""
    return type(mine)(*(a + b for a, b in zip(mine, theirs, strict=True)))


class Best(NamedTuple, Generic[Parts]):
    """For each channel, the best of what has been tried, and its ``[B]`` value."""

    at: Parts
    value: Tensor

    def after(self, other: "Best[Parts]") -> "Best[Parts]":
        """Take in one more candidate. A tie goes to the earlier."""
        return Best(select(other.value > self.value, other.at, self.at), other.value.maximum(self.value))


def best_of(candidates: Iterable[Best[Parts]]) -> Best[Parts]:
    return reduce(Best.after, candidates)


def ranked(candidates: Iterable[Best[Parts]], count: int) -> list[Parts]:
    """For each channel the ``count`` best candidates, the best first."""
    if count == 1:
        return [best_of(candidates).at]
    parts, values = zip(*candidates, strict=True)
    places = torch.stack(values, 1).topk(min(count, len(values))).indices
    rows = torch.arange(len(places), device=places.device)

    def taken(tensors: Iterable[Tensor]) -> tuple[Tensor, ...]:
        return torch.stack(list(tensors), 1)[rows[:, None], places].unbind(1)

    if isinstance(parts[0], Tensor):
        return list(taken(parts))  # type: ignore[arg-type]
    return [type(parts[0])(*own) for own in zip(*map(taken, zip(*parts, strict=True)), strict=True)]
