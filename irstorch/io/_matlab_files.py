"""Listing what MATLAB v5 to v7 files and HDF5 files hold, without reading their numbers."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ._entries import IS_STRUCT, Entry, stacked

_MAT_NUMBERS = ("double", "single", "int", "uint", "logical")
_MAT_COMPRESSED, _MAT_OPAQUE = 15, 17


def mat5_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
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
            yield Entry(name, (), IS_STRUCT.format(name), fields=partial(_struct_fields, name, load))
        elif kind == "cell":
            yield Entry(name, (), _not_numbers("cell array"), fields=partial(_cell_array, name, load))
        elif name != "__function_workspace__":
            yield Entry(
                name, tuple(shape), None if kind.startswith(_MAT_NUMBERS) else _not_numbers(kind), load
            )


def _element_text(data: bytes, order: str) -> str:
    tag, length = struct.unpack_from(f"{order}II", data)
    return (data[4 : 4 + (tag >> 16)] if tag >> 16 else data[8 : 8 + length]).decode("latin-1")


def _struct_fields(name: str, load: Callable[[], np.ndarray]) -> Iterator[Entry]:
    record = load()
    return (_loaded(f"{name}.{field}", record[field].item()) for field in record.dtype.names or ())


def _cell_array(name: str, load: Callable[[], np.ndarray]) -> Iterator[Entry]:
    try:
        yield _loaded(name, load())
    except (TypeError, ValueError):  # SciPy fails on a string or a table in a cell
        return


def _loaded(name: str, value: Any) -> Entry:
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return Entry(name, value.shape, None, partial(np.asarray, value))
    if type(value) is np.ndarray and value.dtype.kind == "O":
        return stacked(name, value.shape, [_loaded(name, cell) for cell in value.flat])
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        fields = partial(_struct_fields, name, partial(np.asarray, value))
        return Entry(name, (), IS_STRUCT.format(name), fields=fields)
    return Entry(name, (), _not_numbers("text or object"))


def hdf5_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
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
            return Entry(name, (), IS_STRUCT.format(name), fields=partial(members, node, f"{name}."))
        if "MATLAB_sparse" in node.attrs:
            return Entry(name, (), _not_numbers("sparse matrix"))
        if kind == "cell" and isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            return Entry(name, (), _not_numbers("cell array"), fields=partial(cell_array, name, node))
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

    def cell_array(name: str, node: Any) -> Iterator[Entry]:
        cells = node[()].T
        yield stacked(
            name, cells.shape, [entry(name, node.file[cell] if cell else None) for cell in cells.flat]
        )

    def members(group: Any, prefix: str) -> Iterator[Entry]:
        for name in group:
            if not name.startswith("#"):  # MATLAB's own bookkeeping
                hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
                yield entry(prefix + name, group[name] if hard else None)

    return members(stack.enter_context(h5py.File(stream, "r")), "")


def _not_numbers(kind: str) -> str:
    return f"is a MATLAB {kind}, not a full numeric array"
