"""Figures of rates. Each model keeps one colour and one marker, so that it is known in grey too."""

import math
import textwrap
import zlib
from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..models.registry import ENTRIES
from .canvas import COLUMN_INCHES, Canvas, finish, font_family, is_ieee
from .statistics import mean_and_ci95
from .tables import Rows, kind_of_rate, objective_title

RATE_LABEL = "Spectral efficiency (bit/s/Hz)"
_SPARE = (("#882255", "3"), ("#6699CC", "4"), ("#999933", "|"), ("#661100", "_"), ("#555555", "."))
_TITLE_LETTERS = 14  # that fit in an inch
_LEGEND_SHARE = 0.18  # of a figure's height, at most
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)), (0, (2, 1)))
Styles = dict[str, dict[str, Any]]


class Axis(NamedTuple):
    """The horizontal axis of a sweep; ``scale`` is linear, log or category."""

    label: str
    scale: str
    values: Sequence[float | str]


class _Panel(NamedTuple):
    mean: str
    half: str | None
    label: str


_NET_PANEL = _Panel("net_rate", None, "Net of the pilots' share (bit/s/Hz)")


def styles(
    names: Sequence[str],
    ieee: bool = False,
    infeasible: Mapping[str, str] | None = None,
    reduced: Collection[str] = (),
) -> Styles:
    """Line properties by model name."""
    unused = [(e.color, e.marker) for name, e in ENTRIES.items() if name not in names]
    spare = unused[9:] + unused[:9] + list(_SPARE)
    chosen: Styles = {}
    for name, dashes in zip(names, cycle(_DASHES)):
        if name in ENTRIES:
            label, color, marker = ENTRIES[name][1:4]
        else:
            spare = spare or list(_SPARE)
            label = str(name).replace("$", r"\$")
            color, marker = spare.pop(zlib.crc32(label.encode()) % min(6, len(spare)))
        label += " (reduced)" * (name in reduced)
        if breach := (infeasible or {}).get(name):
            label += (
                " (infeasible)"
                if ieee
                else f" (infeasible: {breach.partition(' (sample')[0].partition(': missed')[0]})"
            )
        size = (8 if marker == "*" else 5.5) * (0.75 if ieee else 1)
        chosen[name] = {"label": label, "color": color, "marker": marker, "markersize": size}
        chosen[name] |= {"markerfacecolor": "none", "linewidth": 0.9 if ieee else 1.2}
        chosen[name] |= {"linestyle": dashes, "markeredgewidth": 0.7} if ieee else {}
    return chosen


def distribution_figure(
    points: Mapping[str, Mapping[str, np.ndarray]],
    title: str = "",
    style: str | None = None,
    infeasible: Mapping[str, str] | None = None,
    label: str = "",
    reduced: Collection[str] = (),
) -> Figure:
    """The CDF of each model's rates, or of what ``label`` names, in a panel for each titled point."""
    ieee, shares = is_ieee(style), np.linspace(0, 1, 501)
    lines = styles(list(next(iter(points.values()))), ieee, infeasible, reduced)
    figure, panels = _titled_panels(list(points), ieee)
    for axes, rates in zip(panels, points.values(), strict=True):
        for index, (name, line) in enumerate(lines.items()):
            # An outage lies past every value, so that a curve ends at the share that is served.
            quantiles = np.quantile(np.nan_to_num(rates[name], nan=np.inf), shares, method="inverted_cdf")
            axes.plot(quantiles, shares, markevery=(20 + 9 * index, 90), **line)
        axes.set(xlabel=label or RATE_LABEL, ylabel="Share of channels at or below", ylim=(0, 1))
        axes.set_xlim(left=None if label else 0)
    return _close(figure, [Line2D([], [], **line) for line in lines.values()], title, ieee)


