"""A surface's states in a table of text, under the headings that people and field solvers give them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..numerics.notices import warn
from ..physics.surfaces.tabulated import Tabulated
from .text_tables import Table, checked_names, is_number, listed, number_in, read_table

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
_LOUDEST_DB = 100  # far above any state, and far below an overflow
_WANTED = (
    "real and imag, or phase_deg (or phase_rad) with any amplitude (or amplitude_db); for several "
    "frequencies, also state and frequency_hz (or _mhz, _ghz)"
)
_EXAMPLE = "{'phase_deg': 'arg', 'state': 'bias'}"


def read_state_table(file: Path, names: object) -> Tabulated:
    named = checked_names(names, lambda title: any(title in own for own, _ in _QUANTITIES.values()), _EXAMPLE)
    table = read_table(file, lambda titles: _coefficient_parts(titles, named), _WANTED, named)
    columns = {part: _title(table, part, named) for part in _coefficient_parts(table.titles, named)}
    _require_one_amplitude(table, columns, named)
    values = _coefficients(table, columns)
    rest = [title for title in table.titles if title not in columns.values()]
    frequency, state = (_title(table, quantity, named, rest) for quantity in ("frequency", "state"))
    varying = [
        title for title in rest if title not in (frequency, state) and len(set(table.column(title))) > 1
    ]
    if list(columns) == ["phase"] and len(varying) > (not state):
        raise ValueError(
            f"one of {listed(varying)} may be the amplitude; name it, as names={{'amplitude': HEADING}}, or "
            "for lossless states keep only the state and the phase"
        )
    one_frequency = not frequency or len(set(table.column(frequency))) == 1
    if not state and len(varying) == 1 and re.search("theta|phi|angle|incid", varying[0]):
        warn(
            f"each value of {varying[0]} is taken for a state; if it is the angle of incidence, keep one "
            "value"
        )
    if not state and one_frequency and not (frequency and len(varying) == 1):
        _warn_of_a_sweep(table, varying)
        return Tabulated(values)
    if not state and len(varying) != 1:
        raise ValueError(
            f"beside {frequency}, one column must tell the states apart, and there are "
            f"{listed(varying) or 'none'}; name it, as names={_EXAMPLE}"
        )
    labels = _labels(table.column(state or varying[0]))
    hertz = _in_unit(table, frequency, _HERTZ, "frequency_ghz") if frequency else np.zeros(len(values))
    frequency = frequency if state or not one_frequency else ""
    frequencies, grid = _by_state_and_frequency(table, labels, hertz.tolist())
    return Tabulated(values[grid], frequencies) if frequency else Tabulated(values[grid[:, 0]])


def _candidates(titles: Sequence[str], quantity: str, named: dict[str, str]) -> list[str]:
    """The titles that stand most clearly for a quantity."""
    own, patterns = _QUANTITIES[quantity]
    if exact := [title for title in own if title in named] or [title for title in own if title in titles]:
        return exact[:1]
    others = [title for title in titles if not _OTHER.search(title)]
    found = (
        [t for t in others if any(re.fullmatch(pattern, word) for word in t.split("_"))]
        for pattern in patterns
    )
    return next(filter(None, found), [])


def _coefficient_parts(titles: Sequence[str], named: dict[str, str]) -> tuple[str, ...]:
    """The two quantities that make up a coefficient, or the phase if no title could be an amplitude."""
    pairs = [("real", "imag"), ("amplitude", "phase")]
    pairs.sort(key=lambda pair: not any(title.startswith(pair) for title in named))
    for pair in pairs:
        first, second = (_candidates(titles, part, named) for part in pair)
        if first and second and first != second:
            return pair
    phases = _candidates(titles, "phase", named)
    lossless = not any(_AMPLITUDE.search(title) for title in titles)
    return ("phase",) if phases and lossless else ()


def _title(table: Table, quantity: str, named: dict[str, str], among: Sequence[str] | None = None) -> str:
    """The one column of a quantity, or an empty string."""
    found = _candidates(table.titles if among is None else among, quantity, named)
    if len(found) > 1:
        example = {_QUANTITIES[quantity][0][0]: table.headings[found[0]]}
        raise ValueError(f"{listed(found)} may each be the {quantity}; name one, as names={example}")
    return found[0] if found else ""


def _require_one_amplitude(table: Table, columns: dict[str, str], named: dict[str, str]) -> None:
    """Refuse two columns of different scattering parameters, and one of powers."""
    headings = [table.headings[title] for title in columns.values() if title not in named]
    parameters = {found for x in headings for found in re.findall(r"s\(?(\d),?(\d)", x.lower())}
    if len(parameters) > 1 or any(re.search(r"\^ *2|\*\* *2|\u00b2|squared", x.lower()) for x in headings):
        raise ValueError(
            f"{' and '.join(headings)} are not the amplitude and the phase of one coefficient; name those "
            f"that are, as names={_EXAMPLE}"
        )


def _coefficients(table: Table, columns: dict[str, str]) -> np.ndarray:
    if "real" in columns:
        return table.numbers(columns["real"]) + 1j * table.numbers(columns["imag"])
    amplitude = table.numbers(columns["amplitude"]) if "amplitude" in columns else np.ones(len(table.rows))
    if {"db", "db20"} & set(columns.get("amplitude", "").split("_")):
        table.require(amplitude < _LOUDEST_DB, f"an amplitude above {_LOUDEST_DB} dB")
        amplitude = 10 ** (amplitude / 20)
    table.require(amplitude >= 0, "a negative amplitude; for decibels, name the column amplitude_db")
    phase = _in_unit(table, columns["phase"], _RADIANS, "phase_deg")
    if np.array_equal(phase, table.numbers(columns["phase"])):
        table.require(
            abs(phase) <= 4 * math.pi, "a phase above 4 pi rad; for degrees, name the column phase_deg"
        )
    return amplitude * np.exp(1j * phase)


def _in_unit(table: Table, title: str, factors: dict[str, float], example: str) -> np.ndarray:
    """A column times the factor of the last unit in its title."""
    if not (units := [word for word in title.split("_") if word in factors]):
        names = {example: table.headings[title]}
        raise ValueError(f"the column {title} needs a unit: rename it, as {example}, or pass names={names}")
    return table.numbers(title) * factors[units[-1]]


def _labels(cells: list[str]) -> list[float] | list[str]:
    """The states' numbers, or their names if they are not all numbers."""
    if spoilt := [cell for cell in cells if cell.startswith("#") or not cell]:
        raise ValueError(f"a state is called {spoilt[0]!r}")
    return list(map(number_in, cells)) if all(map(is_number, cells)) else cells


