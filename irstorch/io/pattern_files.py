"""Patterns of a few-bit surface in CSV files, as testbeds log them and boards take them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import checks, linalg
from ..physics.design import Design, MultiUserDesign
from ..physics.surfaces.base import at_carrier, feasible, require_plain
from ..physics.surfaces.tabulated import Tabulated
from ..physics.system import System
from . import pattern_text
from .disk import PathLike, existing_file, write_text
from .text_tables import Row, is_number, read_table

FORMAT_VERSION = 1
# The words that a column's title may have, the clearest first.
_PATTERN_WORDS = (
    "pattern",
    "patterns",
    "config",
    "configuration",
    "states",
    "state",
    "hex",
    "bits",
    "codeword",
    "mask",
)
_POWER_WORDS = ("power", "dbm", "rssi", "rss", "rsrp", "reading", "level", "pwr")
_OTHER_WORDS = {"tx", "transmit", "noise", "id", "no", "nr", "number", "index"}
_LINEAR_UNITS = {"mw": 0, "w": 30}  # and their level in dBm
_WANTED = "a column named pattern, or one numbered column for each element, and for a log one named power"


class Patterns(NamedTuple):
    """``[N, M]`` coefficients, and the ``[N]`` readings if the file has any."""

    irs: Tensor
    power_dbm: Tensor | None


def load_patterns(path: PathLike, system: System, board: Sequence[int] | None = None) -> Patterns:
    """Read patterns as hex digits, bits or state numbers.

    They run row by row, from the top left as seen from the front. State ``k`` has the phase ``2 pi k /
    2**irs_bits``, or is that row of a ``Tabulated`` surface.

    Args:
        board: The columns and rows of the hardware, if blocks of its elements switch together and count as
            one element of ``system``.
    """
    file, states, owners = existing_file(path, "file of patterns"), _states(system), _owners(system, board)
    columns = _Columns(len(owners), len(states))
    try:
        rows = read_table(file, columns.pattern_titles, _WANTED, columns.titles_for)
        numbers = _merged(columns.numbers(rows), owners, rows)
        return Patterns(states[numbers], _readings(rows))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def save_patterns(
    design: Design | MultiUserDesign | Tensor,
    system: System,
    path: PathLike,
    form: str = "hex",
    board: Sequence[int] | None = None,
) -> None:
    """Write a design's IRS, or ``[N, M]`` coefficients, as :func:`load_patterns` reads them.

    Args:
        form: ``"hex"``, ``"bits"`` or ``"states"``.
    """
    check_patterns(system, form, board)
    irs, states = (design if isinstance(design, Tensor) else design.irs).detach().cpu(), _states(system)
    if irs.ndim != 2 or irs.shape[1] != system.irs_elements:
        raise ValueError(f"irs must be [N, {system.irs_elements}] coefficients, got shape {list(irs.shape)}")
    lines, owners = ["N;Pattern;format_version"], _owners(system, board)
    for index, own in enumerate(irs):
        distance, numbers = (own[:, None] - states).abs().min(1)
        if not distance.max() < 1e-3:
            raise ValueError(f"design {index} has a coefficient that is no state of this surface")
        lines.append(
            f"{index};{pattern_text.encode(numbers[owners].tolist(), len(states), form)};{FORMAT_VERSION}"
        )
    write_text(path, "\n".join(lines) + "\n")


def check_patterns(system: System, form: str, board: Sequence[int] | None) -> None:
    """Refuse what could not be saved as patterns."""
    if form not in pattern_text.FORMS:
        raise ValueError(f"the form of patterns must be one of {', '.join(pattern_text.FORMS)}; got {form!r}")
    _states(system)
    _owners(system, board)


def _states(system: System) -> Tensor:
    """The ``[S]`` coefficients, by their numbers."""
    require_plain(system, "patterns")
    if isinstance(surface := system.surface, Tabulated):
        states = at_carrier(surface.response(surface.alternatives(system, torch.zeros(())), system), system)[
            :, 0
        ]
        return states[surface.state_numbers(states, system).argsort()]
    if system.irs_bits is None:
        raise ValueError("patterns need a surface with states: set system.irs_bits, or surface=tabulated")
    phases = torch.arange(2**system.irs_bits, dtype=torch.float64) * (2 * math.pi / 2**system.irs_bits)
    return feasible(linalg.cis(phases)[:, None].expand(-1, system.irs_elements), system)[:, 0].to(
        torch.complex64
    )


def _owners(system: System, board: Sequence[int] | None) -> Tensor:
    """For each place in a pattern, its element of ``system``, whose rows count from the bottom."""
    sides = system.irs if board is None else checks.entries("board", board, 2, "columns, rows")
    columns, rows = (checks.integer("board", side) for side in sides)
    if columns % system.irs[0] or rows % system.irs[1]:
        raise ValueError(
            f"a board of {columns} x {rows} does not divide into system.irs={list(system.irs)} blocks"
        )
    across, up = torch.arange(columns) * system.irs[0] // columns, torch.arange(rows) * system.irs[1] // rows
    return (across * system.irs[1] + up.flip(0)[:, None]).flatten()


def _merged(numbers: Tensor, owners: Tensor, rows: list[Row]) -> Tensor:
    merged = numbers.new_zeros(len(numbers), int(owners.max()) + 1).scatter(
        1, owners.expand_as(numbers), numbers
    )
    if (split := (merged[:, owners] != numbers).any(1)).any():
        line = rows[int(split.int().argmax())].line
        raise ValueError(f"line {line} gives different states to elements that count as one under this board")
    return merged


class _Columns(NamedTuple):
    """Finds the patterns in a table, for a board with so many elements and states."""

    elements: int
    states: int

    def pattern_titles(self, titles: Sequence[str]) -> list[str]:
        """The columns that hold a pattern: one, one for each element, or none."""
        stems = [re.sub(r"\d+", "#", title) for title in titles]
        numbered = [
            t
            for t, stem in zip(titles, stems, strict=True)
            if stems.count(stem) == self.elements > 1 and "#" in stem
        ]
        named = [t for t in _named(titles, _PATTERN_WORDS) if not set(t.split("_")) & set(_POWER_WORDS)]
        return numbered if numbered and len(set(numbered)) == len(numbered) else named

    def titles_for(self, cells: Sequence[str]) -> list[str]:
        """For a line without titles: perhaps an index, the pattern, and the reading."""
        if len(cells) < 2 or not is_number(cells[-1]):
            return []
        if 0 < len(cells) - self.elements <= 2 and self.elements > 1 and all(map(is_number, cells)):
            return ["n", *(f"state_{n}" for n in range(self.elements)), "power"][-len(cells) :]
        try:
            pattern_text.decode(cells[-2], self.elements, self.states, padded=False)
        except ValueError:
            return []
        return ["n", "pattern", "power"][-len(cells) :] if len(cells) <= 3 else []

    def numbers(self, rows: list[Row]) -> Tensor:
        """``[N, elements]`` state numbers."""
        if (version := rows[0].cells.get("format_version", "1")) != str(FORMAT_VERSION):
            raise ValueError(
                f"it has format {version}, and this release reads {FORMAT_VERSION}; upgrade irstorch"
            )
        titles = self.pattern_titles(list(rows[0].cells))
        if len(titles) not in (1, self.elements):
            raise ValueError(
                f"{len(titles)} columns may hold the pattern of {self.elements} elements: {titles[:3]}"
            )
        cells = [" ".join(row.cells[title] for title in titles) for row in rows]
        if (first := pattern_text.rounded_off(cells)) is not None:
            raise ValueError(
                f"from line {rows[first].line} on, every pattern is zero past its 15th digit: a "
                "spreadsheet has turned them into numbers; import that column as text"
            )
        padded, found = pattern_text.are_padded(cells, *self), []
        for row, cell in zip(rows, cells, strict=True):
            try:
                found.append(pattern_text.decode(cell, *self, padded))
            except ValueError as error:
                sizes = "" if found else ". The surface is that of system.irs, system.irs_bits and board"
                raise ValueError(f"row {len(found) + 1} (line {row.line}) {error}{sizes}") from None
        return torch.tensor(found)


def _named(titles: Sequence[str], words: Sequence[str]) -> list[str]:
    """The titles that have the first of ``words`` that any has."""
    parts = {title: set(title.split("_")) for title in titles if not set(title.split("_")) & _OTHER_WORDS}
    return next(filter(None, ([title for title in parts if word in parts[title]] for word in words)), [])


def _readings(rows: list[Row]) -> Tensor | None:
    if not (titles := _named(list(rows[0].cells), _POWER_WORDS)):
        return None
    if len(titles) > 1:
        raise ValueError(f"both {titles[0]} and {titles[1]} may be the reading; remove or rename one")
    values = torch.tensor([row.number(titles[0], "dBm") for row in rows], dtype=torch.float64)
    words = {*titles[0].split("_"), *rows[0].cells}  # between spaces, a unit is a title of its own
    level = next((level for unit, level in _LINEAR_UNITS.items() if unit in words), None)
    if level is not None and (values <= 0).any():
        raise ValueError(
            f"line {rows[int((values <= 0).int().argmax())].line} has a linear power that is not positive"
        )
    return values if level is None else 10 * values.log10() + level
