"""What it costs to feed and to run the networks, in NumPy loops: ``python -m benchmarks.networks``."""

from functools import partial
from timeit import timeit

import torch

import irstorch
from irstorch.benchmark.timing import Task, microseconds, print_table

from .speed import LOOP, loop_task

SYSTEM = irstorch.System((8, 1), (1, 1), (10, 10), 8, 1, 1, power_dbm=20, noise_dbm=-85)
PILOTS = {"slots": 3, "symbols": 3, "uplink_snr_db": 115}
GROUPS, ROUNDS = 128, 6
REPEATS = 8  # of each task in a row, as in a training run; one call after a pause takes up to twice as long


def tasks() -> dict[str, Task]:
    source = irstorch.SyntheticChannels(irstorch.RicianSite(), users=3, system=SYSTEM)
    irs, antennas = torch.ones(GROUPS, 100) + 0j, torch.ones(GROUPS, 3, 1, 1) + 0j
    beams = (torch.fft.fft(torch.eye(8)) / 8**0.5).expand(GROUPS, -1, -1)

    def feed() -> None:
        link = irstorch.Sounder(source.draw("train", torch.arange(GROUPS))[0], SYSTEM, **PILOTS)  # type: ignore[arg-type]
        for _ in range(link.slots):
            link.measure(irs, beams, antennas)

    def designing(model: torch.nn.Module, groups: int) -> Task:
        channel = source.draw("test", torch.arange(groups))[0]
        return lambda: model(channel, SYSTEM), groups

    found = {
        LOOP: loop_task(irstorch.System(), 16),
        f"Drawing {GROUPS} groups, and three slots for each": (feed, 1),
    }
    for name in ("pilot_network", "gnn"):
        model = irstorch.pretrained(name, "jiang2021", 3)
        found |= {
            f"`{name}`, one group alone": designing(model, 1),
            f"`{name}`, each of 1,024": designing(model, 1024),
        }
    active = irstorch.pretrained("active_rician_site").with_pilots(**PILOTS)  # type: ignore[operator]
    return found | {"`active_rician_site`, one group alone": designing(active, 1)}


@torch.inference_mode()
def main() -> None:
    repeated = {
        name: (partial(timeit, work, number=REPEATS), REPEATS * n) for name, (work, n) in tasks().items()
    }
    times = microseconds(repeated, torch.device("cpu"), ROUNDS)
    rows = ([name, f"{time:,.0f}", f"{time / times[LOOP]:.2f}"] for name, time in times.items())
    print_table(
        "Three users from nine pilots, with the simulation of the link", ["Work", "µs", "NumPy loops"], rows
    )


if __name__ == "__main__":
    main()