def _by_state_and_frequency(
    table: Table, labels: list[float] | list[str], hertz: list[float]
) -> tuple[list[float], np.ndarray]:
    """The ascending frequencies, and the ``[S, F]`` rows. Numbered states ascend; others keep their order."""
    rows: dict[tuple[object, float], int] = {}
    for row, key in enumerate(zip(labels, hertz, strict=True)):
        if rows.setdefault(key, row) != row:
            raise ValueError(f"lines {table.lines[rows[key]]} and {table.lines[row]} give the same state")
    states = list(dict.fromkeys(labels if isinstance(labels[0], str) else sorted(labels)))
    frequencies = sorted(set(hertz))
    for state, own in ((s, f) for s in states for f in frequencies if (s, f) not in rows):
        raise ValueError(
            f"state {state if isinstance(state, str) else f'{state:g}'} has no row at {own:.6g} Hz"
        )
    return frequencies, np.array([[rows[state, own] for own in frequencies] for state in states])


def _warn_of_a_sweep(table: Table, varying: list[str]) -> None:
    """Two columns that each repeat their values are a grid, of which one axis is likely no state."""
    if len(repeating := [title for title in varying if len(set(table.column(title))) < len(table.rows)]) > 1:
        warn(
            f"each row is taken for a state, over all values of {listed(repeating)}; if one of these is a "
            "frequency, say so, as names={'frequency_ghz': HEADING}, and if it is an angle, keep one value"
        )
