"""The unit of a logged power, from its column's heading or from its cells."""

import re

import numpy as np

from ..numerics.notices import warn
from .text_tables import NUMBER, Table, listed, title_of

_PREFIXES_DBM = {"": 30, "m": 0, "u": -30, "n": -60, "p": -90, "f": -120}
_PREFIX_WORDS = {"": "", "m": "milli", "u": "micro", "n": "nano", "p": "pico", "f": "femto"}
# For each unit, the level in dBm of one of it, or of its zero if it is in decibels.
LINEAR_UNITS = {
    name: level
    for prefix, level in _PREFIXES_DBM.items()
    for name in (f"{prefix}w", *(f"{x}watt{s}" for x in (prefix, _PREFIX_WORDS[prefix]) for s in ("", "s")))
}
DECIBEL_UNITS = {"dbm": 0, "db": 0} | {f"db{prefix}w": level for prefix, level in _PREFIXES_DBM.items()}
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
    known = LINEAR_UNITS | DECIBEL_UNITS
    text = re.sub(r"\bw/o?(?!\w)", "", heading, flags=re.IGNORECASE)  # with, and without
    units = {
        word for word in title_of(text).split("_") if word in known or _LOOKS_LIKE_A_UNIT.fullmatch(word)
    }
    units |= set(re.findall(r"%|/ *[kMG]?Hz|\d[eE][+-]?\d|10 *\^", text))  # a share, a density or a factor
    if not units:
        bracketed = re.findall(r"[(\[]([^)\]\d]*[^)\]\d\s])\s*[)\]]", text)  # with digits it is a remark
        units = {part for part in bracketed if not set(title_of(part).split("_")) <= _REMARKS}
    if len(units) > 1 or not units <= set(known):
        raise ValueError(
            f"the unit in {heading!r} is not known. Readings are in dBm, dBW, W, mW, uW, nW, pW or fW; "
            "convert "
            'them, or give the unit with the column, as names={"power_dbm": HEADING}'
        )
    return units.pop() if units else None


def to_dbm(values: np.ndarray, unit: str | None) -> np.ndarray:
    """Readings in dBm, which is also the unit of those that state none. A linear one at zero gives a NaN."""
    if unit == "db":
        warn("the readings are in dB, a unit without a reference, and are taken as dBm")
    if unit in LINEAR_UNITS:
        return 10 * np.log10(np.where(values > 0, values, np.nan)) + LINEAR_UNITS[unit]
    return values + DECIBEL_UNITS[unit or "dbm"]


def column_dbm(table: Table, title: str, named: bool) -> np.ndarray:
    """A column of readings in dBm.

    Args:
        named: The user gave the title, so a unit in it counts before the heading's.
    """
    stated = (unit_in(title) if named else None) or unit_in(table.headings[title])
    numbers, suffixes = zip(*map(_split_off_unit, table.column(title)), strict=True)
    if (own := next((x for x in ("unit", "units") if x in table.headings), None)) and not stated:
        suffixes = tuple(suffix or unit for suffix, unit in zip(suffixes, table.column(own), strict=True))
    values, levels = table.numbers(title, numbers), np.empty(len(numbers))
    for suffix in set(suffixes):
        unit = unit_in(f"({suffix})") or stated
        if stated and unit != stated and to_dbm(np.ones(1), unit) != to_dbm(np.ones(1), stated):
            raise ValueError(f"the column {title} has the unit {stated}, and its cells {listed([suffix])}")
        rows = np.array([own == suffix for own in suffixes])
        levels[rows] = to_dbm(values[rows], unit)
    table.require(~np.isnan(levels), "a linear power that is not positive")
    return levels


def _split_off_unit(cell: str) -> tuple[str, str]:
    found = NUMBER.match(cell.replace("\u2212", "-"))
    suffix = cell[found.end() :].strip() if found else ""
    return (cell[: found.end()], suffix) if found and suffix.isalpha() else (cell, "")
