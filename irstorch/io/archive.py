"""Named arrays in a file, or in a folder of files. Headers are read first, and no object is unpickled."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics.limits import require_memory
from ..numerics.notices import warn
from ._entries import Entry, indexed, split_index
from ._matlab_files import hdf5_entries, mat5_entries
from ._python_files import BARE, npy_entries, torch_entries, zip_entries
from .disk import PathLike, array_files, replacing

MAT_VARIABLE_BYTES = 2**31 - 1024
_DEEPEST_STRUCT = 8
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OLD_TORCH_SIGNATURE = b"\x80\x02\x8a\x0a"


class Archive:
    """A file's arrays by name. A dot enters a struct, and an index in brackets picks a part.

    An exact match wins over one in another letter case.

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

    def cells(self, name: str) -> int:
        """How many of the array's last axes are those of a cell array."""
        return self._entry(name).cells

    def unreadable(self) -> list[str]:
        """The variables that may hold numbers in a form that cannot be read, such as ragged cells."""
        forms = ("cell", "sparse", "struct", "pickled")
        return [e.name for e in self._everything if any(form in (e.problem or "") for form in forms)]

    def numeric_shapes(self, without: Iterable[str] = ()) -> dict[str, tuple[int, ...]]:
        used = {self._entry(name).name for name in without}
        return {e.name: e.shape for e in self._everything if not e.problem and e.name not in used}

    def may_be_a_link(self, name: str) -> bool:
        """Whether an array is complex, or holds anything but the whole numbers of a setting or an index."""
        array = self.read(name)
        return np.iscomplexobj(array) or not np.array_equal(array, array.round())

    def missing(self, name: str, *others: str) -> str:
        """Return the error message for missing arrays, which lists all arrays of the file."""
        held = (f"{e.name} {'(not numbers)' if e.problem else list(e.shape)}" for e in self._everything)
        more = f", and so is {' and '.join(others)}" * bool(others)
        return f"the array {name} is missing{more}; the file holds: {', '.join(held) or 'nothing'}"

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse at once if these arrays, with the copies made while checking them, cannot fit in memory."""
        sizes = {entry.name: math.prod(entry.shape) for entry in map(self._whole, names)}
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
        found = self.read("format_version").ravel().tolist() if self.ours else [1]
        if found not in ([version] for version in range(1, supported + 1)):
            text = ", ".join(f"{value:g}" for value in found)
            raise ValueError(
                f"format_version is {text}, and this irstorch reads up to version {supported}; upgrade "
                "irstorch"
            )

    def warn_of_twins(self, names: Iterable[str]) -> None:
        """Warn if an array that the user did not name also exists in another letter case."""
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
        entries = self._top + (self._everything if "." in name else [])
        for wanted in (name, split_index(name)[0]):
            exact = [entry for entry in entries if entry.name == wanted]
            if found := exact or [entry for entry in entries if entry.name.strip().lower() == wanted.lower()]:
                return list({entry.name: entry for entry in found}.values())
        return []

    def _whole(self, name: str) -> Entry:
        found = self._matches(name)
        if not found:
            raise ValueError(self.missing(name))
        if len(found) > 1:
            raise ValueError(
                f"{name} is there twice, as {found[0].name} and {found[1].name}; name one exactly"
            )
        entry = found[0]
        if entry.problem:  # a cell array is opened only when it is asked for
            entry = next((own for own in self._everything if own.name == entry.name), entry)
        if entry.problem:
            raise ValueError(f"{name} {entry.problem}")
        return entry

    def _entry(self, name: str) -> Entry:
        entry, index = self._whole(name), split_index(name)[1]
        return entry if index is None or entry.name.lower() == name.lower() else indexed(entry, index)


@contextmanager
def open_archive(path: PathLike, what: str) -> Iterator[Archive]:
    """Open by content, whatever the suffix. A ``ValueError`` in the block gains the file's name."""
    files = array_files(path, what)
    with ExitStack() as stack:
        try:
            contents = {file: _listed(file, stack, named=len(files) > 1) for file in files}
            has_vectors = not any(matlab for _, matlab in contents.values())
            yield Archive(path, _pooled({file: own for file, (own, _) in contents.items()}), has_vectors)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error


def _listed(file: Path, stack: ExitStack, named: bool) -> tuple[list[Entry], bool]:
    """A file's entries, and whether it is one of MATLAB's, which puts a banner before its HDF5."""
    stream, label = stack.enter_context(file.open("rb")), f"{file.name}: " * named
    head = stream.read(520)
    if head[:2] == b"PK":
        lister = zip_entries
    elif head[:6] == b"\x93NUMPY":
        lister = npy_entries
    elif head[:4] == _OLD_TORCH_SIGNATURE:
        lister = torch_entries
    elif _HDF5_SIGNATURE in (head[:8], head[512:520]) or head[:10] == b"MATLAB 7.3":
        lister = hdf5_entries
    elif head[:6] == b"MATLAB" or head[126:128] in (b"IM", b"MI"):
        lister = mat5_entries
    elif len(head) < 6:
        raise ValueError(f"{label}the file is empty or truncated")
    else:
        raise ValueError(f"{label}this is not an .npz, .npy, .pt or .mat file (in Octave, save with -v7)")
    stream.seek(0)
    with _decoding(f"{label}the list of arrays cannot be read"):
        return list(lister(stream, stack)), lister in (hdf5_entries, mat5_entries)


def _pooled(contents: Mapping[Path, list[Entry]]) -> Iterator[Entry]:
    """A bare array takes the name of its file. So does a variable whose name several files use."""
    uses = Counter(entry.name for entries in contents.values() for entry in entries)
    for file, entries in contents.items():
        for entry in entries:
            if entry.name == BARE or (uses[entry.name] > 1 and len(contents) > 1):
                entry = _renamed(entry, entry.name, file.stem + f".{entry.name}" * (len(entries) > 1))
            yield entry


def _renamed(entry: Entry, old: str, new: str) -> Entry:
    return entry._replace(
        name=new + entry.name.removeprefix(old),
        fields=lambda: [_renamed(e, old, new) for e in entry.fields()],
    )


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
    except PermissionError as error:
        raise ValueError(f"{failure}: {error}") from error
    except Exception as error:  # each parser raises other exception types for damaged input
        raise ValueError(f"{failure}: the file is truncated or damaged ({error})") from error
