"""The learned design for any problem against its unlearned baselines: ``python -m benchmarks.general``."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

import irstorch
from irstorch import System
from irstorch.benchmark.timing import print_table
from irstorch.channels.sources.base import ChannelSource
from irstorch.evaluation.comparison import compare
from irstorch.numerics.settings import copy_with
from irstorch.objectives import EnergyEfficiency, MaxMin, MinPower, ProportionalFair, SumRate
from irstorch.optim.general import quick_search
from irstorch.optim.problem import Problem, differentiable
from irstorch.surfaces import STAR, Active, BeyondDiagonal, Lossy, varactor

from .measure import SEED, share

SAMPLES = 64
Case = tuple[str, ChannelSource, System, Any]


class PlainAscent(irstorch.GeneralRefiner):
    """The same start and Adam's own steps, with no network to pay for."""

    def design(self, bound: Any) -> Any:
        with differentiable(Problem(bound, self.objective)) as problem:
            return problem.design(quick_search(problem, self.steps))


def cases() -> Iterator[Case]:
    def generated(model: Any = None, **options: Any) -> ChannelSource:
        return irstorch.SyntheticChannels(model or irstorch.SalehValenzuela(), seed=SEED, **options)

    site = irstorch.StoredChannels(irstorch.load_channels(irstorch.munich_site_path()), block_direct=True)
    lossy = System(power_dbm=50, surface=Lossy())
    digital = System((4, 1), (4, 1), (8, 8), snr_db=-15, surface=Lossy())
    single: dict[str, Any] = {"rx": (1, 1), "rx_chains": 1, "streams": 1}
    served, fading = replace(lossy, power_dbm=65, **single), generated(irstorch.Rician(1), users=4)
    yield "Munich, blocked, lossy", site, lossy, SumRate()
    yield "The same, 8 varactor states", site, replace(lossy, surface=varactor(8)), SumRate()
    yield "The paper's model, lossy", generated(), replace(lossy, power_dbm=60), SumRate()
    yield "Rayleigh 4 x 4, lossy", generated(irstorch.Rician(0)), digital, SumRate()
    yield "Four users of the paper's model, lossy", generated(users=4), served, SumRate()
    yield "The same, proportional fairness", generated(users=4), served, ProportionalFair()
    crowded = replace(digital, snr_db=-10, **single)
    yield "Four Rician users on four antennas, lossy", fading, crowded, SumRate()
    blocks, active = BeyondDiagonal(4), Active(crowded.power_dbm + 20, crowded.noise_dbm - 20)  # type: ignore[arg-type]
    two_sided = generated(irstorch.Rician(1), users=4, sides=[0, 0, 1, 1])
    yield "The same users, blocks of 4", fading, replace(crowded, surface=blocks), SumRate()
    yield "The same users, active", fading, replace(crowded, surface=active), SumRate()
    for name, star in {
        "STAR": STAR(),
        "coupled": STAR(coupled=True),
        "switching": STAR(switching=True),
    }.items():
        yield f"Two of them behind, {name}", two_sided, replace(crowded, surface=star), SumRate()
    yield "Four Rician users, ideal, max-min", fading, replace(crowded, surface=None), MaxMin()
    yield "The same, blocks of 4, least power", fading, replace(crowded, surface=blocks), MinPower(2)
    yield "Munich, blocked, blocks of 4", site, replace(lossy, surface=blocks), SumRate()
    yield "Munich, blocked, active", site, replace(lossy, power_dbm=30, surface=Active(10, -91)), SumRate()
    yield (
        "Munich, blocked, ideal, efficiency",
        site,
        replace(lossy, surface=None),
        EnergyEfficiency(0.4, 2, 0.005),
    )


def run(model: nn.Module, case: Case) -> tuple[np.ndarray, float]:
    """Each channel's objective on a scale that starts at zero, and the seconds a channel."""
    _, source, system, objective = case
    result = compare({"": model}, source, system, SAMPLES, objective=objective)
    values = result.objectives[""]
    if isinstance(objective, ProportionalFair):  # as the geometric mean of the rates
        values = np.exp(values / (source.users or 1))
    if isinstance(objective, MinPower):  # as the inverse of the power, which is zero in an outage
        values = np.nan_to_num(10 ** (-values / 10))
    return values, result.seconds[""]


def row(case: Case, learned: nn.Module) -> list[str]:
    objective, steps = case[3], irstorch.GeneralRefiner().steps
    best, slow = run(irstorch.Converged(objective=objective), case)
    values, seconds = min(
        (run(copy_with(learned, objective=objective), case) for _ in "ab"), key=lambda x: x[1]
    )
    untrained, short = run(PlainAscent(steps, objective=objective), case)
    each = max(run(PlainAscent(3 * steps, objective=objective), case)[1] - short, short / 10) / (2 * steps)
    plain = run(PlainAscent(steps + max(1, round((seconds - short) / each)), objective=objective), case)[0]
    shares = (share(x, best, 1) for x in (untrained, plain, values))
    return [case[0], *shares, f"{1e3 * seconds:.1f}", f"1/{slow / seconds:.0f}"]


if __name__ == "__main__":
    began, model = time.perf_counter(), irstorch.pretrained("general")
    header = ["Problem", "Untrained", "Plain ascent, equal time", "`general`", "ms", "Of `Converged`'s time"]
    print_table("Percent of Converged", header, (row(case, model) for case in cases()))
    print(f"\n{torch.get_num_threads()} threads, {time.perf_counter() - began:.0f} s")
