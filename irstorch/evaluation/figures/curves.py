"""Which curves the figures of results show, and the same results for TensorBoard."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from shutil import rmtree
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...numerics import checks
from ..statistics import mean_and_ci95
from ..tables import capitalised, label_of_model, main_quantity, marked, tick_label, title_of_column
from .lines import Chart, line_figure, pixels, styles_of

RATE_LABEL = "Spectral efficiency (bit/s/Hz)"
_LOG_RANGE = 1e-8  # of a logarithmic axis, at most. An error rate falls without bound.
FIGURE_KINDS = ("mean", "cdf", "time")
_LABELS = {
    "gain": "Paired gain over the expert (bit/s/Hz)",
    "net_rate": "Net of the pilots' share (bit/s/Hz)",
    "nmse_db": "NMSE of the cascaded channel (dB)",
    "unserved": "Share of channels not served",
    "min_rate": "Rate of the weakest user (bit/s/Hz)",
    "jain": "Jain's index",
}


class Axis(NamedTuple):
    """The horizontal axis of a sweep; ``scale`` is linear, log or category."""

    label: str = ""
    scale: str = "linear"
    values: Sequence[float | str] = ("",)

    def placed(self, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the rows in the order of their new column ``place``, and the settings of the axis."""
        evenly = self.scale == "category" or any(isinstance(x, str) or math.isinf(x) for x in self.values)
        places = list(range(len(self.values)) if evenly else self.values)
        settings: dict[str, Any] = {"xlabel": self.label, "xscale": "linear" if evenly else self.scale}
        if evenly or self.scale == "log":
            settings |= {"xticks": places, "xticklabels": list(map(tick_label, self.values))}
        table = table.assign(place=table["value"].map(dict(zip(self.values, places, strict=True))))
        return table.sort_values("place", kind="stable"), settings


def results_figure(
    table: pd.DataFrame,
    points: Mapping[str, Any],
    axis: Axis,
    title: str,
    style: str | None,
    kind: str,
    x: str | None,
    y: str | None,
) -> Figure:
    """Return the figure that ``SweepResult.figure`` describes, for the comparisons ``points`` by heading."""
    first, is_sweep = next(iter(points.values())), bool(axis.label)
    checks.choice("a figure's kind", kind, FIGURE_KINDS)
    along_sweep = is_sweep and kind == "mean" and not (x or y)
    table = table if along_sweep else table[~marked(table, "quoted")]
    styles = styles_of(table, style)
    if along_sweep or x or y:
        panels = _mean_panels(
            table,
            axis,
            first,
            style,
            x or ("value" if is_sweep else "model"),
            y or (x and "rate"),
        )
        title = f"{title}; bars are 95% intervals".removeprefix("; ")
    elif kind == "time":
        panels = [_time_panel(point, heading) for heading, point in points.items()]
    else:
        panels = [
            distribution_panel(point.by_row(point.outcomes()), heading, first.objective_name)
            for heading, point in points.items()
        ]
    if "pilot_symbols" in table:  # among the designs from pilots, say which were given the CSI
        for row in table[table["csi"].isin(["perfect", "estimate"])].drop_duplicates("model").itertuples():
            styles[row.model]["label"] += f", {row.csi.replace('estimate', 'estimated')} CSI"
    return line_figure(panels, styles, title, style)


def distribution_panel(values: Mapping[str, np.ndarray], title: str = "", label: str = "") -> Chart:
    """Return the cumulative distribution of each model's rates, or of what ``label`` names."""
    shares = np.linspace(0, 1, 501)
    table = pd.concat(
        pd.DataFrame({"model": name, "x": np.quantile(own, shares, method="inverted_cdf"), "y": shares})
        for name, own in values.items()
    )
    labels = {"xlabel": label or RATE_LABEL, "ylabel": "Share of channels at or below"}
    return Chart(table, "x", "y", labels | {"title": title, "ylim": (0, 1)})


def require_columns(table: pd.DataFrame, *columns: str | None) -> None:
    for column in filter(None, columns):
        if column not in table:
            raise ValueError(f"the results have no column {column}; choose from {', '.join(table)}")


def _time_panel(point: Any, title: str) -> Chart:
    """Return each model's mean rate in each frame."""
    if not point.frame_rates:
        raise ValueError("a figure of the rate over time needs tracks: set data.frames")
    rows = [
        (name, frame, *mean_and_ci95(own))
        for name, rates in point.by_row(point.frame_rates).items()
        for frame, own in enumerate(rates.mean(0).T, 1)
    ]
    label = f"Frame (scored from {point.warmup_frames + 1} on)" if point.warmup_frames else "Frame"
    table = pd.DataFrame(rows, columns=["model", "frame", "rate", "ci95"])
    return Chart(
        table, "frame", "rate", {"title": title, "xlabel": label, "ylabel": RATE_LABEL, "ylim": (0, None)}
    )


