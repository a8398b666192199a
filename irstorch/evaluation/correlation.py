"""The correlation of two paths' TX steering vectors, on which the paper's asymptotic analysis rests."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from ..channels import ChannelSource
from ..io import write_text
from ..physics import Channel, System, response_factors, single_users
from .figures.curves import write_events
from .figures.lines import Chart, line_figure, save_figure, styles_of
from .plans import Plan
from .statistics import mean_and_ci95

_BATCH = 4096


def steering_correlation(
    source: ChannelSource, system: System, samples: int, split: str = "test"
) -> np.ndarray:
    """``|a_t^H a_t|`` for the unit-norm responses of each channel's strongest direct and TX-IRS paths."""
    parts = []
    for index in torch.arange(samples).split(_BATCH):
        channel = single_users(source.snapshots().draw(split, index)[0])
        if not isinstance(channel, Channel):
            raise ValueError("the correlation of steering vectors needs path angles, which matrices lack")
        factors = []
        for paths in (channel.tr, channel.ti):
            strongest = paths.gain.abs().argmax(1, keepdim=True)
            angles = paths.aod_az.gather(1, strongest)[:, 0], paths.aod_zen.gather(1, strongest)[:, 0]
            factors.append(response_factors(system.tx, *angles, system.spacing))
        horizontal, vertical = ((a.conj() * b).mean(1).abs() for a, b in zip(*factors, strict=True))
        parts.append(horizontal * vertical)
    return torch.cat(parts).double().numpy()


def run_correlation(plan: Plan, folder: Path, style: str | None) -> None:
    """Measure the correlation at each point of a sweep, and write its table and figure."""
    rows = []
    for setting, value in zip(plan.settings, plan.axis.values, strict=True):
        values = steering_correlation(setting.source, setting.system, setting.samples or 1, setting.split)
        rows.append((value, *mean_and_ci95(values), np.quantile(values, 0.95)))
    table = pd.DataFrame(rows, columns=["value", "correlation", "ci95", "percentile_95"])
    write_text(folder / "results.csv", table.to_csv(index=False))
    print(table.to_string(index=False))
    means = table.assign(model="Mean, with its 95% interval", rate=table["correlation"])
    tails = table.assign(model="95th percentile", rate=table["percentile_95"], ci95=math.nan)
    curves, settings = plan.axis.placed(pd.concat([means, tails], ignore_index=True))
    settings |= {
        "ylabel": r"Correlation, $|\mathbf{a}_\mathrm{TR}^H \mathbf{a}_\mathrm{TI}|$",
        "ylim": (0, 1),
    }
    figure = line_figure(
        [Chart(curves, "place", "rate", settings)],
        styles_of(curves, style),
        f"{len(values):,} channels",
        style,
    )
    save_figure(figure, folder / "correlation")
    write_events(folder / "tensorboard" / "results", figure, table.to_string(), means[:1][["model"]], {})
