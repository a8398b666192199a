"""The tables of ``irstorch-benchmark``."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import __version__
from ..native import backends
from ..native.guard import in_use
from ..physics import BoundPaths, System
from .counting import count, count_launches
from .timing import Task, microseconds, print_table
from .workloads import WORKLOADS, dense_task, design_and_score, loop_task, model_named

LOOP, DENSE = "NumPy loop", "Dense PyTorch port"
CHECKED_CHANNELS = 64
COUNTED_CHANNELS = 8  # so few that even a CPU runs them in one piece, with all starts together
_GPU_BATCH_FACTOR = 8
_LOOP_CHANNELS, _MOST_DENSE_CPU_CHANNELS = 256, 2048
_CPU = torch.device("cpu")


class Check(NamedTuple):
    """A mean rate on the device, and its relative difference from that on the CPU in float64."""

    rate: float
    difference: float


def report(names: Sequence[str], device: torch.device, batch: int | None, rounds: int) -> dict[str, Check]:
    """Print the machine, the times and the counts, and return the checks."""
    print("\n".join(f"- {fact}" for fact in describe(device)))
    factor = 1 if device.type == "cpu" else _GPU_BATCH_FACTOR
    sizes = {name: batch or factor * WORKLOADS[name].batch for name in ("expert", *names)}
    with torch.no_grad():
        checks = {name: check(name, device) for name in names}
        dense = sizes["expert"] if factor > 1 else min(sizes["expert"], _MOST_DENSE_CPU_CHANNELS)
        tasks = {LOOP: loop_task(System(), min(_LOOP_CHANNELS, sizes["expert"]))}
        tasks[DENSE] = dense_task(System(), dense, device)
        tasks |= {name: task_of(name, sizes[name], device) for name in names}
        peaks = {name: _warm_up(work, device) for name, (work, _) in tasks.items()}
        times = microseconds(tasks, device, rounds)
    sizes = {name: size for name, (_, size) in tasks.items()}
    title = f"A design and its rate: the best of {rounds} synchronised rounds, after a warm-up"
    _print_times(title, times, sizes, peaks, checks)
    memory = "the allocator's" if device.type == "cuda" else "that of the tensors on PyTorch's path"
    print(
        f"\nBoth references run the expert. The peak is {memory}. Rates are of {CHECKED_CHANNELS} channels."
    )
    _print_counts(names, device)
    if backends.has_triton() and not backends.is_interpreted() and not torch.version.hip:
        _print_resources(device)
    return checks


def _print_times(
    title: str,
    times: dict[str, float],
    sizes: dict[str, int],
    peaks: dict[str, int],
    checks: dict[str, Check],
) -> None:
    header = ["Work", "Setting", "Batch", "µs a channel", "Times the loop", "Times the dense port", "Peak MB"]
    rows = [
        [
            name if name in (LOOP, DENSE) else f"`{name}`",
            WORKLOADS.get(name, WORKLOADS["expert"]).setting,
            *(
                f"{sizes[name]:,}",
                _rounded(time),
                _rounded(times[LOOP] / time),
                _rounded(times[DENSE] / time),
            ),
            "" if name == LOOP else f"{peaks[name] / 1e6:,.0f}",
            *((f"{checks[name].rate:.3f}", f"{checks[name].difference:.0e}") if name in checks else ("", "")),
        ]
        for name, time in times.items()
    ]
    print_table(title, [*header, "bit/s/Hz", "Off the CPU in float64"], rows)


def _print_counts(names: Sequence[str], device: torch.device) -> None:
    header = ["Work", "Operations", "In float64", "Solvers", "Host reads", "Host copies"]
    counts = {name: astuple(count(task_of(name, COUNTED_CHANNELS, device)[0]))[:5] for name in names}
    rows = [[f"`{name}`", *(f"{x:,}" for x in own)] for name, own in counts.items()]
    if device.type == "cuda":
        header.append("Launches with this backend")
        for name, row in zip(names, rows, strict=True):
            row.append(f"{count_launches(task_of(name, COUNTED_CHANNELS, device)[0], device):,}")
    print_table("What one call asks of a device, on PyTorch's path", header, rows)


def _print_resources(device: torch.device) -> None:
    major, minor = torch.cuda.get_device_capability(device) if device.type == "cuda" else (9, 0)
    rows = [[f"`{name}`", *map(str, own)] for name, own in kernel_resources(10 * major + minor).items()]
    title = f"The Triton kernels in the paper's setting, compiled for compute capability {major}.{minor}"
    print_table(title, ["Kernel", "Registers a thread", "Spilled bytes a thread"], rows)


def kernel_resources(capability: int) -> dict[str, Any]:
    from ..native.gpu.resources import resources  # which imports Triton

    return resources(BoundPaths(WORKLOADS["expert"].channels(COUNTED_CHANNELS, _CPU), System()), capability)


def task_of(name: str, batch: int, device: torch.device) -> Task:
    workload = WORKLOADS[name]
    channel = workload.channels(batch, device)
    return partial(design_and_score, model_named(name, device), channel, workload.system), batch


def check(name: str, device: torch.device) -> Check:
    """Both get the very same numbers, since the pilots' noise follows from the channel's bits."""
    workload = WORKLOADS[name]
    channel = workload.channels(CHECKED_CHANNELS, _CPU)
    rate = float(design_and_score(model_named(name, device), channel.to(device), workload.system).mean())
    exact = model_named(name, _CPU).double(), channel.to(dtype=torch.float64), workload.system
    expected = float(design_and_score(*exact).mean())
    return Check(rate, abs(rate / expected - 1))


def describe(device: torch.device) -> list[str]:
    cpu = f"{_processor()}, {torch.get_num_threads()} threads"
    own = (
        f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
        if device.type == "cuda"
        else device
    )
    versions = f"irstorch {__version__}, torch {torch.__version__}, numpy {np.__version__}"
    return [
        f"Device: {cpu}" if device.type == "cpu" else f"Device: {own}; host: {cpu}",
        f"Versions: {versions}, Python {platform.python_version()}, {platform.system()}",
        f"Backend: {in_use(device.type, torch.float32)}, in float32",
    ]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def _warm_up(work: Callable[[], object], device: torch.device) -> int:
    """Run ``work``, and return the peak of its memory in bytes."""
    if device.type != "cuda":
        work()
        return count(work, warm_up=False).peak_bytes
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    work()
    return torch.cuda.max_memory_allocated(device) - before


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
