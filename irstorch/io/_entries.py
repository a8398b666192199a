"""One variable of a file, and the part of it that an index picks."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

IS_STRUCT = "is a struct, not a numeric array; name a field of it, as {}.FIELD"
_INDEXED = re.compile(r"(.+?)\s*\[([^\[\]]*)\]\s*")


class Entry(NamedTuple):
    """One variable.

    Attributes:
        problem: Why it cannot be read as numbers.
        fields: The entries of a struct, by their dotted names; or a cell array as one array.
        cells: How many of its last axes are those of a cell array.
    """

    name: str
    shape: tuple[int, ...]
    problem: str | None
    read: Callable[[], np.ndarray] = partial(np.zeros, 0)
    fields: Callable[[], Iterable["Entry"]] = tuple
    cells: int = 0


def stacked(name: str, grid: tuple[int, ...], members: Sequence[Entry]) -> Entry:
    """Equal matrices as one array, whose last axes are those of their ``grid`` that are longer than one."""
    if not members or any(member.problem or member.shape != members[0].shape for member in members):
        return Entry(name, (), "is a cell array, and its cells are not all numeric matrices of one size")
    axes = tuple(size for size in grid if size != 1)
    shape = (*members[0].shape, *axes)
    return Entry(name, shape, None, lambda: np.stack([m.read() for m in members], -1), cells=len(axes))


def split_index(name: str) -> tuple[str, str | None]:
    """``"joint[:12]"`` to ``("joint", ":12")``."""
    return (found[1], found[2]) if (found := _INDEXED.fullmatch(name)) else (name, None)


def indexed(entry: Entry, text: str) -> Entry:
    """``entry[text]``, for a NumPy index of integers and slices. It is parsed, and never evaluated."""
    index: list[Any] = []
    for item in map(str.strip, text.removesuffix(",").split(",")):
        if item == "...":
            index.append(...)
        elif re.fullmatch(r"-?\d+", item):
            index.append(int(item))
        elif re.fullmatch(r"(-?\d+)?(\s*:\s*(-?\d+)?){1,2}", item):
            index.append(slice(*(int(end) if end.strip() else None for end in item.split(":"))))
        else:
            raise ValueError(f"{entry.name}[{text}] may hold only integers and slices, counted from 0")
    try:
        shape = np.broadcast_to(0, entry.shape)[tuple(index)].shape
    except (IndexError, ValueError, OverflowError) as error:
        raise ValueError(f"{entry.name} {list(entry.shape)} has no part [{text}]: {error}") from error
    reaches_last = len(index) == len(entry.shape) or ... in index
    cells = max(0, entry.cells - (reaches_last and isinstance(index[-1], int)))
    return Entry(entry.name, shape, None, lambda: entry.read().reshape(entry.shape)[*index], cells=cells)