def _mean_panels(
    table: pd.DataFrame, axis: Axis, point: Any, style: str | None, x: str, y: str | None
) -> list[Chart]:
    """Return a panel for each quantity, or in a grid one for each value of the second key."""
    require_columns(table, x, y)
    units, scales = point.metric_units, point.metric_scales

    def label(column: str) -> str:
        if column == "rate" and "jain" not in table:
            return RATE_LABEL
        if column == "gain" and "baseline" in table:
            return f"Paired gain over {label_of_model(point.baseline)} (bit/s/Hz)".replace("$", r"\$")
        unit = f" ({units[column]})".replace("$", r"\$") if units.get(column) else ""
        return _LABELS.get(column) or capitalised(title_of_column(table, column).replace("_", " ")) + unit

    settings = {"xlabel": label(x)} | ({"xscale": scales[x]} if x in scales else {})
    if x == "value":
        (table, settings), x = axis.placed(table), "place"
    quantities = (
        [y] if y else [*_quantities(table), *scales][: 1 if style == "ieee" or "by" in table else None]
    )
    has_limit = not (y or "net_rate" in table) and table["digital_rate"].notna().all()
    panels = []
    for (outer, rows), quantity in product(
        table.groupby("by_value", sort=False) if "by" in table else [("", table)], quantities
    ):
        title = f"{rows['by'].iloc[0]} = {outer}" if "by" in table else ""
        ahead = rows.groupby("model")["gain"].transform("max") >= 0
        if quantity == "gain" and not y and (rows["gain"] > 0).any() and not ahead.all():
            rows, title = (
                rows[ahead],
                f"Without the models that never reach {point.baseline or 'the expert'}",
            )  # they would flatten the rest
        if has_limit and quantity in ("rate", "gain"):
            limit = rows["digital_rate"] - rows["rate"] + rows[quantity]
            # One column has room for one such line: the highest.
            is_highest = rows["model"] == rows.groupby("model")["digital_rate"].mean().idxmax()
            rows = rows.assign(limit=limit.where(is_highest) if style == "ieee" else limit)
        is_spread = quantity == main_quantity(table) or (quantity, main_quantity(table)) == ("gain", "rate")
        if "seed_std" in rows and is_spread:
            rows = rows.assign(band=rows["seed_std"])
        own: dict[str, Any] = {"ylabel": label(quantity), "title": title}
        if scales.get(quantity) == "log" and (top := rows[quantity].max()) > 0:
            own |= {"yscale": "log", "ylim": (max(rows[quantity].min() / 2, top * _LOG_RANGE), 2 * top)}
        panels.append(Chart(rows, x, quantity, settings | own))
    return panels


def _quantities(table: pd.DataFrame) -> list[str]:
    """Return the columns that a sweep shows side by side."""
    if "score" in table:
        return ["score"]
    if "objective" in table:
        return ["objective", "unserved" if "unserved" in table else "rate"]
    if "nmse_db" in table:
        return ["rate", "net_rate", "nmse_db"]
    if "jain" in table:
        return ["rate", "min_rate", "jain"]
    if "net_rate" in table:
        return ["rate", "net_rate"]
    return ["rate", "gain"] if table["gain"].notna().all() else ["rate"]


OVERVIEW = "0_overview"


def write_events(
    folder: Path, figure: Figure, text: str, table: pd.DataFrame, rates: Mapping[str, np.ndarray]
) -> None:
    """The figure and the table, and one run for each model so that the same tag shares a chart.

    A sweep is a picture, and each of its points a scalar of its own. As one series, TensorBoard would smooth
    it into a false curve.
    """
    from torch.utils.tensorboard import SummaryWriter

    rmtree(folder, ignore_errors=True)  # a continued run writes all its points
    columns = [
        "rate",
        "objective",
        "unserved",
        *(["digital_rate", "gain", "min_rate", "jain"] if rates else []),
    ]
    for position, (name, rows) in enumerate(table.groupby("model", sort=False)):
        with SummaryWriter(str(folder / re.sub(r"[^\w-]", "_", str(name)))) as writer:
            for _, row in rows.iterrows():
                point = "_".join(map(str, row.filter(["value", "by_value"])))
                for key, value in row.filter(columns).dropna().items():
                    writer.add_scalar(
                        f"test/{key}" if rates else f"{row['sweep']}/{key}_at_{point}", value, 0
                    )
            if name in rates:
                writer.add_histogram("test/rate_distribution", rates[name])
            if position == 0:
                writer.add_image(f"{OVERVIEW}/rates", pixels(figure))
                writer.add_text("table", "    " + text.replace("\n", "\n    "))
