"""Telling when derivatives may be wanted, under autograd and under ``torch.func``."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Value = TypeVar("Value")


def transformed() -> bool:
    """Whether a ``torch.func`` transform, such as ``vmap`` or ``jvp``, is running."""
    return torch._C._are_functorch_transforms_active()


def tracked(x: Tensor) -> bool:
    """Whether ``x`` may carry a derivative. Only when this is false may a derivative's terms be skipped.

    ``requires_grad`` alone will not do: it is false in forward mode, and for tensors inside ``vmap``.
    """
    return x.requires_grad or transformed() or forward_ad.unpack_dual(x).tangent is not None


def times(scratch: Tensor, factor: Tensor) -> Tensor:
    """The product, in the memory of ``scratch`` unless a transform is running, which may not allow that."""
    return scratch * factor if transformed() else scratch.mul_(factor)


class derived(Generic[Value]):
    """A ``cached_property`` for tensors, which serves later readers in any mode.

    It is computed with its derivative, whatever mode the first reader is in. Inside ``torch.func`` it is not
    kept, since a tensor that is made there breaks the next transform.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        if transformed():
            with torch.enable_grad():
                return self._compute(owner)
        with torch.inference_mode(False):  # which also turns gradients on
            value = vars(owner)[self._compute.__name__] = self._compute(owner)
        return value
