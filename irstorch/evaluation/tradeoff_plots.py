"""One column of the results against another, such as the rate against a sensing gain."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .canvas import is_ieee
from .plots import RATE_LABEL, _close, _titled_panels, styles
from .tables import Rows, kind_of_rate, objective_title


def tradeoff_figure(
    rows: Rows, x: str, y: str, units: Mapping[str, str], title: str, style: str | None, value_label: str = ""
) -> Figure:
    """Each model's means with their 95% intervals, joined along a sweep. A grid has several panels."""
    rows = [row for row in rows if not row.get("quoted")]
    require_columns(rows, x, y)
    ieee, breaches = is_ieee(style), {row["model"]: row["violation"] for row in rows if not row["feasible"]}
    lines = styles(list(dict.fromkeys(row["model"] for row in rows)), ieee, breaches)
    headings = [f"{row['by']} = {row['by_value']}" if "by" in row else "" for row in rows]
    figure, panels = _titled_panels(list(dict.fromkeys(headings)), ieee)
    for axes, heading in zip(panels, dict.fromkeys(headings), strict=True):
        for name, line in lines.items():
            own = [
                row for row, its in zip(rows, headings, strict=True) if (row["model"], its) == (name, heading)
            ]
            across, up = ([row[column] for row in own] for column in (x, y))
            axes.plot(across, up, **line)
            bars = {"xerr": _halves(own, x), "yerr": _halves(own, y), "ecolor": line["color"]}
            axes.errorbar(across, up, fmt="none", elinewidth=0.7, capsize=1.5, **bars)
        axes.set(xlabel=_label(x, rows, units, value_label), ylabel=_label(y, rows, units, value_label))
    title = f"{title}; bars are 95% intervals".removeprefix("; ")
    return _close(figure, [Line2D([], [], **line) for line in lines.values()], title, ieee)


def require_columns(rows: Rows, *columns: str) -> None:
    if missing := [column for column in columns if column not in rows[0]]:
        raise ValueError(f"the results have no column {missing[0]}; choose from {', '.join(rows[0])}")


def _halves(rows: Rows, column: str) -> Any:
    halves = np.array([row.get("ci95" if column == "rate" else f"{column}_ci95", math.nan) for row in rows])
    return None if np.isnan(halves).all() else halves


def _label(column: str, rows: Rows, units: Mapping[str, str], value_label: str) -> str:
    if column == "rate":
        return f"{kind_of_rate(rows).capitalize()} (bit/s/Hz)" if "jain" in rows[0] else RATE_LABEL
    if column in ("objective", "value"):
        return objective_title(rows) if column == "objective" else value_label
    words, unit = column.replace("_", " "), units.get(column, "").replace("$", r"\$")
    return words[0].upper() + words[1:] + f" ({unit})" * bool(unit)
