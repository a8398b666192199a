"""Figures of rates. Each model keeps one colour and one marker, so that it is known in grey too."""

import math
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..io.disk import replacing

RATE_LABEL = "Spectral efficiency (bit/s/Hz)"
_STYLES = {
    "expert": ("Expert", "#000000", "o"),
    "random_irs": ("Random IRS", "#999999", "x"),
    "no_irs": ("No IRS", "#8c6d31", "+"),
    "mo": ("MO", "#009E73", "^"),
    "gmd": ("GMD", "#CC79A7", "v"),
    "subspace": ("Subspace", "#56B4E9", "s"),
    "residual": ("Residual", "#E69F00", "D"),
    "unfolded": ("Unfolded", "#D55E00", "*"),
    "converged": ("Converged", "#0072B2", "p"),
}
_SPARE = (
    ("#882255", "h"),
    ("#332288", "<"),
    ("#117733", ">"),
    ("#AA4499", "P"),
    ("#44AA99", "X"),
    ("#661100", "d"),
)


class Axis(NamedTuple):
    """The horizontal axis of a sweep; ``scale`` is linear, log or category."""

    label: str
    scale: str
    values: Sequence[float | str]


def styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line properties by model name."""
    spare, chosen = list(_SPARE), {}
    for name in names:
        if name in _STYLES:
            label, color, marker = _STYLES[name]
        else:
            spare = spare or list(_SPARE)
            label, (color, marker) = name, spare.pop(zlib.crc32(name.encode()) % len(spare))
        size = 8 if marker == "*" else 5.5
        chosen[name] = {"label": label, "color": color, "marker": marker, "markersize": size}
        chosen[name] |= {"markerfacecolor": "none", "linewidth": 1.2}
    return chosen


def distribution_figure(rates: Mapping[str, np.ndarray], title: str = "") -> Figure:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    shares = np.linspace(0, 1, 501)
    for index, (name, style) in enumerate(styles(list(rates)).items()):
        quantiles = np.quantile(rates[name], shares, method="inverted_cdf")
        axes.plot(quantiles, shares, markevery=(20 + 9 * index, 90), **style)
    axes.set(xlabel=RATE_LABEL, ylabel="Share of channels at or below", ylim=(0, 1))
    axes.set_xlim(left=0)
    axes.set_title(title, fontsize=9)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize=9)
    return figure


def sweep_figure(rows: Sequence[Mapping[str, Any]], axis: Axis, title: str) -> Figure:
    """Rates, and beside them the paired gains, which tell apart curves that lie close together."""
    paired = not all(math.isnan(row["gain"]) for row in rows)
    figure = Figure(figsize=(9.0 if paired else 5.5, 4.6), layout="constrained")
    panels = figure.subplots(1, 1 + paired, squeeze=False)[0]
    positions = [lay_out(panel, axis) for panel in panels][0]  # noqa: RUF015
    handles: list[Line2D] = []
    limits: list[np.ndarray] = []
    # Models that never reach the expert are plain to see on the left, and would flatten the rest.
    names = list(dict.fromkeys(row["model"] for row in rows))
    ahead = {row["model"] for row in rows if row["gain"] > 0}
    close = ahead | {"expert"} if ahead else set(names)
    for name, style in styles(names).items():
        column = {key: np.array([row[key] for row in rows if row["model"] == name]) for key in rows[0]}
        shown = panels if name in close else panels[:1]
        for panel, (mean, half) in zip(shown, (("rate", "ci95"), ("gain", "gain_ci95")), strict=False):
            panel.errorbar(positions, column[mean], column[half], elinewidth=0.7, capsize=1.5, **style)
        # Models that share an IRS share one fully digital curve.
        if not any(np.allclose(column["digital_rate"], limit) for limit in limits):
            limits.append(column["digital_rate"])
            dashed = style | {"linestyle": "--", "linewidth": 0.8, "markersize": 3, "zorder": 1}
            panels[0].plot(positions, limits[-1], **dashed)
            for panel in shown[1:]:
                panel.plot(positions, limits[-1] - column["rate"] + column["gain"], **dashed)
        handles.append(Line2D([], [], **style))
    for panel, label in zip(panels, (RATE_LABEL, "Paired gain over the expert (bit/s/Hz)"), strict=False):
        panel.set_ylabel(label)
    if not close.issuperset(names):
        panels[1].set_title("Without the models that never reach the expert", fontsize=9)
    handles.append(Line2D([], [], color="0.3", label="Hybrid"))
    handles.append(Line2D([], [], color="0.3", linestyle="--", label="Fully digital"))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=6 if paired else 3, frameon=False, fontsize=9
    )
    figure.suptitle(f"{title}; bars are 95% intervals", fontsize=9)
    return figure


def lay_out(axes: Axes, axis: Axis) -> list[float]:
    """Set up the horizontal axis, and return where its points lie."""
    numeric = [value for value in axis.values if not isinstance(value, str) and math.isfinite(value)]
    evenly = axis.scale == "category" or len(numeric) < len(axis.values)
    positions = [float(i) for i in range(len(axis.values))] if evenly else numeric
    if axis.scale == "log" and not evenly:
        axes.set_xscale("log")
        axes.minorticks_off()
    if evenly or axis.scale == "log":
        axes.set_xticks(
            positions, [v if isinstance(v, str) else f"{v:g}".replace("inf", "∞") for v in axis.values]
        )
    axes.set_xlabel(axis.label)
    axes.grid(alpha=0.3)
    return positions


def check_label(label: str) -> None:
    """Refuse before a sweep the mathematics that would fail in its figure."""
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, label)
    try:
        pixels(figure)
    except ValueError as error:
        raise ValueError(f"cannot draw the label {label}: {error}") from error


def save(figure: Figure, stem: Path) -> None:
    """Write ``stem`` as PNG and as PDF, with the embedded fonts that publishers ask for."""
    for kind in ("png", "pdf"):
        with rc_context({"pdf.fonttype": 42}), replacing(f"{stem}.{kind}") as stream:
            figure.savefig(
                stream, format=kind, dpi=160, metadata={"CreationDate": None} if kind == "pdf" else None
            )


def pixels(figure: Figure) -> np.ndarray:
    """``[3, height, width]``, for TensorBoard."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].transpose(2, 0, 1)
