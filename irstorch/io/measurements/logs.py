"""Finding the patterns, the readings and their unit in a log, which is a table or a file of arrays."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...numerics import checks, warn
from ..archive import Archive
from .pattern_text import decode, decode_column
from .tables import NUMBER, listed, number_in, numbers, read_table, require_rows, title_of

if TYPE_CHECKING:
    import pandas as pd

PATTERN_VERSION = 1
# The words that a title may have, the clearest first.
_PATTERN_WORDS = "pattern patterns config configuration states state hex bits codeword mask masks"
_POWER_WORDS = "power dbm rssi rss rsrp reading level pwr powers readings dbw rxpower prx"
_OTHER_WORD = re.compile(
    r"tx|transmit|noise|id|no|nr|number|index|txpower|ptx|source|input|generator|incident"
)
# A column with one of the first words sets the channel. One with one of the second only counts the readings.
_SETTING = re.compile(
    r"angle|az|azimuth|el|elevation|theta|phi|deg|pos|position|dist|distance|freq\w*|[kmg]?hz|tx"
)
_COUNTER = re.compile(
    r"n|counter|i|k|id|no|nr|index|idx|time\w*|date|t|rep\w*|run|trial|iter\w*|step|sample|units?"
)
# A number, or what stands for a failed one. Its row must get an error, and not pass for a caption.
_READING = re.compile(rf"{NUMBER.pattern}|#\S+|nan|n/a|[+-]?inf", re.IGNORECASE)
_REPEATS = 5  # rows for each value, from which on a column is a setting rather than a measurement
_WANTED = "a column named pattern, or one numbered column for each element, and for a log one named power"
_EXAMPLE = "names={'pattern': 'cfg', 'power_dbm': 'S21'}"
NAMES = ["pattern", "power", *(f"power_{unit}" for unit in ("dbm", "dbw", "w", "mw", "uw", "nw", "pw", "fw"))]


class Log(NamedTuple):
    """``[N, elements]`` state numbers, any ``[N]`` readings (dBm, or complex), and each row's line."""

    numbers: np.ndarray
    power_dbm: np.ndarray | None
    lines: Any = None


def log_from_table(
    file: Path, elements: int, states: int, names: dict[str, str], where: Mapping[str, object]
) -> Log:
    """Read the log of a board with so many elements and states."""
    import pandas as pd

    pattern_titles = partial(_pattern_titles, elements, names)
    table = read_table(file, pattern_titles, _WANTED, names, partial(_titles_for, elements, states))
    titles, headings = list(table), table.attrs["headings"]
    for heading, value in where.items():
        title = checks.choice("a column under where", title_of(str(heading)), titles)
        kept = (table[title] == str(value)) | (table[title].map(number_in) == number_in(str(value)))
        if not kept.any():
            raise ValueError(f"no row has {heading} = {value}; that column holds {listed(table[title])}")
        table = table[kept]
    if "format_version" in table and (version := table["format_version"].iloc[0]) != str(PATTERN_VERSION):
        raise ValueError(
            f"it has format {version}, and this release reads {PATTERN_VERSION}; upgrade irstorch"
        )
    patterns, powers = sorted(pattern_titles(titles), key=_place), _titles_with(titles, _POWER_WORDS, names)
    if len(patterns) not in (1, elements) or len(powers) > 1:
        raise ValueError(
            f"the pattern of {elements} elements may be in {listed(patterns)}, and the reading in "
            f"{listed(powers) or 'no column'}; name one of each, as {_EXAMPLE}"
        )
    if patterns != pattern_titles(titles) and re.fullmatch(r"(b|bit)_?\d+", patterns[0]):
        warn(
            f"{patterns[0]} is taken for the top left element; if that is the highest bit, number them "
            "otherwise"
        )
    cells = pd.Series(map(" ".join, table[patterns].to_numpy()), table.index, object)
    log = Log(decode_column(cells, elements, states), None, table.index)
    parts = _titles_with(titles, "real re") + _titles_with(titles, "imag im")
    unused = [title for title in titles if title not in {*patterns, *powers, *parts}]
    if len(parts) == 2 and not set(powers) & set(names):
        readings = numbers(table[parts[0]]) + 1j * numbers(table[parts[1]])
    elif powers:
        readings = column_dbm(table, powers[0], powers[0] in names)
    else:
        return log
    for title in unused:
        _warn_of_setting(file, table[title])
    if (
        powers
        and unused
        and (headings.get("counter", "counter") != "counter" or (len(table) > 1 and not np.ptp(readings)))
    ):
        warn(
            f"{file}: {headings[powers[0]]!r} is taken for the reading, and "
            f"{listed(map(headings.get, unused))} for nothing; to say which is which, pass {_EXAMPLE}"
        )
    return log._replace(power_dbm=readings)


