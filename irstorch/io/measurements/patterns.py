"""Files of quantised IRS patterns, as testbeds log them and as IRS boards take them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics import checks, cis
from ...physics import (
    MAX_ELEMENTS,
    Design,
    MultiUserDesign,
    System,
    Tabulated,
    at_carrier,
    feasible,
    nearest_state,
    require_plain,
)
from ..archive import open_archive
from ..disk import ARRAY_SUFFIXES, PathLike, checked_names, existing_file, named_errors, write_text
from .logs import NAMES, PATTERN_VERSION, log_from_arrays, log_from_table
from .pattern_text import FORMS, encode

_ROWS_AT_ONCE = 1024  # since indexing widens each state number to eight bytes


class Patterns(NamedTuple):
    """``[N, M]`` coefficients, and the ``[N]`` readings if the file has any."""

    irs: Tensor
    power_dbm: Tensor | None


def load_patterns(
    path: PathLike,
    system: System,
    board: Sequence[int] | None = None,
    *,
    names: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
) -> Patterns:
    """Read quantised IRS patterns, and the received powers measured with them, from a log file.

    A pattern is hex digits, bits or state numbers. It runs row by row from the top left, seen from the front,
    and that element has the highest bit. State ``k`` has the phase ``2 pi k / 2**irs_bits``, or is row ``k``
    of a :class:`Tabulated` surface. Pass the result to :func:`fit_channel`.

    Powers are in dBm, unless the heading or the cell names another unit. Other columns are ignored, but one
    that looks like a setting, such as an angle, gets a warning. A pattern that a spreadsheet has turned into
    a number raises an error that names its row.

    Args:
        path: A text table of up to 100 MB, such as a CSV file; or an ``.npz``, ``.npy``, ``.mat`` or ``.pt``
            file of state numbers.
        system: Gives the IRS size and its states. It needs ``irs_bits`` or a :class:`Tabulated` surface.
        board: The (columns, rows) of the hardware, if blocks of its elements switch together and count as one
            element of ``system``. Each must be a multiple of that side of ``system.irs``.
        names: The file's own headings or array names, as ``{"pattern": "cfg", "power_dbm": "S21"}``. The
            second key may give another unit, as ``"power_uw"``, or leave the unit to the heading, as
            ``"power"``.
        where: Keep only the rows of a table that have these values, as ``{"angle": 30}``.

    Returns:
        The named tuple ``(irs, power_dbm)`` of the ``[N, M]`` reflection coefficients and the ``[N]`` powers
        in dBm. ``power_dbm`` is ``None`` if the file has no readings. Complex readings, such as a network
        analyser's S21 as an array or as the columns ``real`` and ``imag``, are returned as they are.
    """
    file, states, owners = existing_file(path, "file of patterns"), _states(system), _owners(system, board)
    names, is_table = checked_names(names, NAMES), file.suffix.lower() not in ARRAY_SUFFIXES
    if where and not (is_table and isinstance(where, Mapping)):
        raise ValueError(f"where chooses the rows of a text table, as {{'angle': 30}}; got {where!r}")
    if is_table:
        with named_errors(path):
            log = log_from_table(file, owners.size, len(states), names, where or {})
    else:
        with open_archive(file, "file of patterns") as archive:
            log = log_from_arrays(archive, owners.shape[::-1], len(states), names)
    merged = log.numbers[:, np.unique(owners, return_index=True)[1]]  # one place for each element
    if (split := (merged[:, owners.ravel()] != log.numbers).any(1)).any():
        place = f"pattern {split.argmax()}" if log.lines is None else f"line {log.lines[split.argmax()]}"
        raise ValueError(
            f"{path}: {place} gives different states to elements that count as one under this board"
        )
    irs = torch.cat([states[rows.long()] for rows in torch.from_numpy(merged).split(_ROWS_AT_ONCE)])
    return Patterns(irs, None if log.power_dbm is None else torch.from_numpy(log.power_dbm))


def save_patterns(
    design: Design | MultiUserDesign | Tensor,
    system: System,
    path: PathLike,
    form: str = "hex",
    board: Sequence[int] | None = None,
) -> None:
    """Write quantised IRS patterns to a text table that :func:`load_patterns` reads.

    The table has one row for each pattern, and its columns are separated by semicolons.

    Args:
        design: A design, whose ``irs`` is written, or ``[N, M]`` reflection coefficients. Each coefficient
            must be a state of the surface.
        system: Gives the IRS size and its states. It needs ``irs_bits`` or a :class:`Tabulated` surface.
        path: The file to write.
        form: ``"hex"``, ``"bits"`` or ``"states"``. A spreadsheet may turn bits into a number, but leaves the
            other two forms unchanged.
        board: The (columns, rows) of the hardware, if blocks of its elements switch together and count as one
            element of ``system``.
    """
    check_patterns(system, form, board)
    irs, states = (design if isinstance(design, Tensor) else design.irs).detach().cpu(), _states(system)
    if irs.ndim != 2 or irs.shape[1] != system.irs_elements:
        raise ValueError(f"irs must be [N, {system.irs_elements}] coefficients, got shape {list(irs.shape)}")
    lines, owners = ["N;Pattern;format_version"], _owners(system, board)
    for index, own in enumerate(irs):
        numbers = nearest_state(own, states)
        if not (own - states[numbers]).abs().max() < 1e-3:
            raise ValueError(f"design {index} has a coefficient that is no state of this surface")
        lines.append(
            f"{index};{encode(numbers[owners.ravel()].tolist(), len(states), form)};{PATTERN_VERSION}"
        )
    write_text(path, "\n".join(lines) + "\n")


def check_patterns(system: System, form: str, board: Sequence[int] | None) -> None:
    """Refuse what could not be saved as patterns."""
    checks.choice("the form of patterns", form, FORMS)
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
    return feasible(cis(phases)[:, None].expand(-1, system.irs_elements), system)[:, 0].to(torch.complex64)


def _owners(system: System, board: Sequence[int] | None) -> np.ndarray:
    """Return ``[rows, columns]``, the element of ``system`` at each place, from the top left of the board."""
    sides = checks.entries("board", system.irs if board is None else board, 2, "columns, rows")
    columns, rows = (checks.integer("board", side) for side in sides)
    checks.integer("the elements of board", columns * rows, 1, MAX_ELEMENTS)
    if columns % system.irs[0] or rows % system.irs[1]:
        raise ValueError(
            f"a board of {columns} x {rows} does not divide into system.irs={list(system.irs)} blocks"
        )
    across, up = np.arange(columns) * system.irs[0] // columns, np.arange(rows) * system.irs[1] // rows
    return across * system.irs[1] + up[::-1, None]
