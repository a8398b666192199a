"""Finding the patterns and the readings in a table of text."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..numerics.limits import require_memory
from ..numerics.notices import warn
from . import pattern_text
from .power_units import column_dbm
from .text_tables import Table, checked_names, is_number, listed, read_table

FORMAT_VERSION = 1
# The words that a column's title may have, the clearest first.
PATTERN_WORDS = (
    *("pattern", "patterns", "config", "configuration", "states", "state"),
    *("hex", "bits", "codeword", "mask", "masks"),
)
POWER_WORDS: tuple[str, ...] = (
    "power",
    "dbm",
    "rssi",
    "rss",
    "rsrp",
    "reading",
    "level",
    "pwr",
    "powers",
    "readings",
    "dbw",
)
POWER_WORDS += ("rxpower", "prx")
_OTHER_WORDS = {"tx", "transmit", "noise", "id", "no", "nr", "number", "index"}
_OTHER_WORDS |= {"txpower", "ptx", "source", "input", "generator", "incident"}
# A column with one of the first words sets the channel. One with one of the second only counts the readings.
_SETTING = re.compile(
    r"angle|az|azimuth|el|elevation|theta|phi|deg|pos|position|dist|distance|freq\w*|[kmg]?hz|tx"
)
_COUNTER = re.compile(r"n|i|k|id|no|nr|index|idx|time\w*|date|t|rep\w*|run|trial|iter\w*|step|sample|units?")
_REPEATS = 5  # rows for each value, from which on a column is a setting rather than a measurement
_WANTED = "a column named pattern, or one numbered column for each element, and for a log one named power"
_EXAMPLE = "{'pattern': 'cfg', 'power_dbm': 'S21'}"


class Log(NamedTuple):
    """``[N, elements]`` state numbers, any ``[N]`` readings (dBm, or complex), and each row's place."""

    numbers: np.ndarray
    power_dbm: np.ndarray | None
    lines: Sequence[int] | None = None


def read_log(file: Path, elements: int, states: int, names: object, where: Mapping[str, object]) -> Log:
    """The log of a board with so many elements and states."""
    named = log_names(names)
    columns = _Columns(elements, states, named)
    table = read_table(file, columns.pattern_titles, _WANTED, named, columns.titles_for).where(where)
    if "format_version" in table.headings and (version := table.column("format_version")[0]) != str(
        FORMAT_VERSION
    ):
        raise ValueError(
            f"it has format {version}, and this release reads {FORMAT_VERSION}; upgrade irstorch"
        )
    patterns, powers = columns.pattern_titles(table.titles), titles_with(table.titles, POWER_WORDS, named)
    if len(patterns) not in (1, elements):
        raise ValueError(
            f"{len(patterns)} columns may hold the pattern of {elements} elements: {listed(patterns)}; "
            f"name it, as names={_EXAMPLE}"
        )
    if len(powers) > 1:
        raise ValueError(
            f"both {powers[0]} and {powers[1]} may be the reading; name one, as names={_EXAMPLE}"
        )
    numbers = columns.numbers(table, _in_element_order(patterns))
    parts = [*titles_with(table.titles, ("real", "re")), *titles_with(table.titles, ("imag", "im"))]
    if len(parts) == 2 and not set(powers) & set(named):
        _warn_of_settings(file, table, {*patterns, *powers, *parts})
        return Log(numbers, table.numbers(parts[0]) + 1j * table.numbers(parts[1]), table.lines)
    if not powers:
        return Log(numbers, None, table.lines)
    used = {*patterns, *powers}
    _warn_of_settings(file, table, used)
    power_dbm = column_dbm(table, powers[0], powers[0] in named)
    unused = [table.headings[title] for title in table.titles if title not in used]
    guessed = table.titles[0] == "n" and table.guessed and table.headings["n"] != "n"
    if guessed or (unused and len(power_dbm) > 1 and not np.ptp(power_dbm)):
        warn(
            f"{file}: {table.headings[powers[0]]!r} is taken for the reading, and {listed(unused)} "
            f"for nothing; to say which is which, pass names={_EXAMPLE}"
        )
    return Log(numbers, power_dbm, table.lines)


def log_names(names: object) -> dict[str, str]:
    return checked_names(names, lambda title: title == "pattern" or title.split("_")[0] == "power", _EXAMPLE)


def titles_with(titles: Sequence[str], words: Sequence[str], named: Collection[str] = ()) -> list[str]:
    """The titles that have the first of ``words`` that any has. One that the user gave comes first."""
    parts = {title: set(title.split("_")) for title in titles if not set(title.split("_")) & _OTHER_WORDS}
    found = next(filter(None, ([title for title in parts if word in parts[title]] for word in words)), [])
    return [title for title in found if title in named] or found


