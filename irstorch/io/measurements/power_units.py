"""The unit of a logged power, from its column's heading or from its cells."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...numerics.notices import warn
from .tables import numbers, require_rows, title_of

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
