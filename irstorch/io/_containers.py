"""Listing what ``.npz``, MATLAB v5 to v7 and HDF5 files hold, without reading their numbers."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

_MAT_NUMBERS = ("double", "single", "int", "uint", "logical")
_MAT_COMPRESSED, _MAT_OPAQUE = 15, 17
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Entry(NamedTuple):
    """One variable.

    Attributes:
        problem: Why it cannot be read as numbers.
        fields: The entries of a struct, by their dotted names.
    """

    name: str
    shape: tuple[int, ...]
    problem: str | None
    read: Callable[[], np.ndarray] = partial(np.zeros, 0)
    fields: Callable[[], Iterable["Entry"]] = tuple


Lister = Callable[[BinaryIO, ExitStack], Iterator[Entry]]


def lister_for(head: bytes) -> Lister:
    """The reader for a file that begins with these 520 bytes. MATLAB puts a banner before its HDF5."""
    if head[:2] == b"PK":
        return npz_entries
    if _HDF5_SIGNATURE in (head[:8], head[512:520]) or head[:10] == b"MATLAB 7.3":
        return _hdf5_entries
    if head[:6] == b"MATLAB" or head[126:128] in (b"IM", b"MI"):
        return _mat5_entries
    if len(head) < 6:
        raise ValueError("the file is empty or truncated")
    raise ValueError("this is not an .npz file or a .mat file (in Octave, save with -v7)")


def npz_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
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
        yield Entry(member.filename[:-4], shape, problem, partial(read, member))


def _mat5_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
    """SciPy gets one variable at a time, because one string or table stops it from listing a file."""
    from scipy.io import loadmat, whosmat

    banner = stream.read(128)
    order, size, position = "<" if banner[126:] == b"IM" else ">", stream.seek(0, 2), 128

    def read(name: str, start: int, length: int) -> np.ndarray:
        stream.seek(start)
        return loadmat(io.BytesIO(banner + stream.read(length)))[name]

    while position != size:
        stream.seek(position)
        kind, length = struct.unpack(f"{order}II", stream.read(8))
        start, position = position, position + 8 + length
        if position > size:
            raise EOFError(f"{position - size:,} bytes are missing")
        head = stream.read(min(length, 4096))
        head = zlib.decompressobj().decompress(head, 4096)[8:] if kind == _MAT_COMPRESSED else head
        if not head:
            continue
        if struct.unpack_from(f"{order}I", head, 8)[0] & 0xFF == _MAT_OPAQUE:
            yield Entry(_element_text(head[16:], order), (), _not_numbers("string, table or other object"))
            continue
        ((name, shape, kind),) = whosmat(io.BytesIO(banner + struct.pack(f"{order}II", 14, len(head)) + head))
        load = partial(read, name, start, 8 + length)
        if kind == "struct" and math.prod(shape) == 1:
            yield Entry(name, (), _IS_STRUCT.format(name), fields=partial(_struct_fields, name, load))
        elif name != "__function_workspace__":
            yield Entry(
                name, tuple(shape), None if kind.startswith(_MAT_NUMBERS) else _not_numbers(kind), load
            )


def _element_text(data: bytes, order: str) -> str:
    tag, length = struct.unpack_from(f"{order}II", data)
    return (data[4 : 4 + (tag >> 16)] if tag >> 16 else data[8 : 8 + length]).decode("latin-1")


def _struct_fields(name: str, load: Callable[[], np.ndarray]) -> Iterator[Entry]:
    record = load()
    for field in record.dtype.names or ():
        value, full = record[field].item(), f"{name}.{field}"
        if type(value) is np.ndarray and value.dtype.kind in "biufc":
            yield Entry(full, value.shape, None, partial(np.asarray, value))
        elif type(value) is np.ndarray and value.dtype.names and value.size == 1:
            inner = partial(_struct_fields, full, partial(np.asarray, value))
            yield Entry(full, (), _IS_STRUCT.format(full), fields=inner)
        else:
            yield Entry(full, (), _not_numbers("text, cell or object"))


def _hdf5_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
    import h5py

    matlab = stream.read(6) == b"MATLAB"

    def read(node: Any, reverse: bool) -> np.ndarray:
        array = node[()]
        array = array["real"] + 1j * array["imag"] if array.dtype.names else array
        return array.T if reverse else array

    def entry(name: str, node: Any) -> Entry:
        if node is None:
            return Entry(name, (), "is a link, not a numeric array")
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group) and kind in ("", "struct"):
            return Entry(name, (), _IS_STRUCT.format(name), fields=partial(members, node, f"{name}."))
        if "MATLAB_sparse" in node.attrs:
            return Entry(name, (), _not_numbers("sparse matrix"))
        # A string or a table is stored as a row of integers that point elsewhere.
        if "MATLAB_object_decode" in node.attrs or (kind and not kind.startswith(_MAT_NUMBERS)):
            return Entry(name, (), _not_numbers(kind or "object"))
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.shape is None:
            return Entry(name, (), "is a link, not a numeric array")
        if node.attrs.get("MATLAB_empty", 0) and node.size <= 8:
            return Entry(name, tuple(int(n) for n in node[()].ravel()), None)
        numeric = node.dtype.kind in "biufc" or set(node.dtype.names or ()) == {"real", "imag"}
        reverse = matlab or bool(kind)  # MATLAB stores axes reversed
        shape = node.shape[::-1] if reverse else node.shape
        return Entry(name, shape, None if numeric else "is not a numeric array", partial(read, node, reverse))

    def members(group: Any, prefix: str) -> Iterator[Entry]:
        for name in group:
            if not name.startswith("#"):  # MATLAB's own bookkeeping
                hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
                yield entry(prefix + name, group[name] if hard else None)

    return members(stack.enter_context(h5py.File(stream, "r")), "")


_IS_STRUCT = "is a struct, not a numeric array; name a field of it, as {}.FIELD"


def _not_numbers(kind: str) -> str:
    return f"is a MATLAB {kind}, not a full numeric array"
