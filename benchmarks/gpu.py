"""The times of docs/gpu.md: ``python -m benchmarks.gpu``, on a machine with a CUDA GPU."""

from collections.abc import Callable
from functools import partial

import torch

import irstorch as it
from irstorch.benchmark.report import describe, task_of
from irstorch.benchmark.timing import Task, microseconds, print_table
from irstorch.benchmark.workloads import WORKLOADS, dense_task, design_and_score

GPU = torch.device("cuda")
ROUNDS = 5


def under(backend: str, work: Callable[[], object]) -> Callable[[], object]:
    return it.backend(backend)(work)


def graphed(work: Callable[[], object]) -> Callable[[], object]:
    """Capture ``work`` as a CUDA graph, after it has compiled its kernels and filled its caches."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            work()
    with torch.cuda.graph(graph, stream=stream):
        work()
    return graph.replay


def timed(tasks: dict[str, Task], rounds: int = ROUNDS) -> dict[str, float]:
    for work, _ in tasks.values():
        work()
    return microseconds(tasks, GPU, rounds, pause=0)


@torch.no_grad()
def expert_by_batch() -> None:
    rows = []
    for subcarriers, batch in [*((1, 2**n) for n in (0, 10, 14, 16, 18)), (64, 2**12)]:
        system, channel = it.System(subcarriers=subcarriers), WORKLOADS["expert"].channels(batch, GPU)
        work = partial(design_and_score, it.Expert(), channel, system)
        tasks = {"triton": (under("triton", work), batch), "graph": (graphed(work), batch)}
        tasks |= {"torch": (under("torch", work), batch), "dense": dense_task(system, min(batch, 2**16), GPU)}
        times = timed(tasks)
        ratios = (f"{times[name] / times['triton']:.1f}" for name in ("torch", "dense"))
        rows.append([f"{batch:,}", str(subcarriers), *(f"{1e3 * x:,.0f}" for x in times.values()), *ratios])
    header = ["Triton", "Triton, as a graph", "PyTorch's path", "Dense port"]
    header = ["Batch", "Subcarriers", *header, "Times PyTorch's path", "Times the dense port"]
    print_table("The expert and its rate, in ns a channel", header, rows)


@torch.no_grad()
def searches() -> None:
    rows = []
    for name, batch in (("unfolded", 64), ("unfolded", 16384), ("converged", 64), ("converged", 2048)):
        work = task_of(name, batch, GPU)[0]
        times = timed({backend: (under(backend, work), batch) for backend in ("triton", "torch")}, 3)
        rows.append([f"`{name}`", f"{batch:,}", *(f"{x:,.1f}" for x in times.values())])
    print_table(
        "A design and its rate, in µs a channel", ["Model", "Batch", "Triton", "PyTorch's path"], rows
    )


def training_step(name: str, batch: int) -> Callable[[], object]:
    """Draw new channels, design, and take a step of Adam on the loss."""
    model, system, source = it.pretrained(name).to(GPU).train(), it.System(), it.SyntheticChannels()
    optimizer = torch.optim.Adam(model.parameters(), 1e-4, fused=True, capturable=True)
    index, loss = torch.arange(batch, device=GPU), it.SpectralEfficiencyLoss()

    def step() -> None:
        channel, estimate = source.draw("train", index.add_(batch))
        optimizer.zero_grad()
        loss(model(estimate, system), channel, system).backward()
        optimizer.step()

    return step


def training() -> None:
    rows = []
    for name in ("residual", "unfolded"):
        for batch in (64, 4096):
            tasks = {
                backend: (under(backend, training_step(name, batch)), 1) for backend in ("torch", "triton")
            }
            step = training_step(name, batch)  # the graph does not keep its weights alive
            times = timed(tasks | {"graph": (graphed(step), 1)})
            rows.append([f"`{name}`", f"{batch:,}", *(f"{x / 1e3:.1f}" for x in times.values())])
    header = ["Model", "Batch", "PyTorch's path", "Triton", "Triton, as a graph"]
    print_table("A training step, in ms", header, rows)


if __name__ == "__main__":
    print("\n".join(describe(GPU)))
    expert_by_batch()
    searches()
    training()
