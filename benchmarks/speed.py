"""The times that ``irstorch-benchmark`` leaves out: both code paths, every model, training and latency."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import timeit

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import nn

import irstorch
from irstorch import System
from irstorch.benchmark.report import DENSE, LOOP
from irstorch.benchmark.timing import Task, microseconds, print_table
from irstorch.benchmark.workloads import WORKLOADS, dense_task, design_and_score, loop_task, model_named
from irstorch.evaluation.figures import lines as canvas
from irstorch.evaluation.figures.curves import RATE_LABEL
from irstorch.evaluation.figures.lines import styles_of
from irstorch.models.base import GroupModel
from irstorch.models.registry import MODELS
from irstorch.native.guard import in_use
from irstorch.surfaces import STAR, Active, BeyondDiagonal

POWERS_DBM = (40, 60)
COLUMNS = ("µs a channel", "PyTorch's path", "Ratio")


draw = WORKLOADS["expert"].channels


def in_torch(work: Callable[[], object]) -> Callable[[], object]:
    def run() -> object:
        with irstorch.backend("torch"):
            return work()

    return run


def on_both_paths(
    tasks: dict[str, Task], device: torch.device, rounds: int, pause: float = 0.2
) -> dict[str, tuple[float, float]]:
    """Each task's time as it runs by default, and on PyTorch's path."""
    both = {
        (name, own): (work if own else in_torch(work), n)
        for name, (work, n) in tasks.items()
        for own in (1, 0)
    }
    times = microseconds(both, device, rounds, pause)
    return {name: (times[name, 1], times[name, 0]) for name in tasks}


def cells(own: float, plain: float) -> list[str]:
    return [f"{own:,.0f}", f"{plain:,.0f}", f"{plain / own:.1f}"]


@torch.inference_mode()
def expert_table(device: torch.device, rounds: int) -> None:
    rows, expert = [], irstorch.Expert()
    for subcarriers, count in ((1, 8192), (64, 512)):
        system, channel = System(subcarriers=subcarriers), draw(count, device)
        tasks: dict[str, Task] = {
            LOOP: loop_task(system, count // 32),
            DENSE: dense_task(system, count // (4 if subcarriers == 1 else 16), device),
            "irstorch, PyTorch's path": (in_torch(partial(design_and_score, expert, channel, system)), count),
            "irstorch": (partial(design_and_score, expert, channel, system), count),
        }
        times = microseconds(tasks, device, rounds)
        loop, dense, *_ = times.values()
        rows += [
            [name, str(subcarriers), f"{t:,.1f}", f"{loop / t:.1f}", f"{dense / t:.2f}"]
            for name, t in times.items()
        ]
    print_table(
        "Expert plus rate",
        ["Code", "Subcarriers", "µs a channel", "Times the loop", "Times the dense port"],
        rows,
    )


def training_table(device: torch.device, rounds: int) -> None:
    system, loss, source = System(), irstorch.SpectralEfficiencyLoss(), irstorch.SyntheticChannels()
    index, channel = torch.arange(64, device=device), draw(1024, device)
    design = irstorch.Design(*(part.clone().requires_grad_() for part in irstorch.Expert()(channel, system)))

    def step(model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        truth, estimate = source.draw("train", index)
        optimizer.zero_grad()
        loss(model(estimate, system), truth, system).backward()
        optimizer.step()

    tasks: dict[str, Task] = {
        "Loss and its backward pass, batch of 1,024": (
            lambda: loss(design, channel, system).backward(),
            1024,
        ),
        "Generating channels, batch of 4,096": (partial(draw, 4096, device), 4096),
        "Generating channels, batch of 64": (partial(draw, 64, device), 64),
    }
    for name in ("residual", "unfolded"):
        model = irstorch.pretrained(name).to(device).train()
        tasks[f"Training step of `{name}`, batch of 64"] = (
            partial(step, model, torch.optim.Adam(model.parameters())),
            64,
        )
    rows = [[name, *cells(*times)] for name, times in on_both_paths(tasks, device, 2 * rounds).items()]
    print_table("Training", ["Work", *COLUMNS], rows)


def built(device: torch.device) -> dict[str, nn.Module]:
    return {name: model_named(name, device) for name in MODELS}


@torch.inference_mode()
def model_table(device: torch.device, rounds: int, figure_stem: Path) -> None:
    channel, system, models = draw(2048, device), System(), built(device)
    group, single = (
        irstorch.group_users(channel.take(slice(1024)), 4),
        System(rx=(1, 1), rx_chains=1, streams=1),
    )
    tasks: dict[str, Task] = {}
    for name, model in models.items():
        if isinstance(model, GroupModel):
            tasks[f"`{name}`, 4 users"] = partial(model.rate, group, single), group.samples
            continue
        batch = channel.take(slice(256)) if name == "converged" or hasattr(model, "acquire") else channel
        tasks[f"`{name}`"] = partial(design_and_score, model, batch, system), batch.samples
    times = on_both_paths(tasks | {LOOP: loop_task(system, 256)}, device, max(1, rounds // 2))
    loop = min(times.pop(LOOP))
    rows = [[name, *cells(*own)] for name, own in times.items()]
    print_table(f"Each model plus its rate; the loop took {loop:,.0f} µs", ["Model", *COLUMNS], rows)
    shown = [name for name, model in models.items() if f"`{name}`" in times and not hasattr(model, "acquire")]
    rates = {
        n: [float(design_and_score(models[n], channel, System(power_dbm=p)).mean()) for p in POWERS_DBM]
        for n in shown
    }
    own = {name: times[f"`{name}`"][0] for name in shown} | {LOOP: loop}
    canvas.save_figure(
        rate_against_time(rates, own, f"{channel.samples:,} channels, {describe(device)}"), figure_stem
    )
    print(f"\nwrote {figure_stem}.png")


@torch.inference_mode()
def latency_table(device: torch.device, rounds: int) -> None:
    channel, models = draw(1, device), built(device)
    tasks: dict[str, Task] = {
        f"`{name}`": (partial(models[name], channel, System()), 1)
        for name in ("expert", "unfolded", "converged", "active")
    }
    # A testbed calls again and again, so the quick models are timed over several calls.
    calls = {"`expert`": 100, "`unfolded`": 10}
    warm: dict[str, Task] = {
        name: (partial(timeit, work, number=calls.get(name, 1)), calls.get(name, 1))
        for name, (work, _) in tasks.items()
    }
    times = on_both_paths(warm | {LOOP: loop_task(System(), 64)}, device, 2 * rounds)
    loop = min(times.pop(LOOP))
    rows = [[name, *cells(*own), f"{own[0] / loop:.1f}"] for name, own in times.items()]
    print_table("The design for one channel alone", ["Model", *COLUMNS, "NumPy loops"], rows)


@torch.inference_mode()
def surface_table(device: torch.device) -> None:
    """In the setting of Zhao, Li, Franceschetti and Clerckx, with a batch of 64. Each is timed once."""
    system = System((4, 1), (4, 1), (128, 1), power_dbm=10, noise_dbm=-75)
    source = irstorch.SyntheticChannels(irstorch.Rician(0, (65, 54, 46)), system=system)
    channel = source.draw("test", torch.arange(64, device=device))[0]
    surfaces = {
        "Ideal": None,
        "Blocks of 4": BeyondDiagonal(4),
        "The same, not symmetric": BeyondDiagonal(4, symmetric=False),
        "Active": Active(10, -75),
        "STAR": STAR(),
    }
    models = [irstorch.pretrained("unfolded"), irstorch.pretrained("general"), irstorch.Converged()]
    tasks: dict[object, Task] = {
        (name, index): (partial(model.to(device), channel, replace(system, surface=surface)), channel.samples)
        for name, surface in surfaces.items()
        for index, model in enumerate(models)
    }
    loop = microseconds({LOOP: loop_task(System(), 256)}, device, 3)[LOOP]
    times = microseconds(tasks, device, 1)
    rows = [
        [name, *(f"{times[name, i] / 1e3:.1f}" for i in range(3)), f"{times[name, 2] / loop:.0f}"]
        for name in surfaces
    ]
    header = ["Surface", "`unfolded`, ms", "`general`, ms", "`Converged`, ms", "Times the loop"]
    print_table("4 x 4 antennas and 128 elements", header, rows)


def rate_against_time(rates: dict[str, list[float]], times: dict[str, float], title: str) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    for column, (axes, power) in enumerate(zip(figure.subplots(1, 2), POWERS_DBM, strict=True)):
        for name, style in styles_of(pd.DataFrame({"model": list(rates)})).items():
            bold = {"markersize": 1.5 * style["markersize"], "markeredgewidth": 1.6, "linestyle": ""}
            axes.plot(times[name], rates[name][column], **style | bold)
        axes.plot(times[LOOP], rates["expert"][column], "ko", markersize=8, label="Expert as a NumPy loop")
        axes.set(xscale="log", xlabel="Time to design and score one channel (µs)", ylabel=RATE_LABEL)
        axes.set_title(f"{power} dBm", fontsize=10)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(title, fontsize=9)
    return figure


def describe(device: torch.device) -> str:
    return (
        torch.cuda.get_device_name(device)
        if device.type == "cuda"
        else f"{torch.get_num_threads()} CPU threads"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device", default="cpu", choices=["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
    )
    parser.add_argument(
        "--rounds", type=int, default=5, choices=range(1, 100), metavar="N", help="timings of each task"
    )
    parser.add_argument(
        "--figure", type=Path, default=Path("outputs/benchmark/rate_against_time"), help="without suffix"
    )
    arguments = parser.parse_args()
    device = torch.device(arguments.device)
    print(f"torch {torch.__version__} on {describe(device)}; best of {arguments.rounds} rounds")
    print(f"Backend: {in_use(device.type, torch.float32)}")
    expert_table(device, arguments.rounds)
    training_table(device, arguments.rounds)
    model_table(device, arguments.rounds, arguments.figure)
    latency_table(device, arguments.rounds)
    surface_table(device)


if __name__ == "__main__":
    main()
