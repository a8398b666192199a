"""Tables in text files, as people, instruments and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_TABLE_BYTES = 100_000_000  # over a million readings of a 16 x 16 board
MAX_LINE = 1 << 23  # the states of the largest surface, one after another
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma comes after the others, since it may be the decimal mark beside any of them.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LAST_HEADER_LINE = 50
_OVERFLOW = 9e37  # SCPI instruments report an overflow as 9.9e37, and no reading as 9.91e37
_SPELLED_OUT = str.maketrans(
    {"\u00b5": "u", "\u03bc": "u", "\u00b0": " deg ", "\u00ba": " deg ", "|": " abs "}
)
# What a spreadsheet shows for a failed formula, in any language: #DIV/0!, #WERT!, #NAME?, #N/A, #NV.
_ERROR_VALUE = re.compile(r"#([^\sa-z]+[!?]|[^\W\da-z]/[^\W\da-z]|NV|NA)")
_BARE_UNIT = re.compile(r"db\w*|[munpf]?(w|watts?|v)|[kmgt]?hz|deg|rad")
# Words between the rows of a table that has no header. A letter past F tells them from hex digits.
_CAPTION = re.compile(r"(?=.*[g-wyzG-WYZ])[A-Za-z][A-Za-z _-]*( \d+)?:?[\s,;]*")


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


@dataclass
class Table:
    """The cells of a text file.

    Attributes:
        headings: Each column's heading as it was written, by its title. A title is in lower case, with its
            words joined by underscores: ``Phase (deg)`` is ``phase_deg``.
        lines: The line of each row in the file, counted from 1.
        guessed: The titles come from what the first row looks like.
    """

    headings: dict[str, str]
    lines: list[int]
    rows: list[list[str]]
    guessed: bool = False

    @property
    def titles(self) -> list[str]:
        return list(self.headings)

    def column(self, title: str) -> list[str]:
        index = self.titles.index(title)
        return [row[index] if index < len(row) else "" for row in self.rows]

    def joined(self, titles: Sequence[str]) -> list[str]:
        """Each row's cells in these columns, with spaces between them."""
        place = {title: index for index, title in enumerate(self.headings)}
        indices = [place[title] for title in titles]
        return [" ".join(row[index] for index in indices if index < len(row)) for row in self.rows]

    def numbers(self, title: str, cells: Sequence[str] | None = None) -> np.ndarray:
        """A column, or ``cells`` in its place, with a point or a comma as the decimal mark."""
        values = np.empty(len(self.rows))
        for index, cell in enumerate(self.column(title) if cells is None else cells):
            values[index] = value = number_in(cell)
            if not abs(value) < _OVERFLOW:
                what = "is not a number" if math.isnan(value) else "is an instrument's mark of an overflow"
                raise ValueError(f"line {self.lines[index]} has {shown(cell)} under {title}, which {what}")
        return values

    def require(self, good: np.ndarray, fault: str) -> None:
        """Raise for the first row that is not ``good``."""
        if not good.all():
            raise ValueError(f"line {self.lines[good.argmin()]} has {fault}")

    def where(self, wanted: Mapping[str, object]) -> "Table":
        """The rows that have these values in these columns."""
        kept = np.ones(len(self.rows), bool)
        for heading, value in wanted.items():
            if (title := title_of(str(heading))) not in self.headings:
                raise ValueError(f"where names the column {heading}, and the table has {listed(self.titles)}")
            cells, number = self.column(title), number_in(str(value))
            kept &= [cell == str(value) or number_in(cell) == number for cell in cells]
            if not kept.any():
                raise ValueError(f"no row has {heading} = {value}; that column holds {listed(cells)}")
        return replace(self, lines=list(compress(self.lines, kept)), rows=list(compress(self.rows, kept)))


def read_table(
    path: Path,
    is_header: Callable[[Sequence[str]], object],
    wanted: str,
    names: Mapping[str, str],
    titles_for: Callable[[Sequence[str]], list[str]] = lambda cells: [],
) -> Table:
    """The rows below the line whose titles ``is_header`` accepts, under any usual separator.

    Args:
        wanted: The columns that the header must have, in words.
        names: Titles for the columns with these headings, as ``{title: heading}``.
        titles_for: For a table without a header, the titles of a line that is a row, and otherwise none.
    """
    require_table_size(path)
    lines = decode(path, "cp1252").replace("\x1a", "").split("\n")  # only headings have letters past ASCII
    for number in (number for number, line in enumerate(lines, 1) if len(line) > MAX_LINE):
        raise ValueError(f"line {number} is past the limit of {MAX_LINE:,} characters")
    headers = []
    for start, line in enumerate(lines[:_LAST_HEADER_LINE]):
        for separator in _SEPARATORS:
            cells = _cells(line, separator)
            headings = (
                _with_units_attached(cells, lines[start + 1 : start + 9]) if separator == " " else cells
            )
            if (titles := _titles(headings, names)) and is_header(titles):
                headers.append(_Header(start, separator, titles, headings))
            elif (
                not names
                and (titles := titles_for(cells))
                and not any(_heads_rows(lines, x) for x in headers)
            ):
                return _table(lines, _guessed_header(lines, start, separator, titles))
    if not headers:
        named = f", and names asks for {listed(names.values())}" if names else ". Name others with names="
        raise ValueError(f"no line names the columns; the table needs {wanted}{named}")
    # A caption above the table may have the same words.
    return _table(lines, next((header for header in headers if _heads_rows(lines, header)), headers[0]))


