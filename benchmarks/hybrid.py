"""The tables of docs/hybrid.md: ``python -m benchmarks.hybrid [loops] [subarrays] [bound]``."""

import sys
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

import irstorch
from irstorch import stages
from irstorch.benchmark import numpy_reference
from irstorch.benchmark.timing import print_table

from . import published_loops
from .measure import SEED, share

SUB_CONNECTED = irstorch.System(tx_analog="sub_connected", rx_analog="sub_connected")


def channels(count: int, **model: Any) -> irstorch.Channel:
    source = irstorch.SyntheticChannels(irstorch.SalehValenzuela(**model), seed=SEED)
    return source.draw("test", torch.arange(count))[0]


def rate_of(name: str, channel: irstorch.Channel, system: irstorch.System) -> torch.Tensor:
    """Return what ``published_loops.rate_of`` does, by irstorch's method."""
    if name in published_loops.BEAMS:
        return irstorch.TwoStage(beams=name).rate(channel, system)
    return irstorch.digital_rate(irstorch.TwoStage(name, "subspace")(channel, system).irs, channel, system)


def loops(*names: str) -> None:
    settings: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "40 dBm": ({}, {}),
        "60 dBm": ({"power_dbm": 60}, {}),
        "Clusters": ({"power_dbm": 60}, {"paths": 5, "rays": 10}),
        "OFDM": ({"power_dbm": 66, "subcarriers": 4}, {}),
    }
    rows = []
    for name in names or (*published_loops.BEAMS, *published_loops.SURFACES):
        count, batch = (64, 512) if name in published_loops.BEAMS else (8, 128)
        shares, speedups = [], []
        for hardware, model in settings.values():
            system = replace(SUB_CONNECTED if name == "sic" else irstorch.System(), **hardware)
            if name == "elementwise" and system.subcarriers > 1:  # the loop tries 256 phases for each element
                system = replace(system, irs=(6, 6), rx=(2, 2), power_dbm=80)
            channel = channels(batch, **model)
            ours = rate_of(name, channel, system)[:count].numpy()
            own_seconds = (
                min(timeit.repeat(partial(rate_of, name, channel, system), number=1, repeat=2)) / batch
            )
            each, began = numpy_reference.split(channel.take(slice(count))), time.perf_counter()
            theirs = np.array([published_loops.rate_of(name, links, system) for links in each])
            speedups.append((time.perf_counter() - began) / count / own_seconds)
            shares.append(f"{100 * (ours.mean() / theirs.mean() - 1):+.2f}")
        rows.append([f"`{name}`", *shares, " / ".join(f"{x:.0f}" for x in speedups)])
    print_table("Percent above the loop's mean rate", ["Step", *settings, "Times as fast"], rows)


def multistart_adam(
    channel: irstorch.Channel, system: irstorch.System, starts: int, steps: int
) -> torch.Tensor:
    """Return the best rate that Adam finds from random beams. Half of the starts have the paper's IRS."""
    random, bound = torch.Generator().manual_seed(0), irstorch.bind(channel, system).repeated(starts)
    shapes = (system.irs_elements,), *((end.antennas, end.chains) for end in system.ends)
    phases = stages.Phases(*(2 * torch.pi * torch.rand(bound.samples, *x, generator=random) for x in shapes))
    half = bound.samples // 2
    phases.irs[:half] = stages.align_irs(bound).angle()[:half] + 0.15 * phases.irs[:half]
    optimizer = torch.optim.Adam([x.requires_grad_() for x in phases], 0.2, (0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rates = irstorch.spectral_efficiency(stages.design_from_phases(bound, phases), bound, bound.system)
        optimizer.zero_grad()
        (-rates.sum()).backward()
        optimizer.step()
        schedule.step()
    return rates.detach().view(starts, -1).amax(0)


def subarrays() -> None:
    settings: dict[str, dict[str, Any]] = {
        "40 dBm": {},
        "60 dBm": {"power_dbm": 60},
        "75 dBm": {"power_dbm": 75},
        "60 dBm, 8 chains": {"power_dbm": 60, "tx_chains": 8, "rx_chains": 8},
        "66 dBm, 4 subcarriers": {"power_dbm": 66, "subcarriers": 4},
    }
    models: dict[str, Any] = {
        "`subspace`": irstorch.Subspace(),
        "`unfolded`, untrained": irstorch.UnfoldedRefiner(),
        "`unfolded`": irstorch.pretrained("unfolded"),
        "`converged`": irstorch.Converged(),
    }
    channel, rows = channels(48), []
    for title, hardware in settings.items():
        system = replace(SUB_CONNECTED, **hardware)
        best = multistart_adam(channel, system, 16, 400).numpy()
        rates = [model.rate(channel, system).detach().numpy() for model in models.values()]
        rows.append(
            [
                title,
                f"{best.mean():.2f}",
                *(share(x, best, 1) for x in rates),
                f"{100 * min(rates[-1] / best):.1f}",
            ]
        )
    print_table(
        "Percent of a multistart Adam", ["Setting", "Adam (bit/s/Hz)", *models, "`converged` at worst"], rows
    )


def bound() -> None:
    one = irstorch.System(streams=1)
    single, channel = replace(one, rx=(1, 1), rx_chains=1, power_dbm=50), channels(200)
    small = irstorch.System((4, 1), (1, 1), (8, 4), 4, 1, 1, snr_db=-20)
    rayleigh = irstorch.Rician(k_factor=0).sample(200, small, torch.Generator().manual_seed(SEED))
    settings = {
        "The paper's, 40 dBm": (channel, one),
        "The paper's, 60 dBm": (channel, replace(one, power_dbm=60)),
        "One RX antenna, 50 dBm": (channel, single),
        "Rayleigh fading, 4 by 1 antennas, 32 elements": (rayleigh, small),
    }
    models: dict[str, Any] = {
        "`subspace`": irstorch.Subspace(),
        "`unfolded`": irstorch.pretrained("unfolded"),
        "`converged`": irstorch.Converged(),
    }
    rows = []
    for title, given in settings.items():
        limit = irstorch.rate_bound(*given).numpy()
        rates = [model.rate(*given).detach().numpy() for model in models.values()]
        rows.append(
            [
                title,
                f"{limit.mean():.2f}",
                *(share(x, limit, 1) for x in rates),
                f"{100 * min(rates[-1] / limit):.1f}",
            ]
        )
    print_table(
        "Percent of the bound", ["One stream", "Bound (bit/s/Hz)", *models, "`converged` at worst"], rows
    )


if __name__ == "__main__":
    studies: dict[str, Callable[[], None]] = {x.__name__: x for x in (loops, subarrays, bound)}
    for study in sys.argv[1:] or studies:
        studies[study]()
