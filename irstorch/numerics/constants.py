"""Small constant tensors, which are made once for each device and precision.

Making one anew in each call would launch several operations on a GPU, or wait for a copy from the host.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import torch
from torch import Tensor

from .transforms import traced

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
