"""Timing, paired intervals, and tables ready for the docs."""

import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch

from irstorch.evaluation import mean_and_ci95
from irstorch.evaluation.comparison import synchronize

SEED = 1221  # of test channels that nothing else uses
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


def share(rates: np.ndarray, reference: np.ndarray, digits: int = 2) -> str:
    """The ratio of two means in percent, with its interval by the delta method."""
    ratio = rates.mean() / reference.mean()
    half = mean_and_ci95(rates - ratio * reference)[1] / reference.mean()
    return f"{100 * ratio:.{digits}f} ± {100 * half:.{digits}f}"


def gain(rates: np.ndarray, other: np.ndarray, digits: int = 3) -> str:
    mean, half = mean_and_ci95(rates - other)
    return f"{mean:+.{digits}f} ± {half:.{digits}f}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for cells in itertools.chain([header, ["---"] + ["---:"] * (len(header) - 1)], rows):
        print(f"| {' | '.join(cells)} |", flush=True)
