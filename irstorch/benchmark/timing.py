"""Timing with synchronisation, and Markdown tables."""

import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import torch

from ..numerics import synchronize

Key = TypeVar("Key", bound=Hashable)
Task = tuple[Callable[[], object], int]


def microseconds(
    tasks: Mapping[Key, Task], device: torch.device, rounds: int, pause: float = 0.2
) -> dict[Key, float]:
    """The shortest time per channel of each (function, channel count).

    The tasks take turns, so that a slow spell of the machine falls on all alike.
    """
    times: dict[Key, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, (function, channels) in tasks.items():
            time.sleep(pause)  # NumPy's and torch's idle threads spin for a while, and would slow each other
            synchronize(device)
            began = time.perf_counter()
            function()
            synchronize(device)
            times[name].append((time.perf_counter() - began) / channels * 1e6)
    return {name: min(values) for name, values in times.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for cells in itertools.chain([header, ["---"] + ["---:"] * (len(header) - 1)], rows):
        print(f"| {' | '.join(cells)} |", flush=True)