def log_from_arrays(archive: Archive, board: tuple[int, int], states: int, names: dict[str, str]) -> Log:
    """Read state numbers as ``[N, rows, columns]``, ``[rows, columns, N]`` or ``[N, M]``."""
    one, by_title = (board[::-1], (math.prod(board),)), {title_of(name): name for name in archive.arrays}
    fitting = [
        title_of(name)
        for name, x in archive.arrays.items()
        if {x.shape, x.shape[1:], x.shape[:-1]} & set(one)
    ]
    found = _titles_with(fitting, _PATTERN_WORDS) or fitting
    if "pattern" not in names and len(found) != 1:
        raise ValueError(
            f"{archive.missing('pattern')}. Name the one of {board[1]} rows and {board[0]} columns, as "
            f"{_EXAMPLE}"
        )
    name = names.get("pattern") or by_title[found[0]]
    values = archive.read(name)
    first, last = values.shape in one or values.shape[1:] in one, values.shape[:-1] in one
    if not (first or last):
        raise ValueError(
            f"{name} {list(values.shape)} is neither [N, {board[1]}, {board[0]}], the same with N last, nor "
            "[N, M]"
        )
    if first and last:
        warn(f"either end of {name} {list(values.shape)} could count the patterns, and the first is taken")
    values = (values if first else np.moveaxis(values, -1, 0)).reshape(-1, *one[1])
    if states == 2 and (values == -1).any() and np.isin(values, (-1, 1)).all():
        values = values == -1
    if len(others := np.setdiff1d(values, range(states))):
        raise ValueError(f"{name} holds {others[0]:g}, and the surface has the states 0 to {states - 1}")
    key = next((key for key in names if key != "pattern"), "")
    found = [names[key]] if key else [by_title[x] for x in _titles_with(list(by_title), _POWER_WORDS)]
    found = found or [
        own for own, x in archive.arrays.items() if x.size == len(values) and np.iscomplexobj(x)
    ]
    if not found:
        return Log(values.astype(int), None)
    readings = archive.read(found[0]).ravel()
    if np.isrealobj(readings):
        readings = to_dbm(readings, unit_in(key) or unit_in(found[0]))
    if len(found) > 1 or len(readings) != len(values) or not np.isfinite(readings).all():
        raise ValueError(
            f"one array must hold a finite, positive power for each of the {len(values)} patterns, and "
            f"there is {listed(found)}; choose it with {_EXAMPLE}"
        )
    return Log(values.astype(int), readings)


def _titles_with(titles: Sequence[str], words: str, named: Collection[str] = ()) -> list[str]:
    """Return the titles that have the first of ``words`` that any has. One that the user gave comes first."""
    usable = [title for title in titles if not any(map(_OTHER_WORD.fullmatch, title.split("_")))]
    for word in words.split():
        if found := [title for title in usable if word in title.split("_")]:
            return [title for title in found if title in named] or found
    return []


def _pattern_titles(elements: int, named: Collection[str], titles: list[str]) -> list[str]:
    """Return the columns that hold a pattern: one, one for each element, or none."""
    stems = {title: re.sub(r"\d+", "#", title) for title in titles if "(" not in title}
    counts = Counter(stems.values())
    numbered = [title for title, stem in stems.items() if "#" in stem and counts[stem] == elements > 1]
    # Bare numbers must count the elements, or else they are a row.
    if (
        numbered
        and "pattern" not in named
        and not (numbered[0].isdecimal() and max(map(int, numbered)) > elements)
    ):
        return numbered
    return [
        title
        for title in _titles_with(titles, _PATTERN_WORDS, named)
        if not _titles_with([title], _POWER_WORDS)
    ]


def _titles_for(elements: int, states: int, cells: list[str]) -> list[str]:
    """For a line without titles: perhaps a counter, and the pattern and its reading in either order."""
    spare, readings = len(cells) - elements, list(map(_READING.fullmatch, cells))
    if 0 < spare <= 2 and elements > 1 and all(readings):
        columns = [f"state_{n}" for n in range(elements)]
        is_state = re.fullmatch(r"\d+|[+-]1", cells[spare - 1])  # which a reading in dBm seldom is
        return (
            ["counter", *columns, "power"][2 - spare :]
            if is_state
            else ["counter", "power", *columns][2 - spare :]
        )
    if len(cells) == 1:
        return ["pattern"] if re.fullmatch(r"0x\w+", cells[0]) else []
    if len(cells) in (2, 3):
        with suppress(ValueError):
            if readings[-1] and len(decode(cells[-2], elements, states, False)):
                return ["counter", "pattern", "power"][-len(cells) :]
        with suppress(ValueError):
            if all(readings[:-1]) and len(decode(cells[-1], elements, states, False)):
                only_counted = len(cells) == 2 and cells[0].isdecimal()
                return (
                    ["counter", "pattern"] if only_counted else ["counter", "power", "pattern"][-len(cells) :]
                )
    return []


