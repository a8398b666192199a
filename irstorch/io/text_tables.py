"""Tables in text files, as people, instruments and spreadsheets save them."""

import codecs
import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma comes after the others, since it may be the decimal mark beside any of them.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LAST_HEADER_LINE = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def decode(path: Path, fallback: str | None = None) -> str:
    """A text file as editors save it: UTF-8 or UTF-16, with or without a mark, with any line ends.

    Args:
        fallback: The encoding of a file that is neither.
    """
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        if fallback is None or encoding != "utf-8":
            raise ValueError(f"{path} is not {encoding} text (see line {line}); save it as UTF-8") from error
        text = data.decode(fallback, "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


class Row(NamedTuple):
    """The cells of one line, by the words of their columns' titles. Lines count from 1."""

    line: int
    cells: dict[str, str]

    def number(self, column: str, unit: str = "") -> float:
        """With a point or a comma as its decimal mark, and perhaps with ``unit`` behind it."""
        text = self.cells[column].removesuffix(unit).strip()
        if not is_number(text):
            raise ValueError(
                f"line {self.line} has {self.cells[column]!r} under {column}, which is not a number"
            )
        return float(_plain(text).replace(",", "."))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def read_table(
    path: Path,
    is_header: Callable[[Sequence[str]], object],
    wanted: str,
    titles_for: Callable[[Sequence[str]], list[str]] = lambda cells: [],
) -> list[Row]:
    """The rows below the line whose titles ``is_header`` accepts, under any usual separator.

    A title comes in lower case with its words joined by underscores: ``Phase (deg)`` is ``phase_deg``.

    Args:
        wanted: The columns that the header must have, in words.
        titles_for: For a table without a header, the titles of a line that is a row, and otherwise none.
    """
    lines = decode(path, "cp1252").replace("\x1a", "").split("\n")  # only titles have letters past ASCII
    headers = []
    for start, line in enumerate(lines[:_LAST_HEADER_LINE]):
        for separator in _SEPARATORS:
            cells = _cells(line, separator)
            titles = ["_".join(re.findall(r"[a-z0-9]+", cell.lower())) for cell in cells]
            if is_header(titles):
                headers.append((start, titles, separator))
            elif (titles := titles_for(cells)) and not any(_heads_rows(lines, *header) for header in headers):
                return _rows(lines, start - 1, titles, separator, headed=False)
    if not headers:
        raise ValueError(f"no line names the columns; the table needs {wanted}")
    # A caption above the table may have the same words.
    return _rows(lines, *next((header for header in headers if _heads_rows(lines, *header)), headers[0]))


def _plain(cell: str) -> str:
    return cell.replace("\u2212", "-").removeprefix("'")


def _heads_rows(lines: list[str], header: int, titles: list[str], separator: str) -> bool:
    below = (_cells(line, separator) for line in lines[header + 1 :] if not line.startswith("#"))
    cells = next(filter(None, below), [])
    return len(cells) <= len(titles) and any(
        is_number(cell) or re.fullmatch(r"0x\w+", cell) for cell in cells
    )


def _rows(lines: list[str], header: int, titles: list[str], separator: str, headed: bool = True) -> list[Row]:
    if twice := [title for title in titles if title and titles.count(title) > 1]:
        raise ValueError(f"the column {twice[0]} is there twice")
    rows = []
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = _cells(line, separator)
        if len(cells) > len(titles):
            advice = "; put numbers with decimal commas in quotes" * (separator == ",")
            raise ValueError(f"line {number} has {len(cells)} cells, and the header {len(titles)}{advice}")
        if cells and not cells[0].startswith("#") and not (headed and line == lines[header]):
            rows.append(Row(number, dict(zip(titles, cells + [""] * len(titles), strict=False))))
    if not rows:
        raise ValueError("the table has no rows")
    return rows


def _cells(line: str, separator: str) -> list[str]:
    """Without the empty ones that trailing separators leave."""
    cells = [
        cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells
