"""Telling when derivatives may be wanted, under autograd and under ``torch.func``."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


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
