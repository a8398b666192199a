"""Figures that are fit to print. The style sheets beside this file hold their sizes and fonts."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ...io.disk import replacing
from ...numerics import checks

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
