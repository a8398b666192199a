"""Named arrays in ``.npz`` and ``.mat`` files. Headers are read first, and nothing is unpickled."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics.limits import require_memory
from ..numerics.notices import warn
from ._containers import Entry, lister_for, npz_entries
from .disk import PathLike, existing_file, replacing

MAT_VARIABLE_BYTES = 2**31 - 1024
_DEEPEST_STRUCT = 8


class Archive:
    """A file's arrays by name. A dot enters a struct, and an exact match wins over another letter case.

    Attributes:
        has_vectors: False for MATLAB, where a vector is a matrix of one row or one column.
    """

    def __init__(self, path: PathLike, entries: Iterable[Entry], has_vectors: bool) -> None:
        self.path, self.has_vectors, self._top = path, has_vectors, list(entries)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    @property
    def ours(self) -> bool:
        """Whether irstorch wrote it."""
        return "format_version" in self

    def shape(self, name: str) -> tuple[int, ...]:
        return self._entry(name).shape

    def numeric_shapes(self, without: Iterable[str] = ()) -> dict[str, tuple[int, ...]]:
        used = {self._entry(name).name for name in without}
        return {e.name: e.shape for e in self._everything if not e.problem and e.name not in used}

    def may_be_a_link(self, name: str) -> bool:
        """Whether an array is complex, or holds anything but the whole numbers of a setting or an index."""
        array = self.read(name)
        return np.iscomplexobj(array) or not np.array_equal(array, array.round())

    def missing(self, name: str) -> str:
        """The complaint that there is no such array, with all that there is."""
        held = (f"{e.name} {'(not numbers)' if e.problem else list(e.shape)}" for e in self._everything)
        return f"the array {name} is missing; the file holds: {', '.join(held) or 'nothing'}"

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse at once if these arrays, with the copies made while checking them, cannot fit in memory."""
        sizes = {name: math.prod(self.shape(name)) for name in names}
        largest = max(sizes, key=sizes.__getitem__)
        require_memory(
            32 * sum(sizes.values()), f"reading {largest} {list(self.shape(largest))} and the rest"
        )

    def read(self, name: str) -> np.ndarray:
        """The array as float64 or complex128."""
        entry = self._entry(name)
        self.reserve([name])
        with _decoding(f"{name} cannot be read"):
            array = entry.read().reshape(entry.shape)
        return np.asarray(array, dtype=complex if np.iscomplexobj(array) else float)

    def check_version(self, supported: int) -> None:
        """A file without a version is a user's own, and is read as the first format."""
        if self.ours and (found := self.read("format_version").ravel().tolist()) != [supported]:
            text = ", ".join(f"{value:g}" for value in found)
            raise ValueError(
                f"format_version is {text}, and this irstorch reads version {supported}; upgrade irstorch"
            )

    def warn_of_twins(self, names: Iterable[str]) -> None:
        """Say so where an array that nobody named has a twin in another letter case."""
        for name in names:
            twins = {entry.name for entry in self._top if entry.name.lower() == name.lower()}
            if name in twins and len(twins) > 1:
                warn(f"{self.path} has {name} twice; {name} is read, and {min(twins - {name})} is not")

    @cached_property
    def _everything(self) -> list[Entry]:
        """Every entry, with the fields of structs in place of the structs."""
        entries = self._top
        with _decoding("a struct cannot be read"):
            for _ in range(_DEEPEST_STRUCT):
                entries = [inner for entry in entries for inner in list(entry.fields()) or [entry]]
        return entries

    def _matches(self, name: str) -> list[Entry]:
        entries = self._everything if "." in name else self._top
        exact = [entry for entry in entries if entry.name == name]
        return exact or [entry for entry in entries if entry.name.strip().lower() == name.lower()]

    def _entry(self, name: str) -> Entry:
        found = self._matches(name)
        if not found:
            raise ValueError(self.missing(name))
        if len(found) > 1:
            raise ValueError(
                f"{name} is there twice, as {found[0].name} and {found[1].name}; name one exactly"
            )
        if found[0].problem:
            raise ValueError(f"{name} {found[0].problem}")
        return found[0]


@contextmanager
def open_archive(path: PathLike, what: str) -> Iterator[Archive]:
    """Open by content, whatever the suffix. A ``ValueError`` in the block gains the file's name."""
    file = existing_file(path, what)
    with ExitStack() as stack:
        stream = stack.enter_context(file.open("rb"))
        try:
            lister = lister_for(stream.read(520))
            stream.seek(0)
            with _decoding("the list of arrays cannot be read"):
                archive = Archive(path, lister(stream, stack), has_vectors=lister is npz_entries)
            yield archive
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write ``.npz`` or ``.mat`` by suffix. An earlier file is replaced only by a whole one."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"{path} must end in .npz or .mat")
    with replacing(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **arrays)
            return
        from scipy.io import savemat

        for name, array in arrays.items():
            if np.asarray(array).nbytes > MAT_VARIABLE_BYTES:
                raise ValueError(f"{name} is past the 2 GB that a .mat variable holds; use .npz")
        savemat(stream, dict(arrays), oned_as="column", long_field_names=True)


@contextmanager
def _decoding(failure: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # each of the three parsers has its own assortment for damaged input
        raise ValueError(f"{failure}: the file is truncated or damaged ({error})") from error
