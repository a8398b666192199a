"""The tables of docs/robust.md: ``python -m benchmarks.robust``.

With ``--tune`` it finds the factors of the fixed widening instead, which ``sample_average.py`` holds.
"""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import yaml
from torch import nn

import irstorch as it
from irstorch.benchmark.timing import microseconds, print_table
from irstorch.cli.job import CONF
from irstorch.evaluation import compare
from irstorch.models import told_of
from irstorch.stages import IRS_FACTORS, MODE_FACTORS, align_irs, uncertainty_of, widened_design
from irstorch.training.variants import variants_of

from .measure import gain

PAPER, SAMPLES = it.System(), 1000
SUBARRAYS: dict[str, Any] = {"tx_analog": "sub_connected", "rx_analog": "sub_connected"}
# The name, the largest angle error, the gain error and the changes to the system.
SETTINGS: list[tuple[str, float, float, dict[str, Any]]] = [
    ("10 degrees", 10, 0, {}),
    ("10 degrees, 60 dBm", 10, 0, {"power_dbm": 60}),
    ("5 degrees", 5, 0, {}),
    ("6 degrees, 28 x 28 IRS", 6, 0, {"irs": (28, 28)}),
    ("15 degrees, and gains 50% off", 15, 0.5, {}),
    ("2 degrees, 60 dBm", 2, 0, {"power_dbm": 60}),
    ("No errors", 0, 0, {}),
    ("No errors, 60 dBm", 0, 0, {"power_dbm": 60}),
    ("10 degrees, 16 subcarriers, 50 dBm", 10, 0, {"subcarriers": 16, "power_dbm": 50}),
    ("10 degrees, sub-connected", 10, 0, SUBARRAYS),
    ("10 degrees, sub-connected, 60 dBm", 10, 0, SUBARRAYS | {"power_dbm": 60}),
    ("10 degrees, Munich, 30 dBm", 10, 0, {"power_dbm": 30}),
    ("10 degrees, Munich without its direct link", 10, 0, {}),
]


def gains_over_converged() -> None:
    torch.manual_seed(0)
    models = {
        "converged": it.Converged(),
        "`expert`": it.Expert(),
        "Untrained": it.RobustRefiner(),
        "Fixed widening": it.SampleAverage(steps=0),
        "One step": it.SampleAverage(steps=1, scenarios=4),
        "`robust`": it.pretrained("robust"),
        "`sample_average`": it.SampleAverage(),
    }
    rows, munich = [], it.load_channels(it.munich_path())
    for name, angle_error_deg, gain_error, changes in SETTINGS:
        errors: dict[str, Any] = {"angle_error_deg": angle_error_deg, "gain_error": gain_error}
        source: Any = it.SyntheticChannels(**errors)
        samples = SAMPLES // 4 if {"subcarriers", "tx_analog"} & set(changes) else SAMPLES
        split = "test"
        if "Munich" in name:
            source, samples, split = (
                it.StoredChannels(munich, block_direct="direct" in name, **errors),
                400,
                "all",
            )
        rates = compare(models, source, replace(PAPER, **changes), samples, split=split).rates
        reference = rates.pop("converged")
        percent = 100 / reference.mean()
        gains = (gain(percent * own, percent * reference, 1) for own in rates.values())
        rows.append([name, f"{reference.mean():.2f}", *gains])
        print(rows[-1], file=sys.stderr)
    print_table("Percent above Converged on the estimate", ["Setting", "bit/s/Hz", *list(models)[1:]], rows)

    estimate = it.SyntheticChannels(angle_error_deg=10).draw("test", torch.arange(SAMPLES))[1]
    told = {name: told_of(x, angle_error_deg=10) for name, x in models.items()}
    tasks = {
        name: (partial(x, estimate, PAPER), SAMPLES)
        for name, x in (told | {"`unfolded`": it.pretrained("unfolded")}).items()
    }
    with torch.no_grad():
        times = microseconds(tasks, torch.device("cpu"), 3)
    print_table("µs a channel", list(times), [[f"{x:,.0f}" for x in times.values()]])


def tuned_factors(steps: int = 1400, batch: int = 64) -> list[nn.Parameter]:
    """Tune on the training channels, under the variants and for as many steps as ``robust`` is trained."""
    recipe = yaml.safe_load((CONF / "recipe" / "robust.yaml").read_text())
    variants, (low, high) = variants_of(PAPER, recipe["variants"]), recipe["train_power_dbm"]
    factors = [nn.Parameter(torch.full((size,), 0.02)) for size in (IRS_FACTORS, MODE_FACTORS, MODE_FACTORS)]
    optimizer = torch.optim.Adam(factors, 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    source = it.SyntheticChannels(angle_error_deg=recipe["data"]["angle_error_deg"])
    torch.manual_seed(0)
    for step in range(steps):
        system, errors = variants[step % len(variants)]
        system = replace(system, power_dbm=low + (high - low) * torch.rand(batch))
        bounds: Any = (errors or source.errors).of_paths()
        channel = source.draw("train", step * batch + torch.arange(batch))[0]
        estimate: Any = it.bind(it.perturb(channel, **bounds), system)
        known = uncertainty_of(estimate, align_irs(estimate), **bounds)
        design = widened_design(
            known, factors[0].expand(batch, -1), *(x.expand(batch, 4, -1) for x in factors[1:])
        )
        optimizer.zero_grad()
        it.SpectralEfficiencyLoss()(design, channel, system).backward()
        nn.utils.clip_grad_norm_(factors, 0.3)
        optimizer.step()
        schedule.step()
    return factors


if __name__ == "__main__":
    if "--tune" in sys.argv:
        for own in tuned_factors():
            print(tuple(round(x, 2) for x in own.tolist()))
    else:
        gains_over_converged()
