"""Results for TensorBoard, which opens on the tags that sort first."""

import re
from collections.abc import Mapping
from pathlib import Path
from shutil import rmtree

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .canvas import pixels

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