class _Columns(NamedTuple):
    elements: int
    states: int
    named: Collection[str]

    def pattern_titles(self, titles: Sequence[str]) -> list[str]:
        """The columns that hold a pattern: one, one for each element, or none."""
        stems = [re.sub(r"\d+", "#", title) for title in titles]
        counts = Counter(stem for stem in stems if "#" in stem and "(" not in stem)
        numbered = [t for t, stem in zip(titles, stems, strict=True) if counts[stem] == self.elements > 1]
        if numbered and numbered[0].isdecimal() and not _counts_up(numbered):
            numbered = []  # a row of numbers, and no count of the elements
        if numbered and len(set(numbered)) == len(numbered) and "pattern" not in self.named:
            return numbered
        return [
            t
            for t in titles_with(titles, PATTERN_WORDS, self.named)
            if not set(t.split("_")) & set(POWER_WORDS)
        ]

    def titles_for(self, cells: Sequence[str]) -> list[str]:
        """For a line without titles: perhaps an index, and the pattern and its reading in either order."""
        spare = len(cells) - self.elements
        if 0 < spare <= 2 and self.elements > 1 and all(map(_is_reading, cells)):
            states = [f"state_{n}" for n in range(self.elements)]
            reading_first = not _is_whole(cells[spare - 1])
            return ["n"] * (spare - 1) + (["power", *states] if reading_first else [*states, "power"])
        if 2 <= len(cells) <= 3 and _is_reading(cells[-1]) and self._is_pattern(cells[-2]):
            return ["n", "pattern", "power"][-len(cells) :]
        if 2 <= len(cells) <= 3 and all(map(_is_reading, cells[:-1])) and self._is_pattern(cells[-1]):
            only_counted = len(cells) == 2 and cells[0].isdecimal()
            return ["n", "pattern"] if only_counted else ["n", "power", "pattern"][-len(cells) :]
        return ["pattern"] if len(cells) == 1 and re.fullmatch(r"0x\w+", cells[0]) else []

    def numbers(self, table: Table, titles: Sequence[str]) -> np.ndarray:
        """``[N, elements]`` state numbers."""
        require_memory(12 * len(table.rows) * self.elements, f"{len(table.rows):,} patterns")
        cells = table.joined(titles)
        if (first := pattern_text.rounded_off(cells)) is not None:
            raise ValueError(
                f"from line {table.lines[first]} on, every pattern is zero past its 15th digit: a "
                "spreadsheet has turned them into numbers; import that column as text"
            )
        padded = pattern_text.are_padded(cells, self.elements, self.states)
        numbers = np.empty((len(cells), self.elements), np.min_scalar_type(self.states - 1))
        for row, cell in enumerate(cells):
            try:
                numbers[row] = pattern_text.decode(cell, self.elements, self.states, padded)
            except ValueError as error:
                sizes = "" if row else ". The surface is that of system.irs, system.irs_bits and board"
                raise ValueError(f"row {row + 1} (line {table.lines[row]}) {error}{sizes}") from None
        return numbers

    def _is_pattern(self, cell: str) -> bool:
        try:
            pattern_text.decode(cell, self.elements, self.states, padded=False)
        except ValueError:
            return False
        return True


def _counts_up(titles: Sequence[str]) -> bool:
    return any(set(titles) == set(map(str, range(first, first + len(titles)))) for first in (0, 1))


def _is_reading(cell: str) -> bool:
    """A number, or what stands for a failed one. Its row must get an error, and not pass for a caption."""
    return is_number(cell) or bool(re.fullmatch(r"#\S+|nan|n/a|[+-]?inf", cell.lower()))


def _is_whole(cell: str) -> bool:
    """Whether a cell could be a state or an index, which a reading in dBm seldom is."""
    return cell.isdecimal() or cell in ("+1", "-1")


def _in_element_order(titles: Sequence[str]) -> list[str]:
    """Numbered columns in the order of their numbers. Of two, the first is the row, unless it is x or c."""

    def place(title: str) -> list[int]:
        numbers = [int(digits) for digits in re.findall(r"\d+", title)]
        return numbers[::-1] if re.search(r"(x|c|col|column)_?\d+_?(y|r|row)_?\d", title) else numbers

    ordered = sorted(titles, key=place)
    if ordered != list(titles) and re.fullmatch(r"(b|bit)_?\d+", titles[0]):
        warn(
            f"{ordered[0]} is taken for the top left element; if that is the highest bit, number them "
            "otherwise"
        )
    return ordered


def _warn_of_settings(file: Path, table: Table, used: Collection[str]) -> None:
    """Readings at several angles, places or frequencies belong to as many channels."""
    for title in (title for title in table.titles if title not in used):
        words, cells = title.split("_"), table.column(title)
        values = len(set(cells) - {""})
        repeats = values * _REPEATS <= len(cells) and not any(map(_COUNTER.fullmatch, words))
        if values > 1 and (repeats or any(map(_SETTING.fullmatch, words))):
            warn(
                f"{file}: the column {title} takes {values:,} values ({listed(cells)}), and a fit would pool "
                "them into one channel. If it is a setting, choose one with "
                f"where={{{title!r}: {cells[0][:20]!r}}} ('data.where={{{title}:{cells[0][:20]}}}')"
            )
