"""How alike two paths look to the transmitter, on which the paper's asymptotics rest."""

import numpy as np
import torch
from matplotlib.figure import Figure

from ..channels.sources import ChannelSource
from ..physics.arrays import response_factors
from ..physics.channel import Channel
from ..physics.system import System
from . import plots

_BATCH = 4096


def steering_correlation(
    source: ChannelSource, system: System, samples: int, split: str = "test"
) -> np.ndarray:
    """``|a_t^H a_t|`` for the unit-norm responses of each channel's strongest direct and TX-IRS paths."""
    parts = []
    for index in torch.arange(samples).split(_BATCH):
        channel = source.draw(split, index)[0]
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


def correlation_figure(rows: list[dict], axis: plots.Axis, title: str) -> Figure:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    positions = plots.lay_out(axes, axis)
    means, halves, tails = ([row[key] for row in rows] for key in ("correlation", "ci95", "percentile_95"))
    axes.errorbar(
        positions, means, halves, color="k", marker="o", capsize=2, label="Mean, with its 95% interval"
    )
    axes.plot(positions, tails, color="#0072B2", marker="^", linestyle=":", label="95th percentile")
    axes.set(ylabel=r"Correlation, $|\mathbf{a}_\mathrm{TR}^H \mathbf{a}_\mathrm{TI}|$", ylim=(0, 1))
    axes.set_title(title, fontsize=9)
    axes.legend()
    return figure
