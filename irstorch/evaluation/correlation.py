"""The correlation of two paths' TX steering vectors, on which the paper's asymptotic analysis rests."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from ..channels.sources import ChannelSource
from ..io.disk import write_text
from ..physics.arrays import response_factors
from ..physics.channel import Channel
from ..physics.groups import single_users
from ..physics.system import System
from . import canvas, plots, tables
from .events import write_events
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
            raise ValueError(
                "the correlation of steering vectors needs path angles, which a DenseChannel lacks"
            )
        factors = []
        for paths in (channel.tr, channel.ti):
            strongest = paths.gain.abs().argmax(1, keepdim=True)
            angles = paths.aod_az.gather(1, strongest)[:, 0], paths.aod_zen.gather(1, strongest)[:, 0]
            factors.append(response_factors(system.tx, *angles, system.spacing))
        horizontal, vertical = ((a.conj() * b).mean(1).abs() for a, b in zip(*factors, strict=True))
        parts.append(horizontal * vertical)
    return torch.cat(parts).double().numpy()


def run_correlation(plan: Plan, folder: Path, style: str | None = None) -> None:
    """Measure the correlation at each point of a sweep, and write its table and figure."""
    rows: list[dict[str, Any]] = []
    for setting, value in zip(plan.settings, plan.axis.values, strict=True):
        values = steering_correlation(setting.source, setting.system, setting.samples or 1, setting.split)
        mean, half = mean_and_ci95(values)
        tail = float(np.quantile(values, 0.95))
        rows.append({"value": value, "correlation": mean, "ci95": half, "percentile_95": tail})
    write_text(folder / "results.csv", tables.comma_separated(rows, ()))
    cells = (
        [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row.values()] for row in rows
    )
    print(table := tables.align([list(rows[0]), *cells]))
    figure = _figure(rows, plan.axis, f"{plan.settings[0].samples:,} channels", canvas.is_ieee(style))
    canvas.save(figure, folder / "correlation")
    write_events(folder / "tensorboard" / "results", figure, table)


def _figure(rows: list[dict], axis: plots.Axis, title: str, ieee: bool) -> Figure:
    figure = canvas.Canvas(figsize=(canvas.COLUMN_INCHES, 2.5) if ieee else (5.5, 4), layout="constrained")
    axes = figure.subplots()
    positions = plots.lay_out(axes, axis)
    means, halves, tails = ([row[key] for row in rows] for key in ("correlation", "ci95", "percentile_95"))
    axes.errorbar(
        positions, means, halves, color="k", marker="o", capsize=2, label="Mean, with its 95% interval"
    )
    axes.plot(positions, tails, color="#0072B2", marker="^", linestyle=":", label="95th percentile")
    axes.set(ylabel=r"Correlation, $|\mathbf{a}_\mathrm{TR}^H \mathbf{a}_\mathrm{TI}|$", ylim=(0, 1))
    axes.set_title("" if ieee else title, fontsize=9)
    axes.legend()
    return canvas.finish(figure, ieee)
