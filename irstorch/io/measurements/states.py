"""Files of a surface's measured states, under the headings that people and field solvers give them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...numerics import warn
from ...physics import Tabulated
from ..archive import open_archive
from ..disk import ARRAY_SUFFIXES, PathLike, checked_names, existing_file, named_errors
from .networks import frequencies_in, is_touchstone, states_from_touchstone
from .tables import listed, number_in, numbers, read_table, require_rows

if TYPE_CHECKING:
    import pandas as pd

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0} | dict.fromkeys(
    ("deg", "degree", "degrees"), math.pi / 180
)
# For each quantity: its own titles, and then the words that other titles for it have, the clearest first.
_QUANTITIES = {
    "real": (["real"], ["real|re"]),
    "imag": (["imag"], ["imag|imaginary|im"]),
    "amplitude": (["amplitude", "amplitude_db"], ["amplitude|ampl|amp|magnitude|mag|modulus|abs", "db(20)?"]),
    "phase": (["phase_deg", "phase_rad"], ["phase|c?ang|arg", "angle|deg|degrees|rad"]),
    "frequency": ([f"frequency_{unit}" for unit in _HERTZ], [r"freq\w*|f[c0]?", "[kmgt]?hz"]),
    "state": (["state"], ["states?"]),
}
# Titles that are never the coefficient, or not with its sign or as an amplitude; nor the frequency.
_OTHER = re.compile(
    r"loss|atten|(^|_)(rl|il)(_|$)|incid|(^|_)(theta|bandwidth|bw)(_|$)|^c(ap\w*)?_f$|^(re|im)_[yz]"
)
# Beside a phase, such a title holds an amplitude in some form, which must not be left out in silence.
_AMPLITUDE = re.compile(
    r"amp|mag|abs|mod|db|loss|atten|gain|gamma|refl|eff|power|^s_?\d_?\d$|(^|_)(rl|il|re|im|real|imag)(_|$)"
)
_SQUARED = re.compile(r"\^ *2|\*\* *2|\u00b2|[sS]quared")
_LARGEST_DB = 100  # far above any state, and far below an overflow
_WANTED = (
    "real and imag, or phase_deg (or phase_rad) with any amplitude (or amplitude_db); for several "
    "frequencies, also state and frequency_hz (or _mhz, _ghz)"
)
_EXAMPLE = "{'phase_deg': 'arg', 'state': 'bias'}"


def load_states(path: PathLike | Sequence[PathLike], *, names: Mapping[str, str] | None = None) -> Tabulated:
    """Read the measured reflection coefficients of an IRS element's states from a file.

    A table has a row for each state and frequency. Its columns are ``real`` and ``imag``, or ``amplitude``
    (or ``amplitude_db``) and ``phase_deg`` (or ``phase_rad``). For several frequencies it also has ``state``
    and ``frequency_hz`` (or ``frequency_mhz`` or ``frequency_ghz``). Other common headings, such as those of
    a field solver, are recognised too. Numbered states are sorted by their numbers. States
    with only a phase are lossless.

    An ``.npz``, ``.mat``, ``.npy`` or ``.pt`` file holds the array ``states`` as ``[S]``, or as ``[S, F]``
    with ``frequencies_hz``. Config name: ``surface=tabulated surface.path=FILE``.

    Args:
        path: A text table, a file of arrays, or Touchstone files. Touchstone needs the extra
            ``irstorch[touchstone]``, and one file for each state: give their folder, where they are sorted by
            the numbers in their names, or a list in your own order. A table or a Touchstone file may have up
            to 100 MB.
        names: The file's own headings or array names, as ``{"phase_deg": "arg", "state": "bias"}``. For
            Touchstone, the parameter that holds the states, as ``{"states": "S21"}``; the default is S11.

    Returns:
        A :class:`Tabulated` surface with these ``S`` states, at most 1,024.
    """
    if is_touchstone(path):
        return states_from_touchstone(path, checked_names(names, ["states"]).get("states"))
    file = existing_file(path, "file of states")  # type: ignore[arg-type]
    if file.suffix.lower() not in ARRAY_SUFFIXES:
        with named_errors(path):
            return _from_table(
                file, checked_names(names, [x for own, _ in _QUANTITIES.values() for x in own])
            )
    names = checked_names(names, ["states", "frequencies_hz"])
    with open_archive(file, "file of states") as archive:
        states = archive.read(
            names.get("states", file.stem if list(archive.arrays) == [file.stem] else "states")
        )
        frequencies = frequencies_in(archive, names)
        return Tabulated(states.squeeze() if frequencies is None else states, frequencies)


def _from_table(file: Path, named: dict[str, str]) -> Tabulated:
    table = read_table(file, partial(_coefficient_parts, named), _WANTED, named)
    columns = {part: _title(table, part, named) for part in _coefficient_parts(named, list(table))}
    headings = " and ".join(
        table.attrs["headings"][title] for title in columns.values() if title not in named
    )
    if len(set(re.findall(r"[sS]\(?(\d),?(\d)", headings))) > 1 or _SQUARED.search(headings):
        raise ValueError(
            f"{headings} are not the amplitude and the phase of one coefficient; name those that are, as "
            f"names={_EXAMPLE}"
        )
    values, table = _coefficients(table, columns), table.drop(columns=list(columns.values()))
    frequency, state = _title(table, "frequency", named), _title(table, "state", named)
    counts = table.nunique()
    varying = [title for title in table if title not in (frequency, state) and counts[title] > 1]
    if list(columns) == ["phase"] and len(varying) > (not state):
        raise ValueError(
            f"one of {listed(varying)} may be the amplitude; name it, as names={{'amplitude': HEADING}}, or "
            "for lossless states keep only the state and the phase"
        )
    if not state and len(varying) == 1 and re.search("theta|phi|angle|incid", varying[0]):
        warn(
            f"each value of {varying[0]} is taken for a state; if it is the angle of incidence, keep one "
            "value"
        )
    if not state and counts.get(frequency, 1) == 1:
        if not frequency or len(varying) != 1:
            if (counts[varying] < len(table)).sum() > 1:  # a grid, of which one axis is likely no state
                warn(
                    f"each row is taken for a state, over all values of {listed(varying)}; if one of these "
                    "is a frequency, say so, as names={'frequency_ghz': HEADING}, and if it is an angle, "
                    "keep one value"
                )
            return Tabulated(values)
        frequency = ""
    if not state and len(varying) != 1:
        raise ValueError(
            f"beside {frequency}, one column must tell the states apart, and there are "
            f"{listed(varying) or 'none'}; name it, as names={_EXAMPLE}"
        )
    hertz = _in_unit(table, frequency, _HERTZ) if frequency else 0
    grid = _by_state_and_frequency(table[state or varying[0]], hertz, values)
    return Tabulated(grid.to_numpy(), grid.columns.to_numpy()) if frequency else Tabulated(grid[0].to_numpy())


def _candidates(titles: Sequence[str], quantity: str, named: dict[str, str]) -> list[str]:
    """Return the titles that stand most clearly for a quantity."""
    own, patterns = _QUANTITIES[quantity]
    if exact := [title for title in own if title in named] or [title for title in own if title in titles]:
        return exact[:1]
    for pattern in patterns:
        if found := [x for x in titles if re.search(f"(^|_)({pattern})(_|$)", x) and not _OTHER.search(x)]:
            return found
    return []


def _coefficient_parts(named: dict[str, str], titles: Sequence[str]) -> tuple[str, ...]:
    """Return the two quantities of a coefficient, or the phase if no title could be an amplitude."""
    pairs = [("real", "imag"), ("amplitude", "phase")]
    for pair in pairs[::-1] if any(title.startswith(pairs[1]) for title in named) else pairs:
        first, second = (_candidates(titles, part, named) for part in pair)
        if first and second and first != second:
            return pair
    return (
        ("phase",) if _candidates(titles, "phase", named) and not any(map(_AMPLITUDE.search, titles)) else ()
    )


def _title(table: pd.DataFrame, quantity: str, named: dict[str, str]) -> str:
    """Return the one column of a quantity, or an empty string."""
    found = _candidates(list(table), quantity, named)
    if len(found) > 1:
        raise ValueError(f"{listed(found)} may each be the {quantity}; name one, as names={_EXAMPLE}")
    return found[0] if found else ""


def _coefficients(table: pd.DataFrame, columns: dict[str, str]) -> np.ndarray:
    if "real" in columns:
        return numbers(table[columns["real"]]) + 1j * numbers(table[columns["imag"]])
    amplitude = numbers(table[columns["amplitude"]]) if "amplitude" in columns else np.ones(len(table))
    if {"db", "db20"} & set(columns.get("amplitude", "").split("_")):
        require_rows(table, amplitude < _LARGEST_DB, f"an amplitude above {_LARGEST_DB} dB")
        amplitude = 10 ** (amplitude / 20)
    require_rows(table, amplitude >= 0, "a negative amplitude; for decibels, name the column amplitude_db")
    phase = _in_unit(table, columns["phase"], _RADIANS)
    if "rad" in columns["phase"]:
        require_rows(
            table, abs(phase) <= 4 * math.pi, "a phase above 4 pi rad; for degrees, name the column phase_deg"
        )
    return amplitude * np.exp(1j * phase)


def _in_unit(table: pd.DataFrame, title: str, factors: dict[str, float]) -> np.ndarray:
    """Return a column times the factor of the last unit in its title."""
    units = [word for word in title.split("_") if word in factors]
    if not units:
        raise ValueError(
            f"the column {title} needs a unit, one of {listed(factors)}: rename it, or pass names={_EXAMPLE}"
        )
    return numbers(table[title]) * factors[units[-1]]


def _by_state_and_frequency(cells: pd.Series, hertz: Any, values: np.ndarray) -> pd.DataFrame:
    """Return ``[S, F]`` coefficients. Frequencies and numbered states ascend, and named states keep their
    order.
    """
    import pandas as pd

    if (spoilt := cells.str.match("#|$")).any():
        raise ValueError(f"a state is called {cells[spoilt].iloc[0]!r}")
    labels = cells.map(number_in)
    rows = pd.DataFrame(
        {"state": cells if labels.hasnans else labels, "hertz": hertz, "row": range(len(cells))}
    )
    require_rows(rows, ~rows.duplicated(["state", "hertz"]).to_numpy(), "the same state as an earlier line")
    grid = rows.pivot(index="state", columns="hertz", values="row")
    if grid.size > len(rows):
        state, frequency = grid.isna().stack().idxmax()
        state = state if labels.hasnans else f"{state:g}"
        raise ValueError(f"state {state} has no row at {frequency:.6g} Hz")
    grid = grid.loc[cells.unique()] if labels.hasnans else grid
    return pd.DataFrame(values[grid.to_numpy()], columns=grid.columns)
