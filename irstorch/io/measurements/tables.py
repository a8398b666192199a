"""Finding the table in a text file, as people, instruments and spreadsheets save it.

A table is a ``DataFrame`` of text. Its index counts the file's lines from 1. Its columns are titles, which
are in lower case with their words joined by underscores: ``Phase (deg)`` is ``phase_deg``.
``attrs["headings"]`` has the heading of each title as it was written.
"""

from __future__ import annotations

import csv
import math
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

MAX_TABLE_BYTES = 100_000_000  # over a million readings of a 16 x 16 board
NUMBER = re.compile(r"'?[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
# A comma comes after the others, since it may be the decimal mark beside any of them.
_SEPARATORS = "\t;|, "
_LAST_HEADER_LINE = 50
_OVERFLOW = 9e37  # SCPI instruments report an overflow as 9.9e37, and no reading as 9.91e37
_PLAIN = str.maketrans("\u2212", "-", "\0\x1a")  # a true minus sign, and what old programs pad a file with
_SPELLED_OUT = str.maketrans(
    {"\u00b5": "u", "\u03bc": "u", "\u00b0": " deg ", "\u00ba": " deg ", "|": " abs "}
)
# A line that begins with #, unless that is a spreadsheet's failed formula, in any language (#DIV/0!, #WERT!,
# #N/A, #NV), or the #### of a column that was too narrow for its number.
_COMMENT = re.compile(
    r"""\s*"?#(?!([^\sa-z,;]+[!?]|[A-Z]/[A-Z]|NV|NA)("?[\s,;|]|"?$)|##+"?[\s,;|]+"?[-+\d])"""
)
# Between spaces, a unit would be a column of its own.
_BRACKETED_UNIT = re.compile(r" +(?=[(\[])")
_BARE_UNIT = re.compile(r" +(?=(db\w*|[mu\u00b5npf]?(w|watts?|v)|[kmgt]?hz|deg|rad)\b)", re.IGNORECASE)
# Words between the rows of a table that has no header. A letter past F tells them from hex digits.
_CAPTION = re.compile(r"(?=.*[g-wyzG-WYZ])[A-Za-z][A-Za-z _-]*( \d+)?:?[\s,;]*")


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, UTF-16 or Windows-1252."""
    from bs4 import UnicodeDammit

    if path.stat().st_size > MAX_TABLE_BYTES:
        raise ValueError(f"it is too large, as the limit is {MAX_TABLE_BYTES / 1e6:.0f} MB; split it")
    text = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "windows-1252"]).unicode_markup
    return str(text).translate(_PLAIN)


def read_table(
    path: Path,
    is_header: Callable[[list[str]], object],
    wanted: str,
    names: Mapping[str, str],
    titles_for: Callable[[list[str]], list[str]] = lambda cells: [],
) -> pd.DataFrame:
    """Return the rows below the line whose titles ``is_header`` accepts, under any usual separator.

    Args:
        wanted: The columns that the header must have, in words.
        names: Titles for the columns with these headings, as ``{title: heading}``.
        titles_for: For a table without a header, the titles of a line that is a row, and otherwise none.
    """
    csv.field_size_limit(MAX_TABLE_BYTES)  # one cell may hold the states of a whole surface
    lines, renamed = read_text(path).splitlines(), {title_of(old): new for new, old in names.items()}
    without_rows = None  # a caption above the table may have the same words as its header
    for start, separator in product(range(min(len(lines), _LAST_HEADER_LINE)), _SEPARATORS):
        cells = headings = _cells(lines[start], separator)
        first = next(_rows(lines, start + 1, separator), (0, []))[1]
        if separator == " ":
            line = _BRACKETED_UNIT.sub("\u00a0", lines[start])
            headings = _cells(_BARE_UNIT.sub("\u00a0", line) if len(first) < len(cells) else line, " ")
        own = list(map(title_of, headings))
        titles = [renamed.get(title, f"other_{title}" if title in names else title) for title in own]
        if set(renamed) <= set(own) and is_header(titles):
            table = partial(_table, lines, start + 1, separator, titles, headings, lines[start].__eq__)
            if len(first) <= len(titles) and any(
                NUMBER.fullmatch(x) or re.fullmatch(r"0x\w+", x) for x in first
            ):
                return table()
            without_rows = without_rows or table
        elif not names and (titles := titles_for(cells)):
            # Lines above with as many cells are headings in unknown words, which may still give units.
            above = [x for _, x in _rows(lines[:start], 0, separator) if len(x) == len(titles)]
            above = [x for x in above if not any(map(NUMBER.match, x))]
            headings = [" ".join(column) for column in zip(*above, strict=True)] or titles
            return _table(lines, start, separator, titles, headings, _CAPTION.fullmatch)
    if without_rows:
        return without_rows()
    advice = f", and names asks for {listed(names.values())}" if names else ". Name others with names="
    raise ValueError(f"no line names the columns; the table needs {wanted}{advice}")


def numbers(cells: pd.Series) -> np.ndarray:
    """Return a column's values, with a point or a comma as the decimal mark."""
    values = np.array([number_in(cell) for cell in cells])
    if not (good := abs(values) < _OVERFLOW).all():
        raise ValueError(
            f"line {cells.index[good.argmin()]} has {cells.iloc[good.argmin()][:40]!r} under {cells.name}, "
            "which is not a number, or is an instrument's mark of an overflow"
        )
    return values


def require_rows(table: pd.DataFrame, good: np.ndarray, fault: str) -> None:
    """Raise for the first row that is not ``good``."""
    if not good.all():
        raise ValueError(f"line {table.index[good.argmin()]} has {fault}")


def title_of(heading: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", heading.lower().translate(_SPELLED_OUT)))


def number_in(cell: str) -> float:
    """Return the cell's value, or a NaN."""
    return float(cell.lstrip("'").replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan


def listed(cells: Iterable[str]) -> str:
    """Return the first few different cells, for a message."""
    return textwrap.shorten(", ".join(dict.fromkeys(cells)), 200, placeholder=" ...")


def _cells(line: str, separator: str) -> list[str]:
    """Split a line, and leave out the empty cells of trailing separators."""
    cells = next(csv.reader([line.rstrip(f"{separator} ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _rows(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that is neither empty nor a comment."""
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if not _COMMENT.match(line) and any(cells := _cells(line, separator)):
            yield number, cells


def _table(
    lines: list[str],
    start: int,
    separator: str,
    titles: list[str],
    headings: list[str],
    is_no_row: Callable[[str], object],
) -> pd.DataFrame:
    import pandas as pd

    titles = [title or f"(column {index})" for index, title in enumerate(titles, 1)]
    if len(set(titles)) < len(titles):
        raise ValueError(f"the column {Counter(titles).most_common(1)[0][0]} is there twice")
    rows = {
        number: cells for number, cells in _rows(lines, start, separator) if not is_no_row(lines[number - 1])
    }
    if not rows:
        raise ValueError("the table has no rows")
    for number, cells in rows.items():
        if any(cells[len(titles) :]):
            raise ValueError(
                f"line {number} has {len(cells)} cells, and the header {len(titles)}; between commas, "
                "numbers with decimal commas need quotes"
            )
        cells[:] = (cells + [""] * len(titles))[: len(titles)]
    table = pd.DataFrame(rows.values(), list(rows), titles, object)
    table.attrs["headings"] = dict(zip(titles, headings, strict=True))
    return table
