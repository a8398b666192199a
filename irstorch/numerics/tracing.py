"""Telling when derivatives may be wanted, and when the code is being traced; and caches that allow both.

A small constant tensor is made once for each device and precision. Making it anew in each call would launch
several operations on a GPU, or wait for a copy from the host.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Value = TypeVar("Value")


def transformed() -> bool:
    """Whether a ``torch.func`` transform, such as ``vmap`` or ``jvp``, is running."""
    return torch._C._are_functorch_transforms_active()


def traced() -> bool:
    """Whether ``torch.compile``, ``torch.export`` or ``torch.func`` is running.

    Values cannot be read then, and no tensor may be kept for a later call.
    """
    return torch.compiler.is_compiling() or transformed()


def piece_size(count: int, values_each: int, at_once: int) -> int:
    """How many of ``count`` items to work on together, so that they hold about ``at_once`` values.

    A graph takes them all, since the number of its steps must not depend on the batch.
    """
    return max(1, count if torch.compiler.is_compiling() else at_once // max(1, values_each))


def tracked(x: Tensor) -> bool:
    """Whether ``x`` may carry a derivative. Only when this is false may a derivative's terms be skipped.

    ``requires_grad`` alone will not do: it is false in forward mode, and for tensors inside ``vmap``.
    """
    if x.requires_grad or transformed():
        return True
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None


def times(scratch: Tensor, factor: Tensor) -> Tensor:
    """The product, in the memory of ``scratch`` unless a transform is running, which may not allow that."""
    return scratch * factor if transformed() else scratch.mul_(factor)


class cached(Generic[Value]):
    """``functools.cached_property`` without its lock, which ``torch.compile`` cannot trace."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        value = self.compute(owner)
        object.__setattr__(owner, self._name, value)  # of a frozen dataclass too
        return value


class derived(cached[Value]):
    """A cached tensor that serves later readers in any mode.

    It is computed with its derivative, whatever mode the first reader is in. Inside ``torch.func`` it is not
    kept, since a tensor that is made there breaks the next transform.
    """

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        if owner is None or torch.compiler.is_compiling():
            return super().__get__(owner, kind)
        if transformed():
            with torch.enable_grad():
                return self.compute(owner)
        with torch.inference_mode(False):  # which also turns gradients on
            return super().__get__(owner, kind)


def overrides(instance: object, base: type, method: str) -> bool:
    """Whether a subclass of ``base`` redefines ``method``. Dynamo misreads ``is`` between methods."""
    kinds = type(instance).__mro__
    return any(method in kind.__dict__ for kind in kinds[: kinds.index(base)])


_MOST_ENTRIES = 1 << 16  # a larger tensor is not worth its memory


def constant(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Cache ``make(*arguments, like)``, which may read only the device and the dtype of the tensor ``like``.

    All callers share the result, so none may change it in place or hand it to a user.
    """

    @lru_cache(maxsize=256)
    def slot(*key: Any) -> list[Tensor]:
        return []

    @wraps(make)
    def cached(*arguments: Any) -> Tensor:
        like = arguments[-1]
        if traced() or type(like) not in (Tensor, torch.nn.Parameter):
            return make(*arguments)
        if kept := slot(*arguments[:-1], like.device, like.dtype):
            return kept[0]
        with torch.inference_mode(False):  # or autograd could not use it later
            value = make(*arguments)
        if type(value) is Tensor and value.numel() <= _MOST_ENTRIES:
            kept.append(value)
        return value

    return cached
