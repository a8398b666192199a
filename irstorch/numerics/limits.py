"""Limits that lie above real use, and are checked before anything is allocated or run."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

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
