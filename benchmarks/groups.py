"""What the designs for several users reach: ``make study``.

``python -m benchmarks.groups FILE`` adds the channels of Guo, Liang, Chen and Larsson, which are not ours to
ship. The file holds ``H_tr``, ``H_ti`` and ``H_ir`` with four consecutive users to a group, and ``weights``.
"""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import torch

import irstorch
from irstorch import MultiUserChannel, System
from irstorch.benchmark.timing import microseconds, print_table
from irstorch.optim.multi_user import quick_search
from irstorch.optim.problem import Problem

from .baselines import steps_in_equal_time
from .measure import SEED, gain

SYSTEM = System(rx=(1, 1), rx_chains=1, streams=1)


class GroupSearch(irstorch.MultiUserRefiner):
    """The learned model's search alone, at any length."""

    def __init__(self, search_steps: int) -> None:
        super().__init__(search_steps=search_steps)

    def design_group(self, group: Any) -> Any:
        return quick_search(Problem(group), self.search_steps).design()


def column(group: MultiUserChannel, system: System, unit: float) -> dict[str, str]:
    learned: Any = irstorch.pretrained("multiuser")
    (steps,) = steps_in_equal_time(learned, [GroupSearch], group.take(slice(200)), system)
    models: dict[str, Any] = {
        "`no_irs`": irstorch.NoIRS(),
        "`random_irs`": irstorch.RandomIRS(0),
        "`zero_forcing`": irstorch.ZeroForcing(),
        "`wmmse`": irstorch.WMMSE(),
        "`multiuser`, untrained": irstorch.MultiUserRefiner(),
        "The search alone, equal time": GroupSearch(max(1, steps)),
        "`multiuser`": learned,
        "`converged`": irstorch.Converged(),
    }
    rates = {name: unit * model.rate(group, system).numpy() for name, model in models.items()}
    time = microseconds({"": (partial(learned, group, system), group.samples)}, torch.device("cpu"), 5)[""]
    return {name: f"{values.mean():.4f}" for name, values in rates.items()} | {
        "`multiuser` minus that search": gain(rates["`multiuser`"], rates["The search alone, equal time"], 4),
        "`multiuser`, ms a group": f"{time / 1000:.2f}",
    }


def fairness(group: MultiUserChannel, system: System) -> None:
    rows = []
    for objective in ("sum_rate", "proportional_fair"):
        rates = irstorch.user_rates(irstorch.Converged(objective=objective)(group, system), group, system)
        figures = rates.sum(1), rates.amin(1), irstorch.jain_index(rates)
        rows.append([f"`{objective}`", *(f"{values.mean():.3f}" for values in figures)])
    print_table("Converged at 60 dBm", ["Objective", "Sum rate", "Weakest user", "Jain's index"], rows)


@torch.inference_mode()
def main(files: list[str]) -> None:
    group = irstorch.SyntheticChannels(seed=SEED, users=4).draw("test", torch.arange(500))[0]
    columns = {f"{power} dBm": column(group, replace(SYSTEM, power_dbm=power), 1) for power in (50, 70)}
    for file in files:
        system = replace(SYSTEM, tx=(4, 1), irs=(100, 1), power_dbm=0, noise_dbm=0)
        theirs = irstorch.load_channels(file, system=system, users=4)
        columns["Guo et al., nats"] = column(theirs, system, math.log(2))
    rows = [[name, *(cells[name] for cells in columns.values())] for name in columns["50 dBm"]]
    print_table("Four users: weighted sum rate", ["Model", *columns], rows)
    fairness(group.take(slice(200)), replace(SYSTEM, power_dbm=60))


if __name__ == "__main__":
    main(sys.argv[1:])
