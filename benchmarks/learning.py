"""What the refiners reach, and how much of it is owed to learning: ``make study``."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

import irstorch
from irstorch import System
from irstorch.benchmark.timing import print_table

from .baselines import best_baseline
from .measure import SEED, gain

SAMPLES = 4000
FRESH = irstorch.SyntheticChannels(seed=SEED)
HARD = Path(__file__).parent / "hard"


@torch.inference_mode()
def rates_of_all(channel: Any, system: System) -> dict[str, np.ndarray]:
    rates = {"subspace": irstorch.Subspace().rate(channel, system)}
    for name, untrained in (
        ("residual", irstorch.ResidualRefiner()),
        ("unfolded", irstorch.UnfoldedRefiner()),
    ):
        learned: Any = irstorch.pretrained(name)
        rates[f"{name}, untrained"] = untrained.rate(channel, system)
        rates[f"unlearned, in the time of {name}"] = best_baseline(learned, channel, system)
        rates[name] = learned.rate(channel, system)
    for name, model in (("converged", irstorch.Converged()),):
        rates[name] = irstorch.spectral_efficiency(model(channel, system), channel, system)
    return {name: values.double().numpy() for name, values in rates.items()}


def table(title: str, columns: dict[str, dict[str, np.ndarray]], references: list[float]) -> None:
    pairs = list(zip(columns.values(), references, strict=True))
    rows = [[name, *(f"{100 * own[name].mean() / best:.1f}" for own, best in pairs)] for name in pairs[0][0]]
    rows.append(["100% in bit/s/Hz", *(f"{best:.3f}" for best in references)])
    baseline = "unlearned, in the time of unfolded"
    leads = (gain(100 * own["unfolded"] / best, 100 * own[baseline] / best, 2) for own, best in pairs)
    print_table(title, ["Model", *columns], [*rows, ["unfolded's lead at equal time", *leads]])


def hard_sets() -> None:
    sets, columns = json.loads((HARD / "best_known.json").read_text()), {}
    for name, facts in sets.items():
        system, stem = System(**facts["system"]), name.removesuffix("_low").removesuffix("_high")
        columns[name] = rates_of_all(irstorch.load_channels(HARD / f"{stem}.npz", system=system), system)
        best = max(float(rates.mean()) for rates in columns[name].values())
        if best > facts["best_known"] * (1 + 1e-5):
            print(f"{name} has a new best of {best:.4f}: put it in best_known.json")
            facts["best_known"] = best
    table("Percent of the best known rate", columns, [facts["best_known"] for facts in sets.values()])


def easy_sets() -> None:
    fresh = FRESH.draw("test", torch.arange(SAMPLES))[0]
    cases = {f"{power} dBm": (fresh, System(power_dbm=power)) for power in (40, 60)}
    cases["1 and 3 bits, 40 dBm"] = fresh, System(irs_bits=1, analog_bits=3)
    cases["Munich, 30 dBm"] = irstorch.load_channels(irstorch.munich_path()), System(power_dbm=30)
    columns = {name: rates_of_all(*case) for name, case in cases.items()}
    table("Percent of Converged", columns, [rates["converged"].mean() for rates in columns.values()])


if __name__ == "__main__":
    hard_sets()
    easy_sets()