def _place(title: str) -> list[int]:
    """Return the numbers in a title. Of two, the first is the row, unless it is x or c."""
    found = list(map(int, re.findall(r"\d+", title)))
    return found[::-1] if re.search(r"(x|c|col|column)_?\d+_?(y|r|row)_?\d", title) else found


def _warn_of_setting(file: Path, cells: pd.Series) -> None:
    """Readings at several angles, places or frequencies belong to as many channels."""
    title, values = str(cells.name), set(cells) - {""}
    words = title.split("_")
    repeats = len(values) * _REPEATS <= len(cells) and not any(map(_COUNTER.fullmatch, words))
    if len(values) > 1 and (repeats or any(map(_SETTING.fullmatch, words))):
        warn(
            f"{file}: the column {title} takes {len(values):,} values ({listed(cells)}), and a fit would "
            "pool them into one channel. If it is a setting, choose one with "
            f"where={{{title!r}: {min(values)[:20]!r}}} ('data.where={{{title}:{min(values)[:20]}}}')"
        )


_PREFIXES_DBM = {"": 30, "m": 0, "u": -30, "micro": -30, "n": -60, "p": -90, "f": -120}
# A unit of power, or of decibels over one.
_UNIT = re.compile(r"dbm?|(db)?(?P<prefix>micro|[munpf]?)(illi|ano|ico|emto)?w(atts?)?")
_LOOKS_LIKE_A_UNIT = re.compile(
    r"db\w*|[kmunp]?v(rms|pp|olts?)?|[kg]w(atts?)?|[mu]a|lin(ear)?|au|counts?|adc|raw|norm\w*"
)
# Words in brackets that describe a reading, and are no unit.
_REMARKS = {"avg", "average", "mean", "median", "max", "peak", "rms", "rx", "received", "measured", "in"}


def unit_in(heading: str) -> str | None:
    """The unit that a heading names, if it names one.

    Raises:
        ValueError: It names one that is not known to be a power's.
    """
    text = re.sub(r"\b[wW]/[oO]?(?!\w)", "", heading)  # with, and without
    units = {
        word
        for word in title_of(text).split("_")
        if _UNIT.fullmatch(word) or _LOOKS_LIKE_A_UNIT.fullmatch(word)
    }
    units |= set(re.findall(r"%|/ *[kMG]?Hz|\d[eE][+-]?\d|10 *\^", text))  # a share, a density or a factor
    if not units:
        bracketed = re.findall(r"[(\[]([^)\]\d]*[^)\]\d\s])\s*[)\]]", text)  # with digits it is a remark
        units = {part for part in bracketed if not set(title_of(part).split("_")) <= _REMARKS}
    if len(units) > 1 or not all(map(_UNIT.fullmatch, units)):
        raise ValueError(
            f"the unit in {heading!r} is not known. Readings are in dBm, dBW, W, mW, uW, nW, pW or fW; "
            'convert them, or give the unit with the column, as names={"power_dbm": HEADING}'
        )
    return units.pop() if units else None


def to_dbm(values: np.ndarray, unit: str | None) -> np.ndarray:
    """Readings in dBm, which is also the unit of those that state none. A linear one at zero gives a NaN."""
    if unit == "db":
        warn("the readings are in dB, a unit without a reference, and are taken as dBm")
    parts: Any = _UNIT.fullmatch(unit or "dbm")
    if not parts[0].startswith("db"):
        values = 10 * np.log10(np.where(values > 0, values, np.nan))
    return values + _PREFIXES_DBM.get(parts["prefix"], 0)


def column_dbm(table: pd.DataFrame, title: str, named: bool) -> np.ndarray:
    """A column of readings in dBm.

    Args:
        named: The user gave the title, so a unit in it counts before the heading's.
    """
    stated = (named and unit_in(title)) or unit_in(table.attrs["headings"][title])
    parts = table[title].str.extract(r"^(?P<number>.*?)(?:(?<=\d) *(?P<unit>[^\W\d_]+))?$").fillna("")
    units = parts["unit"]
    for column in {"unit", "units"}.intersection(() if stated else table):
        units = units.mask(units == "", table[column])
    levels = numbers(parts["number"].rename(title))
    for own in set(units):
        unit = unit_in(f"({own})") or stated
        if stated and unit != stated and to_dbm(np.ones(1), unit) != to_dbm(np.ones(1), stated):
            raise ValueError(f"the column {title} has the unit {stated}, and its cells {own[:40]}")
        levels[units == own] = to_dbm(levels[units == own], unit)
    require_rows(table, ~np.isnan(levels), "a linear power that is not positive")
    return levels
