"""Results for TensorBoard, which opens on the tags that sort first."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from shutil import rmtree

import numpy as np
from matplotlib.figure import Figure

from .canvas import pixels
from .tables import Rows

OVERVIEW = "0_overview"


def write_events(
    folder: Path, figure: Figure, table: str, rows: Rows = (), rates: Mapping[str, np.ndarray] | None = None
) -> None:
    """The figure and the table, and one run for each model so that the same tag shares a chart.

    A sweep is a picture, and each of its points a scalar of its own. As one series, TensorBoard would smooth
    it into a false curve.
    """
    from torch.utils.tensorboard import SummaryWriter

    rmtree(folder, ignore_errors=True)  # a continued run writes all its points
    for position, name in enumerate(dict.fromkeys(row["model"] for row in rows) or ["channel"]):
        with SummaryWriter(str(folder / re.sub(r"[^\w-]", "_", str(name)))) as writer:
            for row in (row for row in rows if row["model"] == name):
                point = f"_at_{row['value']}" + (f"_{row['by_value']}" if "by" in row else "")
                for key in (
                    "rate",
                    "objective",
                    "unserved",
                    *("digital_rate", "gain", "min_rate", "jain") * bool(rates),
                ):
                    if not math.isnan(row.get(key, math.nan)):
                        writer.add_scalar(
                            f"test/{key}" if rates else f"{row['sweep']}/{key}{point}", row[key], 0
                        )
            if rates:
                writer.add_histogram("test/rate_distribution", rates[name])
            if position == 0:
                writer.add_image(f"{OVERVIEW}/rates", pixels(figure))
                writer.add_text("table", "    " + table.replace("\n", "\n    "))
