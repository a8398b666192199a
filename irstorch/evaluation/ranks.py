"""The processes of a ``torch.distributed`` group, or this one alone where there is no group."""

from typing import TypeVar

import torch
from torch import Tensor, distributed

T = TypeVar("T")


def position() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    joined = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if joined else (0, 1)


def gather(value: T) -> list[T]:
    """Every rank's value."""
    values = [value] * position()[1]
    if len(values) > 1:
        distributed.all_gather_object(values, value)
    return values


def total(values: Tensor, device: torch.device) -> Tensor:
    """The sum of a CPU tensor over ranks, which talk through ``device``."""
    if position()[1] == 1:
        return values
    values = values.to(device)
    distributed.all_reduce(values)
    return values.cpu()
