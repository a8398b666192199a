"""What the refiners reach, and how much of it is owed to learning: ``make study``.

The channels are the test split of a seed that nothing else uses. Every interval is paired and 95%.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import irstorch
from irstorch import BoundChannel, Design, System
from irstorch.evaluation import compare, mean_and_ci95
from irstorch.models.converged import ascend
from irstorch.models.refiner import closed_form
from irstorch.stages.ascent import design_from_phases

from .measure import microseconds, print_table

SEED, SAMPLES = 1221, 4000
FRESH = irstorch.SyntheticChannels(seed=SEED)
Rates = dict[str, np.ndarray]


class Ascent(irstorch.Model):
    """The steps of ``Converged``, cut short, from the refiners' start."""

    def __init__(self, steps: int, momentum: float) -> None:
        super().__init__()
        self.steps, self.momentum = steps, momentum

    def design(self, bound: BoundChannel) -> Design:
        return design_from_phases(
            bound, ascend(closed_form(bound, irstorch.Expert()), self.steps, self.momentum).latent
        )


def share(rates: np.ndarray, yardstick: np.ndarray) -> str:
    """The ratio of two means in percent, with its interval by the delta method."""
    ratio = rates.mean() / yardstick.mean()
    return f"{100 * ratio:.2f} ± {100 * mean_and_ci95(rates - ratio * yardstick)[1] / yardstick.mean():.2f}"


def gain(rates: np.ndarray, other: np.ndarray) -> str:
    return "{:+.3f} ± {:.3f}".format(*mean_and_ci95(rates - other))


def refiners() -> dict[str, nn.Module]:
    return {
        "residual, untrained": irstorch.ResidualRefiner(),
        "residual": irstorch.pretrained("residual"),
        "unfolded, untrained": irstorch.UnfoldedRefiner(),
        "unfolded": irstorch.pretrained("unfolded"),
    }


def shares_of_converged() -> dict[str, Rates]:
    models = {
        "expert": irstorch.Expert(),
        "subspace": irstorch.Subspace(),
        **refiners(),
        "converged": irstorch.Converged(),
    }
    columns = {
        f"{power} dBm": compare(models, FRESH, System(power_dbm=power), SAMPLES).rates
        for power in (40, 50, 60)
    }
    munich = irstorch.StoredChannels(irstorch.load_channels(irstorch.munich_path()))
    columns["Munich, 30 dBm"] = compare(models, munich, System(power_dbm=30), split="all").rates
    columns["1 and 3 bits, 40 dBm"] = compare(models, FRESH, System(irs_bits=1, analog_bits=3), SAMPLES).rates
    rows = [
        [name, *(share(rates[name], rates["converged"]) for rates in columns.values())]
        for name in list(models)[:-1]
    ]
    rows.append(["converged, bit/s/Hz", *(f"{rates['converged'].mean():.3f}" for rates in columns.values())])
    print_table("Percent of the mean rate of Converged", ["Model", *columns], rows)
    return columns


def what_learning_adds(columns: dict[str, Rates]) -> None:
    system, channel = System(power_dbm=60), FRESH.draw("validation", torch.arange(1024))[0]
    timed: dict[Any, nn.Module] = {steps: Ascent(steps, 0.5) for steps in range(1, 11)}
    timed |= {name: irstorch.pretrained(name) for name in ("residual", "unfolded")}
    with torch.inference_mode():
        times = microseconds(
            {k: (partial(m, channel, system), 1024) for k, m in timed.items()}, torch.device("cpu"), 15
        )
    rows = []
    for name in ("residual", "unfolded"):
        # The rival gets at least the learned model's time, and its best momentum at each power.
        steps = next((n for n in range(1, 11) if times[n] >= times[name]), 10)
        rivals: dict[str, nn.Module] = {
            str(momentum): Ascent(steps, momentum) for momentum in (0, 0.25, 0.5, 0.8)
        }
        own, against = [], []
        for power in (40, 50, 60):
            rates = columns[f"{power} dBm"]
            best = max(compare(rivals, FRESH, System(power_dbm=power), SAMPLES).rates.values(), key=np.mean)
            own.append(gain(rates[name], rates[f"{name}, untrained"]))
            against.append(gain(rates[name], best))
        rows.append([f"{name} ({times[name]:.0f} µs) minus itself untrained", *own])
        rows.append(
            [f"{name} minus {steps} unlearned step{'s' * (steps > 1)} ({times[steps]:.0f} µs)", *against]
        )
    print_table("What learning adds, in bit/s/Hz", ["", "40 dBm", "50 dBm", "60 dBm"], rows)


def unseen_systems() -> None:
    cases: list[tuple[dict[str, Any], int]] = [
        ({"irs": (8, 8)}, 8),
        ({"irs": (48, 32)}, 8),
        ({"tx": (16, 12), "rx": (8, 6)}, 8),
        ({"tx": (4, 4), "rx": (4, 2), "streams": 2}, 8),
        ({"tx_chains": 6, "rx_chains": 6}, 8),
        ({"subcarriers": 16}, 8),
        ({"subcarriers": 64}, 8),
        ({}, 3),
        ({}, 20),
    ]
    models = {
        "subspace": irstorch.Subspace(),
        **{name: irstorch.pretrained(name) for name in ("residual", "unfolded")},
    }
    rows = []
    for settings, paths in cases:
        source = irstorch.SyntheticChannels(irstorch.SalehValenzuela(paths=paths), seed=SEED)
        rates = compare(models, source, System(power_dbm=50, **settings), 1000).rates
        label = ", ".join(f"{key}={value}" for key, value in (settings or {"paths": paths}).items())
        rows.append(
            [
                f"`{label}`",
                f"{rates['subspace'].mean():.3f}",
                *(gain(rates[n], rates["subspace"]) for n in list(models)[1:]),
            ]
        )
    print_table(
        "Systems never trained on, at 50 dBm",
        ["Change", "subspace", "residual's gain", "unfolded's gain"],
        rows,
    )


def angle_errors() -> None:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).parent.parent / "train.py"
        command = [
            sys.executable,
            str(script),
            "model=residual",
            "+experiment=csi_error",
            f"output_dir={folder}",
        ]
        subprocess.run(command, check=True, capture_output=True)
        trained = irstorch.load_model(Path(folder, "checkpoints", "best.ckpt"))
    models = {
        "converged": irstorch.Converged(),
        "expert": irstorch.Expert(),
        "residual, shipped": irstorch.pretrained("residual"),
        "residual with `hedge`, untrained": irstorch.ResidualRefiner(hedge=True),
        "residual with `hedge`, trained on the errors": trained,
    }
    rates = compare(models, irstorch.SyntheticChannels(seed=SEED, angle_error_deg=5), System(), SAMPLES).rates
    rows = [
        [name, f"{r.mean():.3f}", gain(r, rates["converged"]), share(r, rates["converged"])]
        for name, r in rates.items()
    ]
    print_table(
        "Angle errors of up to 5 degrees, at 40 dBm",
        ["Model", "bit/s/Hz", "Minus converged", "Percent of converged"],
        rows,
    )


if __name__ == "__main__":
    what_learning_adds(shares_of_converged())
    unseen_systems()
    angle_errors()
