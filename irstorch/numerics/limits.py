"""Limits on channel data, checked before anything is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

MAX_PATHS = 4096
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
