"""Draw a run's validation rates from its TensorBoard files: ``python -m tools.plot_training RUN FIGURE``."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator  # type: ignore[import-untyped]

from irstorch.evaluation.figures import lines as canvas
from irstorch.evaluation.figures.lines import styles_of

if __name__ == "__main__":
    runs = {
        run.name: EventAccumulator(str(run)).Reload()
        for run in sorted(Path(sys.argv[1], "tensorboard").iterdir())
    }
    curves = {
        name: run.Scalars("0_overview/rate")
        for name, run in runs.items()
        if "0_overview/rate" in run.Tags()["scalars"]
    }
    figure = canvas.Canvas(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, style in styles_of(pd.DataFrame({"model": list(curves)})).items():
        own: dict[str, Any] = (
            {"label": "Learned", "color": "#CC3311", "marker": "o"} if name == "learned" else {"marker": ""}
        )
        axes.plot(*zip(*((point.step, point.value) for point in curves[name]), strict=True), **style | own)
    axes.set(xlabel="Training step", ylabel="Validation rate (bit/s/Hz)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(sys.argv[2], dpi=140)
