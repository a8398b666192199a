"""Files of a surface's measured states."""

import cmath
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..physics.surfaces.tabulated import Tabulated
from .archive import open_archive
from .disk import ARRAY_SUFFIXES, PathLike, existing_file
from .text_tables import Row, read_table

_HERTZ = {"frequency_hz": 1.0, "frequency_khz": 1e3, "frequency_mhz": 1e6, "frequency_ghz": 1e9}
_PARTS = (
    {"real", "imag"},
    *({a, p} for a in ("amplitude", "amplitude_db") for p in ("phase_deg", "phase_rad")),
)
_WANTED = (
    "real and imag, or amplitude (or amplitude_db) and phase_deg (or phase_rad); for several "
    "frequencies, also state and frequency_hz (or _mhz, _ghz)"
)


def load_states(path: PathLike) -> Tabulated:
    """A :class:`Tabulated` surface from a file.

    An ``.npz``, ``.mat``, ``.npy`` or ``.pt`` file holds ``states``, as ``[S]`` or ``[S, F]``, and with the
    latter ``frequencies_hz``. Any other file is a table with a row for each state and frequency. Its columns
    are ``real`` and ``imag``, or ``amplitude`` (or ``amplitude_db``) and ``phase_deg`` (or ``phase_rad``);
    for several frequencies, also ``state`` and ``frequency_hz`` (or ``frequency_mhz``, ``frequency_ghz``).
    """
    file = existing_file(path, "file of states")
    if file.suffix.lower() in ARRAY_SUFFIXES:
        with open_archive(path, "file of states") as archive:
            states = archive.read("states" if "states" in archive or file.stem not in archive else file.stem)
            if "frequencies_hz" not in archive:
                return Tabulated(states.squeeze())
            return Tabulated(states, archive.read("frequencies_hz").ravel())
    try:
        return _from_table(file)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _from_table(file: Path) -> Tabulated:
    rows = read_table(file, lambda titles: any(parts <= set(titles) for parts in _PARTS), _WANTED)
    titles = list(rows[0].cells)
    unit = next((title for title in titles if title.startswith("freq")), None)
    if unit is None:
        _check_distinct(rows, [row.cells.get("state", row.line) for row in rows])
        return Tabulated([_coefficient(row) for row in rows])
    if unit not in _HERTZ or "state" not in titles:
        raise ValueError(f"beside {unit}, the table needs {_WANTED}")
    keys = [(row.cells["state"], row.number(unit) * _HERTZ[unit]) for row in rows]
    _check_distinct(rows, keys)
    values = dict(zip(keys, map(_coefficient, rows), strict=True))
    states, frequencies = (
        list(dict.fromkeys(state for state, _ in keys)),
        sorted({hertz for _, hertz in keys}),
    )
    if lacking := [
        (state, hertz) for state in states for hertz in frequencies if (state, hertz) not in values
    ]:
        raise ValueError("state {} has no row at {:.6g} Hz".format(*lacking[0]))
    return Tabulated(
        np.array([[values[state, hertz] for hertz in frequencies] for state in states]), frequencies
    )


def _check_distinct(rows: Sequence[Row], keys: Sequence[object]) -> None:
    first: dict[object, int] = {}
    for row, key in zip(rows, keys, strict=True):
        if first.setdefault(key, row.line) != row.line:
            raise ValueError(f"lines {first[key]} and {row.line} give the same state")


def _coefficient(row: Row) -> complex:
    if {"real", "imag"} <= set(row.cells):
        return complex(row.number("real"), row.number("imag"))
    size = row.number("amplitude") if "amplitude" in row.cells else 10 ** (row.number("amplitude_db") / 20)
    phase = math.radians(row.number("phase_deg")) if "phase_deg" in row.cells else row.number("phase_rad")
    if size < 0:
        raise ValueError(
            f"line {row.line} has a negative amplitude; for decibels, name the column amplitude_db"
        )
    if abs(phase) > 4 * math.pi and "phase_deg" not in row.cells:
        raise ValueError(
            f"line {row.line} has a phase of {phase:g} rad; for degrees, name the column phase_deg"
        )
    return cmath.rect(size, phase)
