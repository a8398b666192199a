"""Patterns, and perhaps their readings, in a file of arrays."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..numerics.notices import warn
from ._pattern_table import PATTERN_WORDS, POWER_WORDS, Log, log_names, titles_with
from .archive import Archive, open_archive
from .power_units import to_dbm, unit_in
from .text_tables import listed, title_of


def read_pattern_arrays(file: Path, board: tuple[int, int], states: int, names: object) -> Log:
    """State numbers as ``[N, rows, columns]``, ``[rows, columns, N]`` or ``[N, M]``, for (columns, rows)."""
    named = log_names(names)
    with open_archive(file, "file of patterns") as archive:
        name = named.get("pattern") or _pattern_name(archive, board)
        numbers = _state_numbers(name, _one_a_row(name, archive.read(name), board), states)
        key = next((key for key in named if key != "pattern"), None)
        found = [named[key]] if key else [x for x in _named_like(archive, POWER_WORDS) if x != name]
        found = found or _complex_readings(archive, len(numbers))
        if not found:
            return Log(numbers, None)
        if len(found) > 1:
            raise ValueError(
                f"{listed(found)} may each be the readings; name one, as names={{'power_dbm': NAME}}"
            )
        values = archive.read(found[0]).ravel()
        if len(values) != len(numbers):
            raise ValueError(f"{found[0]} must hold a reading for each of the {len(numbers)} patterns")
        power_dbm = (
            values if np.iscomplexobj(values) else to_dbm(values, unit_in(key or "") or unit_in(found[0]))
        )
        if not (good := np.isfinite(power_dbm)).all():
            raise ValueError(
                f"reading {good.argmin()} of {found[0]} is {values[good.argmin()]:g}, which is no power"
            )
        return Log(numbers, power_dbm)


def _complex_readings(archive: Archive, count: int) -> list[str]:
    """Return the arrays with a complex number for each pattern, such as a network analyser's S21."""
    vectors = (name for name, shape in archive.numeric_shapes().items() if math.prod(shape) == count)
    return [name for name in vectors if np.iscomplexobj(archive.read(name))]


def _named_like(archive: Archive, words: Sequence[str]) -> list[str]:
    names = {title_of(name): name for name in archive.numeric_shapes()}
    return [names[title] for title in titles_with(list(names), words)]


def _pattern_name(archive: Archive, board: tuple[int, int]) -> str:
    shapes = archive.numeric_shapes()
    fitting = [name for name, shape in shapes.items() if _arrangements(shape, board)]
    found = (
        [name for name in _named_like(archive, PATTERN_WORDS) if name in fitting] or fitting or list(shapes)
    )
    if len(found) != 1:
        raise ValueError(f"{archive.missing('pattern')}. Name it, as names={{'pattern': NAME}}")
    return found[0]


def _arrangements(shape: tuple[int, ...], board: tuple[int, int]) -> list[str]:
    """The ends, first or last, at which an axis of ``shape`` may count the patterns."""
    one = {board[::-1], (math.prod(board),)}
    if shape in one:
        return ["first"]
    return [end for end, rest in (("first", shape[1:]), ("last", shape[:-1])) if rest in one]


def _one_a_row(name: str, array: np.ndarray, board: tuple[int, int]) -> np.ndarray:
    ends, elements = _arrangements(array.shape, board), math.prod(board)
    if not ends or not array.size:
        raise ValueError(
            f"{name} {list(array.shape)} holds no patterns of {board[1]} rows and {board[0]} columns, which "
            f"are [N, rows, columns], [rows, columns, N] or [N, {elements}]"
        )
    if len(ends) > 1:
        warn(f"either end of {name} {list(array.shape)} could count the patterns, and the first is taken")
    return (array if ends[0] == "first" else np.moveaxis(array, -1, 0)).reshape(-1, elements)


def _state_numbers(name: str, values: np.ndarray, states: int) -> np.ndarray:
    if states == 2 and (values == -1).any() and np.isin(values, (-1, 1)).all():
        return (values == -1).astype(np.uint8)
    if np.iscomplexobj(values) or not (good := np.isin(values, np.arange(states))).all():
        other = "complex numbers" if np.iscomplexobj(values) else f"{values[~good][0]:g}"
        raise ValueError(f"{name} holds {other}, and the surface has the states 0 to {states - 1}")
    return values.astype(np.min_scalar_type(states - 1))
