"""Named arrays in ``.npz`` and ``.mat`` files. Headers are read first, and nothing is unpickled."""

import math
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..numerics.limits import require_memory
from .disk import PathLike, existing_file, replacing

MAT_VARIABLE_BYTES = 2**31 - 1024
_MAT_NUMBERS = ("double", "single", "int", "uint", "logical")


class _Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    problem: str | None  # why it cannot be read as numbers
    read: Callable[[], np.ndarray]


class Archive:
    """A file's arrays, looked up by name in any letter case.

    Attributes:
        has_vectors: False for MATLAB, where a vector is a matrix of one row or one column.
    """

    def __init__(self, entries: Iterable[_Entry], has_vectors: bool) -> None:
        self.has_vectors = has_vectors
        self._entries: dict[str, list[_Entry]] = {}
        for entry in entries:
            self._entries.setdefault(entry.name.strip().lower(), []).append(entry)

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._entries

    def shape(self, name: str) -> tuple[int, ...]:
        return self._entry(name).shape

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
        if "format_version" in self and (found := self.read("format_version").ravel().tolist()) != [
            supported
        ]:
            text = ", ".join(f"{value:g}" for value in found)
            raise ValueError(
                f"format_version is {text}, and this irstorch reads version {supported}; upgrade irstorch"
            )

    def _entry(self, name: str) -> _Entry:
        found = self._entries.get(name.lower())
        if not found:
            held = ", ".join(entries[0].name for entries in list(self._entries.values())[:24])
            raise ValueError(f"the array {name} is missing; the file holds: {held or 'nothing'}")
        if len(found) > 1:
            raise ValueError(f"{name} is there twice, as {found[0].name} and {found[1].name}; keep one")
        if found[0].problem:
            raise ValueError(f"{name} {found[0].problem}")
        return found[0]


@contextmanager
def open_archive(path: PathLike, what: str) -> Iterator[Archive]:
    """Open by content, whatever the suffix. A ``ValueError`` in the block gains the file's name."""
    file = existing_file(path, what)
    with ExitStack() as stack:
        stream = stack.enter_context(file.open("rb"))
        head = stream.read(128)
        try:
            if head[:2] == b"PK":
                lister = _npz_entries
            elif head[:10] == b"MATLAB 7.3" or head[:4] == b"\x89HDF":
                lister = _hdf5_entries
            elif head[:6] == b"MATLAB" or head[126:] in (b"IM", b"MI"):
                lister = _mat5_entries
            elif len(head) < 6:
                raise ValueError("the file is empty or truncated")
            else:
                raise ValueError("this is not an .npz file or a .mat file (in Octave, save with -v7)")
            stream.seek(0)
            with _decoding("the list of arrays cannot be read"):
                archive = Archive(lister(stream, stack), has_vectors=lister is _npz_entries)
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


def _npz_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[_Entry]:
    archive = stack.enter_context(zipfile.ZipFile(stream))

    def read(member: zipfile.ZipInfo) -> np.ndarray:
        with archive.open(member) as data:
            return np.lib.format.read_array(data, allow_pickle=False)

    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        with archive.open(member) as data:
            first = np.lib.format.read_magic(data) == (1, 0)
            shape, _, dtype = (
                np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            )(data)
        problem = None
        if dtype.hasobject:
            problem = "holds pickled objects, which are never loaded; pad ragged rows with zeros or NaN"
        elif dtype.kind not in "biufc":
            problem = f"holds {dtype} values, not numbers"
        elif math.prod(shape) * dtype.itemsize > member.file_size:
            problem = f"is truncated: its header promises {list(shape)}, more than the file holds"
        yield _Entry(member.filename[:-4], shape, problem, partial(read, member))


def _mat5_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[_Entry]:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> np.ndarray:
        stream.seek(0)
        return loadmat(stream, variable_names=[name])[name]

    # SciPy lists a cut file without complaint, so follow the variables' lengths to its end first.
    order, size, position = "<" if stream.read(128)[126:] == b"IM" else ">", stream.seek(0, 2), 128
    while position < size:
        stream.seek(position)
        position += 8 + struct.unpack(f"{order}II", stream.read(8))[1]
    if position > size:
        raise EOFError(f"{position - size:,} bytes are missing")
    stream.seek(0)
    for name, shape, kind in whosmat(stream):
        problem = None if kind.startswith(_MAT_NUMBERS) else f"is a MATLAB {kind}, not a full numeric array"
        yield _Entry(name, tuple(shape), problem, partial(read, name))


def _hdf5_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[_Entry]:
    import h5py

    matlab = stream.read(6) == b"MATLAB"
    file = stack.enter_context(h5py.File(stream, "r"))

    def read(node: Any) -> np.ndarray:
        array = node[()]
        array = array["real"] + 1j * array["imag"] if array.dtype.names else array
        return array.T if matlab or "MATLAB_class" in node.attrs else array  # MATLAB stores axes reversed

    for name in file:
        node = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.shape is None:
            yield _Entry(name, (), "is a struct or a link, not a numeric array", partial(np.zeros, 0))
        elif node.attrs.get("MATLAB_empty", 0) and node.size <= 8:
            yield _Entry(name, tuple(int(n) for n in node[()].ravel()), None, partial(np.zeros, 0))
        else:
            numeric = node.dtype.kind in "biufc" or set(node.dtype.names or ()) == {"real", "imag"}
            numeric = numeric and node.attrs.get("MATLAB_class") not in (b"char", "char")
            shape = node.shape[::-1] if matlab or "MATLAB_class" in node.attrs else node.shape
            yield _Entry(name, shape, None if numeric else "is not a numeric array", partial(read, node))
