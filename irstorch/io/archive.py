"""Named arrays in a file, or in a folder of files. No object is ever unpickled."""

import json
import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics import memory_bytes, require_memory
from .disk import ARRAY_SUFFIXES, PathLike, array_files, named_errors, replacing

MAT_VARIABLE_BYTES = 2**31 - 1024
_BYTES_PER_STORED_BYTE = 4  # an array is copied as it is checked and converted


class Archive:
    """Holds a file's arrays by name.

    A dot enters a struct, and an index in brackets picks a part. An exact match wins over one in another
    letter case. In a folder, a bare array takes the name of its file, and so does a variable whose name
    several files use.

    Attributes:
        arrays: The variables that hold numbers.
        unreadable: The names of the other variables.
        cells: The names of the MATLAB cell arrays, whose cells lie along the last axes.
        has_vectors: False for MATLAB, where a vector is a matrix of one row or one column.
        ours: Whether irstorch wrote the file.
    """

    def __init__(self, path: PathLike, files: list[Path]) -> None:
        self.path = path
        self.arrays: dict[str, np.ndarray] = {}
        self.unreadable: list[str] = []
        self.cells: set[str] = set()
        contents = {file.stem: _load(file) for file in files}
        uses = Counter(name for variables in contents.values() for name in variables)
        for stem, variables in contents.items():
            for name, value in variables.items():
                if not name or uses[name] > 1:
                    name = stem if len(variables) == 1 else f"{stem}.{name}"
                self._add(str(name), value)
        self.has_vectors = all(file.suffix.lower() != ".mat" for file in files)
        self.ours = "format_version" in self

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def read(self, name: str) -> np.ndarray:
        """Return an array as float64 or complex128."""
        found = self._matches(name)
        if not found:
            raise ValueError(self.missing(name))
        if len(found) > 1:
            raise ValueError(f"{name} is there twice, as {found[0]} and {found[1]}; name one exactly")
        if found[0] not in self.arrays:
            raise ValueError(
                f"{name} is not an array of numbers, or cells of one size. Objects are never loaded; pad "
                "ragged rows with zeros, and name the field of a struct as STRUCT.FIELD"
            )
        array = self.arrays[found[0]]
        if "[" in name:
            array = _part(array, name)
        return np.asarray(array, complex if np.iscomplexobj(array) else float)

    def integer(self, name: str) -> int | None:
        """Return a whole number that irstorch stored, if it did."""
        return int(self.read(name).item()) if self.ours and name in self else None

    def json(self, name: str) -> Any:
        """Return the value that :func:`json_array` encoded, or ``None`` if there is none."""
        return json.loads(self.read(name).astype(np.uint8).tobytes()) if name in self else None

    def missing(self, *names: str) -> str:
        """Return the error message for missing arrays, which lists all variables of the file."""
        held = [f"{name} {list(array.shape)}" for name, array in self.arrays.items()]
        held += [f"{name} (not numbers)" for name in self.unreadable]
        return f"the array {' and '.join(names)} is missing; the file holds: {', '.join(held) or 'nothing'}"

    def _matches(self, name: str) -> list[str]:
        name, names = name.partition("[")[0].strip(), [*self.arrays, *self.unreadable]
        return [name] if name in names else [own for own in names if own.strip().lower() == name.lower()]

    def _add(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:  # a MATLAB struct
            value = {field: value.flat[0][field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            for field, part in value.items():
                self._add(f"{name}.{field}", part)
            return
        try:
            self.arrays[name] = _numbers(value)
        except (TypeError, ValueError):
            self.unreadable.append(name)
        if getattr(value, "dtype", None) == np.object_:
            self.cells.add(name)


@contextmanager
def open_archive(path: PathLike, what: str, version: int = 1) -> Iterator[Archive]:
    """Read a file of a format up to ``version``. A ``ValueError`` in the block gains the file's name."""
    files = array_files(path, what)
    with named_errors(path):
        archive = Archive(path, files)
        if (archive.integer("format_version") or 1) > version:
            raise ValueError(
                f"format_version is {archive.integer('format_version')}, and this irstorch reads up to "
                f"version {version}; upgrade irstorch"
            )
        yield archive


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write ``.npz`` or ``.mat`` by suffix. An earlier file is replaced only by a whole one."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"{path} must end in .npz or .mat")
    with replacing(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **arrays)
        elif max(np.asarray(array).nbytes for array in arrays.values()) > MAT_VARIABLE_BYTES:
            raise ValueError("an array is past the 2 GB that a .mat variable holds; use .npz")
        else:
            from scipy.io import savemat

            savemat(stream, arrays, oned_as="column", long_field_names=True)


def json_array(value: Any) -> np.ndarray:
    """Encode plain values as an array of bytes, which both formats can hold."""
    return np.frombuffer(json.dumps(value, default=lambda number: number.item()).encode(), np.uint8)


def _load(file: Path) -> Mapping[str, Any]:
    """Return a file's variables. A bare array has an empty name."""
    suffix, size = file.suffix.lower(), file.stat().st_size
    if suffix not in ARRAY_SUFFIXES:
        raise ValueError(f"this is not an {', '.join(ARRAY_SUFFIXES)} file")
    require_memory(_BYTES_PER_STORED_BYTE * size, "reading it")
    try:
        with warnings.catch_warnings(action="ignore"):
            content = _READERS[suffix](file)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{file.name} holds more than tensors in dicts and lists, and objects are never loaded. Convert "
            "NumPy arrays with torch.from_numpy, and write irstorch's own channels with save_channels"
        ) from error
    except MemoryError as error:
        raise ValueError(f"{file.name} promises more than memory holds ({error})") from error
    except Exception as error:  # each reader raises other types for damaged input
        raise ValueError(
            f"{file.name} is truncated or damaged (in Octave, save with -v7): {error}"
        ) from error
    return content if isinstance(content, Mapping) else {"": content}


def _read_npz(file: Path) -> dict[str, Any]:
    with np.load(file) as stored:
        size = sum(member.file_size for member in stored.zip.infolist())
        if _BYTES_PER_STORED_BYTE * size > memory_bytes():
            raise MemoryError(f"{size / 1e9:,.1f} GB when unpacked")
        variables = dict.fromkeys(stored)
        for name in variables:
            with suppress(ValueError):  # pickled objects
                variables[name] = stored[name]
        return variables


def _read_matlab(file: Path) -> dict[str, Any]:
    from hdf5storage import loadmat  # takes a moment, which most programs can do without

    return {name: value for name, value in loadmat(file, appendmat=False).items() if name[0] != "_"}


_READERS: dict[str, Callable[[Path], Any]] = {
    ".npz": _read_npz,
    ".npy": np.load,
    ".mat": _read_matlab,
    **dict.fromkeys((".pt", ".pth"), partial(torch.load, map_location="cpu", weights_only=True)),
}


def _numbers(value: Any) -> np.ndarray:
    """Return a variable as an array. A list gives the first axis, and MATLAB's cells give the last."""
    if isinstance(value, Tensor):
        return value.to(torch.promote_types(value.dtype, torch.float32)).numpy(force=True)
    if isinstance(value, list | tuple):
        return np.stack([_numbers(part) for part in value])
    array = np.asarray(value)
    if array.dtype == np.object_ and array.ndim:
        cells = np.stack([_numbers(cell) for cell in array.flat], -1)
        return cells.reshape(cells.shape[:-1] + array.squeeze().shape)
    if array.dtype.kind not in "biufc":
        raise TypeError
    return array


def _part(array: np.ndarray, name: str) -> np.ndarray:
    """Return ``array[...]`` for the index in ``name``, which is parsed and never evaluated."""
    index: list[Any] = []
    try:
        for item in name.partition("[")[2].rstrip("], ").replace(" ", "").split(","):
            if ":" in item:
                index.append(slice(*(int(end) if end else None for end in item.split(":"))))
            else:
                index.append(... if item == "..." else int(item))
        return array[tuple(index)]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{list(array.shape)} has no part {name}; an index holds only integers and slices, counted from 0"
        ) from error
