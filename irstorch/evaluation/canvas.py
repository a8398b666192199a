"""Figures that are fit to print: their size, their fonts and their files."""

import io
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..io.disk import replacing
from ..numerics.notices import warn

COLUMN_INCHES, IEEE_POINTS = 3.5, 8
_FONTS = {False: "DejaVu Sans", True: "STIXGeneral"}  # both come with matplotlib


class Canvas(Figure):
    """A figure that shows in a notebook without pyplot, and embeds TrueType fonts however it is saved."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def is_ieee(style: str | None) -> bool:
    if style not in (None, "default", "ieee"):
        raise ValueError(f"a figure's style must be default or ieee, got {style!r}")
    return style == "ieee"


def font_family(ieee: bool) -> str:
    return _FONTS[ieee]


def finish(figure: Figure, ieee: bool) -> Figure:
    """Set the fonts of a complete figure."""
    for axes in figure.axes if ieee else ():
        axes.tick_params(which="both", labelsize=IEEE_POINTS, labelfontfamily=_FONTS[True], direction="in")
    for text in figure.findobj(Text):
        if ieee:
            text.set(fontsize=IEEE_POINTS, fontfamily=_FONTS[True], math_fontfamily="stix")
        if not text.get_text().isascii():
            _find_fonts(text, _FONTS[ieee])
    return figure


def check_label(label: str) -> None:
    """Refuse before a sweep the mathematics that would fail in its figure."""
    if "$" not in label:
        return
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, label.encode("ascii", "ignore").decode())
    try:
        pixels(figure)
    except ValueError as error:
        raise ValueError(f"cannot draw the label {label}: {error}") from error


def save(figure: Figure, stem: Path) -> None:
    """Write ``stem`` as PNG and as PDF, with the embedded fonts that publishers ask for."""
    dpi = 300 if figure.get_figwidth() <= COLUMN_INCHES else 160
    for kind in ("png", "pdf"):
        with rc_context({"pdf.fonttype": 42}), replacing(f"{stem}.{kind}") as stream:
            figure.savefig(
                stream, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None
            )


def pixels(figure: Figure) -> np.ndarray:
    """``[3, height, width]``, for TensorBoard."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].transpose(2, 0, 1)


def _find_fonts(text: Text, first: str) -> None:
    """Fall back on installed fonts for the characters that ``first`` lacks, or warn."""
    words, families = text.get_text(), [first]
    missing = {ord(c) for c in words if not c.isspace()} - _characters(font_manager.findfont(first))
    # Matplotlib falls back only in text without mathematics.
    for font in font_manager.fontManager.ttflist if not re.search(r"(?<!\\)\$", words) else ():
        usable = missing and font.style == "normal" and "Last Resort" not in font.name
        if usable and font.name not in families and missing & (found := _characters(font.fname)):
            families, missing = [*families, font.name], missing - found
    text.set_fontfamily(families)
    if missing:
        warn(
            f"the font {first} cannot draw {''.join(map(chr, sorted(missing)))} in the label {words}; "
            "install a font that can, such as Noto Sans CJK, clear matplotlib's font cache, and leave out "
            "any $...$"
        )


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