def time_figure(points: Mapping[str, Any], title: str = "", style: str | None = None) -> Figure:
    """Each model's mean rate in each frame with its 95% interval, in a panel for each titled comparison."""
    ieee, first = is_ieee(style), next(iter(points.values()))
    if not first.frame_rates:
        raise ValueError("a figure of the rate over time needs tracks: set data.frames")
    names = dict.fromkeys(name for point in points.values() for name in point.rates)
    lines = styles(list(names), ieee, first.violations, first.reduced)
    figure, panels = _titled_panels(list(points), ieee)
    for axes, point in zip(panels, points.values(), strict=True):
        for name, rates in point.frame_rates.items():
            (mean, half), frames = (
                np.array([mean_and_ci95(x) for x in rates.T]).T,
                np.arange(rates.shape[1]) + 1,
            )
            axes.plot(frames, mean, markevery=max(1, len(frames) // 8), **lines[name])
            axes.fill_between(
                frames, mean - half, mean + half, color=lines[name]["color"], alpha=0.15, linewidth=0
            )
        if point.warmup_frames:
            axes.axvline(point.warmup_frames + 0.5, color="0.5", linestyle=":", linewidth=0.9)
        axes.set(
            xlabel="Frame" + " (scored past the dotted line)" * bool(point.warmup_frames), ylabel=RATE_LABEL
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylim(bottom=0)
    return _close(figure, [Line2D([], [], **line) for line in lines.values()], title, ieee)


def sweep_figure(rows: Rows, axis: Axis, title: str, style: str | None = None) -> Figure:
    """Rates along a sweep, with a row of panels for each value of a grid's second key."""
    ieee, quoted = is_ieee(style), [row for row in rows if row.get("quoted")]
    rows = [row for row in rows if not row.get("quoted")]
    breaches = {row["model"]: row["violation"] for row in rows if not row["feasible"]}
    lines = styles(
        list(dict.fromkeys(row["model"] for row in rows)),
        ieee,
        breaches,
        {row["model"] for row in rows if row.get("reduced")},
    )
    lines |= {
        name: {
            "label": f"{name} (quoted)",
            "color": "0.4",
            "marker": marker,
            "linestyle": ":",
            "linewidth": 0.9,
        }
        for name, marker in zip(dict.fromkeys(row["model"] for row in quoted), cycle("1234"))
    }
    slices = list(dict.fromkeys(row.get("by_value") for row in rows))
    panels = _panels(rows)[: 1 if ieee or len(slices) > 1 else None]
    across = 1 if ieee else min(3, len(slices))
    shape = (math.ceil(len(slices) / across), across) if len(slices) > 1 else (1, len(panels))
    figure, grid = _figure(ieee, *shape, 5.5 if shape[1] == 1 else 4.5, share=len(slices) > 1)
    places, digital = iter(grid.flat), not ieee and not {"net_rate", "score"} & set(rows[0])
    for value in slices:
        own = [row for row in (*rows, *quoted) if row.get("by_value") == value]
        for panel in panels:
            axes = next(places)
            _draw(axes, own, panel, lines, dict(zip(axis.values, lay_out(axes, axis), strict=True)), digital)
            if value is not None:
                axes.set_title(f"{own[0]['by']} = {value}", fontsize=9)
    for axes in list(places):
        axes.remove()
    handles = [Line2D([], [], **line) for line in lines.values()]
    if digital and not math.isnan(rows[0]["digital_rate"]):
        handles += [
            Line2D([], [], color="0.3", label="Hybrid"),
            Line2D([], [], color="0.3", linestyle="--", label="Fully digital"),
        ]
    known = {row["model"]: "estimated CSI" if row.get("csi") == "estimate" else "perfect CSI" for row in rows}
    for handle, name in zip(handles, lines, strict=False):
        if name in known and all(row.get("pilot_symbols") == 0 for row in rows if row["model"] == name):
            handle.set_label(f"{handle.get_label()}, {known[name]}")
    return _close(figure, handles, f"{title}; bars are 95% intervals".removeprefix("; "), ieee)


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
    elif all(float(value).is_integer() for value in numeric):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axes.set_xlabel(axis.label)
    axes.grid(alpha=0.3)
    return positions


def _titled_panels(headings: Sequence[str], ieee: bool) -> tuple[Figure, list[Axes]]:
    columns = 1 if ieee else min(3, len(headings))
    figure, grid = _figure(ieee, math.ceil(len(headings) / columns), columns, 6.4 if columns == 1 else 3.8)
    for axes, heading in zip(grid.flat, headings, strict=False):
        axes.set_title(heading, fontsize=9)
        axes.grid(alpha=0.3)
    for axes in grid.flat[len(headings) :]:
        axes.remove()
    return figure, list(grid.flat[: len(headings)])


def _panels(rows: Rows) -> list[_Panel]:
    if "score" in rows[0]:
        return [_Panel("score", "score_ci95", rows[0]["metric"][0].upper() + rows[0]["metric"][1:])]
    if "nmse_db" in rows[0] and "objective" not in rows[0]:
        return [
            _rate_panels(rows)[0],
            _NET_PANEL,
            _Panel("nmse_db", None, "NMSE of the cascaded channel (dB)"),
        ]
    if "objective" not in rows[0]:
        return _rate_panels(rows)
    beside = _Panel("unserved", None, "Share of channels not served") if "unserved" in rows[0] else None
    return [_Panel("objective", "objective_ci95", objective_title(rows)), beside or _rate_panels(rows)[0]]


def _rate_panels(rows: Rows) -> list[_Panel]:
    if "jain" in rows[0]:
        weakest = _Panel("min_rate", None, "Rate of the weakest user (bit/s/Hz)")
        return [
            _Panel("rate", "ci95", f"{kind_of_rate(rows).capitalize()} (bit/s/Hz)"),
            weakest,
            _Panel("jain", None, "Jain's index"),
        ]
    rate = _Panel("rate", "ci95", RATE_LABEL)
    if "net_rate" in rows[0]:
        return [rate, _NET_PANEL]
    # The paired gains tell apart curves that lie close together.
    gain = _Panel("gain", "gain_ci95", "Paired gain over the expert (bit/s/Hz)")
    return [rate] if math.isnan(rows[0]["gain"]) else [rate, gain]


def _draw(
    axes: Axes, rows: Rows, panel: _Panel, lines: Styles, positions: Mapping[Any, float], digital: bool
) -> None:
    names = list(lines)
    limits: list[np.ndarray] = []
    # Models that never reach the expert are plain to see on the left, and would flatten the rest.
    ahead = {row["model"] for row in rows if row.get("gain", 0) > 0}
    if panel.mean == "gain" and ahead and not (ahead | {"expert"}).issuperset(names):
        names = [name for name in names if name in ahead | {"expert"}]
        axes.set_title("Without the models that never reach the expert", fontsize=9)
    for name in names:
        # A model may lack a point, as a network does where it has no weights.
        own = sorted((row for row in rows if row["model"] == name), key=lambda row: positions[row["value"]])
        x, keys = [positions[row["value"]] for row in own], (panel.mean, panel.half, "rate", "digital_rate")
        column = {key: np.array([row.get(key, math.nan) for row in own]) for key in keys if key}
        (line,) = axes.plot(x, column[panel.mean], **lines[name])
        if panel.half:
            axes.errorbar(
                x,
                column[panel.mean],
                column[panel.half],
                fmt="none",
                ecolor=line.get_color(),
                elinewidth=0.7,
                capsize=1.5,
            )
        # Models that share an IRS share one fully digital curve.
        limit = column["digital_rate"]
        if (
            digital
            and panel.mean in ("rate", "gain")
            and not any(len(limit) == len(other) and np.allclose(limit, other) for other in limits)
        ):
            limits.append(limit)
            dashed: dict[str, Any] = lines[name] | {
                "linestyle": "--",
                "linewidth": 0.8,
                "markersize": 3,
                "zorder": 1,
                "label": None,
            }
            axes.plot(x, limit - column["rate"] + column[panel.mean], **dashed)
    axes.set_ylabel(panel.label)


def _figure(
    ieee: bool, rows: int, columns: int, width: float, share: bool = False
) -> tuple[Figure, np.ndarray]:
    if ieee:
        size = COLUMN_INCHES, (2.3 if rows == 1 else 1.9) * rows
    else:
        size = width * columns, (4.1 if rows == 1 else 3.4 * rows + 0.3)
    figure = Canvas(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=share)


def _close(figure: Figure, handles: list[Line2D], title: str, ieee: bool) -> Figure:
    labels = [str(handle.get_label()) for handle in handles]
    # A leading underscore would hide a label.
    shown = [f" {label}" if label.startswith("_") else label for label in labels]
    font = {"size": 8, "family": font_family(ieee)}
    spacing = {
        "columnspacing": 1,
        "handlelength": 2.4,
        "handletextpad": 0.5,
        "labelspacing": 0.3,
        "borderpad": 0.1,
    }
    renderer = FigureCanvasAgg(figure).get_renderer()
    for rows in range(1, len(labels) + 1):  # the fewest that fit across the figure
        columns = math.ceil(len(labels) / rows)
        legend = figure.legend(
            handles, shown, loc="outside lower center", ncols=columns, frameon=False, prop=font, **spacing
        )
        width, height = (pixels / figure.dpi for pixels in legend.get_window_extent(renderer).size)
        if width < figure.get_figwidth() - 0.05 or columns == 1:
            break
        legend.remove()
    figure.set_figheight(max(figure.get_figheight() + height, height / _LEGEND_SHARE))
    if title and not ieee:  # a paper has its caption
        figure.suptitle(textwrap.fill(title, int(_TITLE_LETTERS * figure.get_figwidth())), fontsize=9)
    return finish(figure, ieee)
