"""The canvas, with its style sheets beside this file, and the one function that draws curves on it.

Each model keeps one colour and one marker, so that it is known in every figure.
"""

import io
import math
import textwrap
from collections.abc import Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ...io import replacing
from ...models import ENTRIES
from ...numerics import checks
from ..tables import half_widths, label_of_model, marked, remarks
from .inset import magnify

STYLES = ("default", "ieee")


class Canvas(Figure):
    """A figure that shows in a notebook without pyplot, and embeds TrueType fonts however it is saved."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled("ieee" if self.get_figwidth() <= 3.5 else None):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def styled(style: str | None) -> Any:
    """Return a context in which figures have this style."""
    settings: dict[Any, Any] = {}
    for name in ("default", checks.choice("a figure's style", style or "default", STYLES)):
        sheet = Path(__file__).with_name(f"{name}.mplstyle")
        settings |= matplotlib.rc_params_from_file(sheet, use_default_template=False)
    settings["font.family"] = [x for x in settings["font.family"] if x in font_manager.get_font_names()]
    return matplotlib.rc_context(settings)


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem`` as PNG and as PDF."""
    for kind, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        with replacing(f"{stem}.{kind}") as stream:
            figure.savefig(stream, format=kind, metadata=metadata)


def pixels(figure: Figure) -> np.ndarray:
    """Return ``[3, height, width]``, for TensorBoard."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].transpose(2, 0, 1)


_SPARE_COLORS = ("#882255", "#6699CC", "#999933", "#661100", "#44AA99", "#555555")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)), (0, (2, 1)))
_LIMIT_LINE: dict[str, Any] = {"linestyle": "--", "linewidth": 0.8, "markersize": 3, "zorder": 1}
_PAPER_LIMIT_LINE: dict[str, Any] = {"color": "0.55", "linewidth": 1.8, "zorder": 1}  # models take the dashes
_BAND_ALPHA = 0.25
_MOST_MARKERS = 16  # a curve with more points gets few markers, and a band in place of bars
_TITLE_LETTERS, _LEGEND_LETTERS = 14, 16  # that fit in an inch
_LEGEND_ROW_INCHES, _LEGEND_SHARE = 0.16, 0.18  # the share is of a figure's height, at most
Styles = dict[str, dict[str, Any]]


class Chart(NamedTuple):
    """One pair of axes.

    Attributes:
        table: A row for each point, with the column ``model``. Any interval of ``x`` or ``y`` is drawn.
        x, y: The columns to draw. Any column ``limit`` is drawn dashed, as the fully digital limit of ``y``,
            and any column ``band`` is shaded on both sides of ``y``, as the spread over seeds.
        settings: For ``Axes.set``.
    """

    table: pd.DataFrame
    x: str
    y: str
    settings: dict[str, Any]


def styles_of(table: pd.DataFrame, style: str | None = None) -> Styles:
    """Return the line properties of each model in a table of results."""
    table = table.assign(
        label=table["model"].map(label_of_model) + remarks(table), quoted=marked(table, "quoted")
    )
    infeasible = set(table["model"][marked(table, "feasible", False)])
    spare, styles = zip(cycle(_SPARE_COLORS), cycle("1234|_.")), {}
    for row, dashes in zip(table.drop_duplicates("model").itertuples(), cycle(_DASHES)):
        color, marker = ENTRIES[row.model][2:4] if row.model in ENTRIES else next(spare)
        label = row.label.replace("$", r"\$") + (" (infeasible)" if row.model in infeasible else "")
        styles[row.model] = {
            "label": f" {label}" if label.startswith("_") else label,  # which would otherwise be hidden
            "color": "0.4" if row.quoted else color,
            "marker": marker,
            "linestyle": ":" if row.quoted else dashes if style == "ieee" else "-",
        }
    return styles


def line_figure(panels: Sequence[Chart], styles: Styles, title: str, style: str | None) -> Figure:
    """Draw the panels in up to three columns, with one legend below them."""
    columns = 1 if style == "ieee" else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    with styled(style):
        figure = Canvas()
        width, height = figure.get_size_inches() * (columns, rows)
        width = width if style == "ieee" else max(width, 6.4)
        for index, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, index)
            _draw(axes, panel, styles, style)
            if style == "ieee":
                magnify(
                    axes,
                    panel.table,
                    panel.x,
                    panel.y,
                    partial(_draw, panel=panel._replace(settings={}), styles=styles, style=style),
                )
        handles: list[Artist] = [Line2D([], [], **line) for line in styles.values()]
        if any("limit" in panel.table for panel in panels):
            line = _PAPER_LIMIT_LINE if style == "ieee" else {"color": "0.3", "linestyle": "--"}
            handles.append(Line2D([], [], **line | {"label": "Fully digital"}))
        if any("band" in panel.table and panel.table["band"].notna().any() for panel in panels):
            handles.append(Patch(color="0.3", alpha=_BAND_ALPHA, linewidth=0, label="± 1 std over seeds"))
        longest = max(len(str(handle.get_label())) for handle in handles)
        across = max(1, int(width * _LEGEND_LETTERS / (longest + 8)))
        figure.legend(handles=handles, loc="outside lower center", ncols=across)
        legend = _LEGEND_ROW_INCHES * math.ceil(len(handles) / across)
        figure.set_size_inches(width, max(height + legend, legend / _LEGEND_SHARE))
        if title and style != "ieee":  # a paper has its caption
            figure.suptitle(textwrap.fill(title, int(_TITLE_LETTERS * width)))
        figure.draw_without_rendering()  # the ticks take their style now
    return figure


def _draw(axes: Axes, panel: Chart, styles: Styles, style: str | None) -> None:
    limits: list[np.ndarray] = []
    for index, (name, rows) in enumerate(panel.table.groupby("model", sort=False)):
        line, x, y = styles[str(name)], rows[panel.x], rows[panel.y]
        half, every = half_widths(rows, panel.y), len(rows) // 6
        if len(rows) > _MOST_MARKERS:
            axes.plot(x, y, markevery=(index * every // len(styles), every), **line)
            axes.fill_between(x, y - half, y + half, color=line["color"], alpha=0.15, linewidth=0)
        else:
            axes.plot(x, y, **line)
            for side, halves in (("yerr", half), ("xerr", half_widths(rows, panel.x))):
                if halves.notna().any():
                    axes.errorbar(x, y, fmt="none", ecolor=line["color"], elinewidth=0.7, **{side: halves})
        if "band" in rows and rows["band"].notna().any():
            band = rows["band"]
            axes.fill_between(x, y - band, y + band, color=line["color"], alpha=_BAND_ALPHA, linewidth=0)
        # Models that share an IRS share one fully digital curve.
        if "limit" in rows and not any(np.array_equal(rows["limit"].round(5), other) for other in limits):
            limits.append(rows["limit"].round(5))
            axes.plot(x, rows["limit"], **_PAPER_LIMIT_LINE if style == "ieee" else line | _LIMIT_LINE)
    axes.set(**panel.settings)
    if pd.api.types.is_integer_dtype(panel.table[panel.x]) and "xticks" not in panel.settings:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axes.minorticks_off()
