"""The memory of a device, the limits on input, and splitting a batch when memory runs out."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch

MAX_PATHS = 4096
MAX_USERS = 256
MAX_FRAMES = 1 << 16
MAX_SLOTS = 1 << 16  # least squares takes 16,448 in the paper's setting
MAX_FILE_SAMPLES = 100_000_000


def memory_bytes() -> float:
    """The memory of this machine or container; infinite where the system does not tell."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def require_memory(needed: float, what: str) -> None:
    if needed > (available := memory_bytes()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and memory holds {available / 1e9:,.1f} GB"
        )


@cache
def keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, unless it has seen a block this large come and go."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


Result = TypeVar("Result")
# A piece is planned for this share of the free memory. The rest is for what the estimates leave out.
_PLANNED_SHARE = 0.5
_ASSUMED_BYTES = 16 << 30  # of a device that does not tell, such as ``meta``
_SURELY_FITS = 16 << 20  # for so little, the device is not asked


def free_bytes(device: torch.device, wanted: float = math.inf) -> float:
    """What tensors may still take on ``device``. It may stop counting once it has found the ``wanted``."""
    if device.type != "cuda":
        return memory_bytes() if device.type == "cpu" else _ASSUMED_BYTES
    free = torch.cuda.mem_get_info(device)[0]
    if free < wanted:  # the allocator takes longer to tell its reserve than a kernel takes to start
        free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free


def fitting_count(count: int, bytes_each: float, device: torch.device) -> int:
    """How many of ``count`` items to work on at once. It is at least one."""
    if count * bytes_each > _SURELY_FITS:
        free = free_bytes(device, count * bytes_each / _PLANNED_SHARE)
        count = int(min(count, _PLANNED_SHARE * free / bytes_each))
    return max(1, count)


def even_size(count: int, largest: int) -> int:
    """The size of the fewest equal pieces of ``count`` items, none of them above ``largest``."""
    return max(1, -(-count // max(1, -(-count // max(1, largest)))))


def in_pieces(work: Callable[[slice], Result], start: int, stop: int, size: int) -> Iterator[Result]:
    """Yield ``work(rows)`` for consecutive pieces. One that runs out of memory is tried again in halves."""
    while start < stop:
        size = min(size, stop - start)
        try:
            result = work(slice(start, start + size))
        except (RuntimeError, MemoryError) as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            size = -(-size // 2)
        else:
            start += size
            yield result


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's allocator, cuBLAS and cuSOLVER report it as a plain ``RuntimeError``."""
    words = ("out of memory", "can't allocate memory", "_ALLOC_FAILED")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(x in str(error) for x in words)


def synchronize(device: torch.device) -> None:
    """Wait for the work that is queued on an accelerator."""
    if device.type not in ("cpu", "meta"):
        torch.accelerator.synchronize(device)
