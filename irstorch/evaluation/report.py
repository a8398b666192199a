"""Results as text, CSV and TensorBoard events."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from ..io.disk import replacing
from . import plots

COLUMNS = (
    "model",
    "sweep",
    "value",
    "rate",
    "ci95",
    "digital_rate",
    "gain",
    "gain_ci95",
    "seconds_per_channel",
)
Rows = Sequence[Mapping[str, Any]]


def format_table(rows: Rows) -> str:
    def interval(mean: float, half: float, sign: str = "") -> str:
        digits = 3 if mean == 0 or abs(mean) >= 0.01 else 5
        text = "n/a" if math.isnan(mean) else f"{mean:{sign}.{digits}f}"
        return text if math.isnan(half) else f"{text} +/- {half:.{digits}f}"

    lines = [("model", "rate (bit/s/Hz)", "gain over expert", "fully digital", "us/channel")]
    lines += [
        (
            row["model"],
            interval(row["rate"], row["ci95"]),
            interval(row["gain"], row["gain_ci95"], "+"),
            interval(row["digital_rate"], math.nan),
            f"{row['seconds_per_channel'] * 1e6:,.0f}",
        )
        for row in rows
    ]
    return align(lines)


def align(lines: Sequence[Sequence[str]]) -> str:
    """A header and rows of cells as columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join(
        "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in ruled
    )


def write_csv(path: Path, rows: Rows, columns: Sequence[str] = COLUMNS) -> None:
    """A value that does not exist is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        cells = (row.get(column, "") for column in columns)
        writer.writerow("" if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def write_events(
    folder: Path,
    curves: Mapping[str, Mapping[str, Sequence[float]]],
    values: Sequence[float | str],
    figure: Figure,
    histograms: Mapping[str, np.ndarray] | None = None,
) -> None:
    """One TensorBoard run for each name in ``curves``, so that the same tag shares a chart.

    The step is the swept value where all of them are whole numbers, and otherwise the point's position.
    """
    whole = [int(value) for value in values if not isinstance(value, str) and float(value).is_integer()]
    steps = whole if len(whole) == len(values) else range(len(values))
    for position, (name, tags) in enumerate(curves.items()):
        with SummaryWriter(str(folder / name)) as writer:
            for tag, points in tags.items():
                for step, point in sorted(zip(steps, points, strict=True)):
                    if not math.isnan(point):
                        writer.add_scalar(tag, point, step)
            if histograms:
                writer.add_histogram("rate_distribution", histograms[name])
            if position == 0:
                writer.add_image("figure", plots.pixels(figure))