def require_table_size(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise ValueError(
            f"it has {size / 1e6:,.0f} MB, and the limit is {MAX_TABLE_BYTES / 1e6:.0f} MB; split it"
        )


def checked_names(names: object, is_known: Callable[[str], object], example: str) -> dict[str, str]:
    """A reader's option ``names``, whose keys are titles that it knows."""
    if not isinstance(names, Mapping | None):
        raise ValueError(f"names must map irstorch's titles to the file's, as {example}; got {names!r}")
    for key in (key for key in names or {} if not is_known(title_of(str(key)))):
        raise ValueError(f"names has {key!r}, which is not one of irstorch's titles; it goes as {example}")
    return {title_of(str(key)): str(heading) for key, heading in (names or {}).items()}


def title_of(heading: str) -> str:
    return "_".join(re.findall(r"[a-z0-9]+", heading.lower().translate(_SPELLED_OUT)))


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(_plain(cell)))


def number_in(cell: str) -> float:
    """The cell's value, or a NaN."""
    return float(_plain(cell).replace(",", ".")) if is_number(cell) else math.nan


def shown(cell: str) -> str:
    """A cell, short enough for a message."""
    return repr(cell) if len(cell) <= 40 else f"{cell[:30]!r}... of {len(cell):,} characters"


def listed(cells: Iterable[str]) -> str:
    """The first few different ones, for a message."""
    distinct = list(dict.fromkeys(cells))
    return ", ".join(cell[:60] for cell in distinct[:6]) + ", ..." * (len(distinct) > 6)


class _Header(NamedTuple):
    """The line below which a table begins. ``guessed`` titles come from what its first row looks like."""

    line: int
    separator: str
    titles: list[str]
    headings: list[str]
    guessed: bool = False


def _guessed_header(lines: list[str], first_row: int, separator: str, titles: list[str]) -> _Header:
    """Lines above with as many cells are headings in words that are not known, which may still give units."""
    above = [cells for line in lines[:first_row] if len(cells := _cells(line, separator)) == len(titles)]
    above = [cells for cells in above if not any(map(NUMBER.match, cells))]  # as in "Tx power, 10 mW"
    headings = [" ".join(column) for column in zip(*above, strict=True)] or titles
    return _Header(first_row - 1, separator, titles, headings, guessed=True)


def _titles(headings: list[str], names: Mapping[str, str]) -> list[str]:
    """None if a column that the user named is missing."""
    titles, renamed = list(map(title_of, headings)), {title_of(old): new for new, old in names.items()}
    if not set(renamed) <= set(titles):
        return []
    return [renamed.get(title) or f"other_{title}" * (title in names) or title for title in titles]


def _with_units_attached(cells: list[str], below: list[str]) -> list[str]:
    """Between spaces a unit would be a column: one in brackets, or one for which no row has a cell."""
    headings: list[str] = []
    is_short = all(len(line.split()) < len(cells) for line in below)
    for cell in cells:
        if headings and (cell.startswith(("(", "[")) or (is_short and _BARE_UNIT.fullmatch(title_of(cell)))):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    return headings


def _plain(cell: str) -> str:
    return cell.replace("\u2212", "-").removeprefix("'")


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not (_ERROR_VALUE.fullmatch(cells[0]) or _is_cut_off(cells))


def _is_cut_off(cells: list[str]) -> bool:
    """Whether the first cell is the ``####`` of a column that was too narrow for its number."""
    return len(cells[0]) > 2 and not cells[0].strip("#") and any(map(is_number, cells[1:2]))


def _heads_rows(lines: list[str], header: _Header) -> bool:
    below = (_cells(line, header.separator) for line in islice(lines, header.line + 1, None))
    cells = next((cells for cells in below if cells and not _is_comment(cells)), [])
    return len(cells) <= len(header.titles) and any(
        is_number(cell) or re.fullmatch(r"0x\w+", cell) for cell in cells
    )


def _table(lines: list[str], header: _Header) -> Table:
    titles = [title or f"(column {index})" for index, title in enumerate(header.titles, 1)]
    if twice := [title for title, count in Counter(titles).items() if count > 1]:
        raise ValueError(f"the column {twice[0]} is there twice")
    table = Table(dict(zip(titles, header.headings, strict=True)), [], [], header.guessed)
    for number, line in enumerate(islice(lines, header.line + 1, None), header.line + 2):
        cells = _cells(line, header.separator)
        if not cells or _is_comment(cells):
            continue
        if _CAPTION.fullmatch(line) if header.guessed else line == lines[header.line]:
            continue
        if len(cells) > len(titles):
            advice = "; put numbers with decimal commas in quotes" * (header.separator == ",")
            raise ValueError(f"line {number} has {len(cells)} cells, and the header {len(titles)}{advice}")
        table.lines.append(number)
        table.rows.append(cells)
    if not table.rows:
        raise ValueError("the table has no rows")
    return table


def _cells(line: str, separator: str) -> list[str]:
    """Without the empty ones that trailing separators leave."""
    if '"' not in line:
        parts = line.split(None if separator == " " else separator)
    else:
        try:
            parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"the line {shown(line)} has a quoted cell that is too long") from error
    cells = [cell.strip() for cell in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells
