"""The surfaces on the same channels, with equal total power: ``python -m benchmarks.surfaces``."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

import irstorch
from irstorch.evaluation import tables
from irstorch.evaluation.figures import lines as canvas
from irstorch.evaluation.statistics import mean_and_ci95
from irstorch.io.disk import write_text
from irstorch.surfaces import STAR, Active, BeyondDiagonal, Lossy

from .measure import SEED

GROUPS, POWERS_DBM = 32, (-10, 0, 10, 20)
SYSTEM = irstorch.System((4, 1), (1, 1), (8, 8), 4, 1, 1, noise_dbm=-75)
CHANNELS = irstorch.Rician((0, 3, 3), (80, 54, 46))
ACTIVE_GAIN_DB = 10
PANELS = {"All four users in front": [0, 0, 0, 0], "Two of them behind": [0, 0, 1, 1]}


def passive(surface: Any) -> Callable[[torch.Tensor], list[irstorch.System]]:
    """All powers run as one batch."""
    return lambda powers: [replace(SYSTEM, surface=surface, power_dbm=powers.repeat_interleave(GROUPS))]


def active(powers: torch.Tensor) -> list[irstorch.System]:
    """The TX and the surface each have half of the power."""
    halves = (powers - 10 * math.log10(2)).tolist()
    return [
        replace(SYSTEM, surface=Active(half, SYSTEM.noise_dbm, ACTIVE_GAIN_DB), power_dbm=half)
        for half in halves
    ]


# Each with its style, and its panels. With all users in front, a STAR surface is the ideal one.
SURFACES = {
    "Ideal": (passive(None), "#000000", "o", (0, 1)),
    "Lossy": (passive(Lossy()), "#999999", "x", (0,)),
    "Blocks of 4": (passive(BeyondDiagonal(4)), "#56B4E9", "s", (0, 1)),
    "Fully connected": (passive(BeyondDiagonal(64)), "#0072B2", "D", (0,)),
    f"Active, up to {ACTIVE_GAIN_DB} dB": (active, "#D55E00", "*", (0, 1)),
    "STAR": (passive(STAR()), "#009E73", "^", (1,)),
    "STAR, coupled": (passive(STAR(coupled=True)), "#E69F00", "v", (1,)),
    "STAR, switching": (passive(STAR(switching=True)), "#CC79A7", "+", (1,)),
}


@torch.inference_mode()
def main(stem: Path) -> None:
    figure, rows, handles = Figure(figsize=(9, 4.4), layout="constrained"), [], {}
    model, powers = irstorch.Converged(50, 8), torch.tensor(POWERS_DBM, dtype=torch.float32)
    for panel, (axes, (title, sides)) in enumerate(
        zip(figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True)
    ):
        source = irstorch.SyntheticChannels(CHANNELS, seed=SEED, system=SYSTEM, users=4, sides=sides)
        for name, (systems_at, color, marker, panels) in SURFACES.items():
            if panel not in panels:
                continue
            systems = systems_at(powers)
            groups = source.draw("test", torch.arange(GROUPS).repeat(len(powers) // len(systems)))[0]
            rates = torch.cat([model.rate(groups, system) for system in systems]).view(len(powers), GROUPS)
            means, halves = zip(*map(mean_and_ci95, rates.numpy()), strict=True)
            handles[name] = axes.errorbar(
                POWERS_DBM, means, halves, color=color, marker=marker, mfc="none", lw=1.1
            )
            rows += [
                {"users": title, "surface": name, "power_dbm": power, "rate": mean, "ci95": half}
                for power, mean, half in zip(POWERS_DBM, means, halves, strict=True)
            ]
            print(title, name, *(f"{mean:.2f}" for mean in means), sep="; ", flush=True)
        axes.set(
            title=title,
            xlabel="Total power (dBm)",
            xticks=POWERS_DBM,
            ylabel="Sum rate (bit/s/Hz)" * (not panel),
        )
        axes.grid(alpha=0.3)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    canvas.save_figure(figure, stem)
    write_text(stem.with_suffix(".csv"), tables.as_csv(pd.DataFrame(rows)))


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "outputs/figures/surfaces"))
