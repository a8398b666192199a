"""Listing what the files of NumPy and PyTorch hold. No object in them is ever built."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import IO, Any, BinaryIO

import numpy as np
import torch

from ._entries import IS_STRUCT, Entry

# What a bare array is called until the archive names it after its file.
BARE = ""


def zip_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
    """List the variables of an ``.npz`` file, or of a ``.pt`` file, which is a zip file too."""
    archive = stack.enter_context(zipfile.ZipFile(stream))
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        yield from torch_entries(stream, stack)
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            yield _npy_entry(member.filename[:-4], partial(archive.open, member), member.file_size)


def npy_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
    def rewound() -> AbstractContextManager[IO[bytes]]:
        stream.seek(0)
        return nullcontext(stream)

    yield _npy_entry(BARE, rewound, stream.seek(0, 2))


def _npy_entry(name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Entry:
    def read() -> np.ndarray:
        with opened() as data:
            return np.lib.format.read_array(data, allow_pickle=False)

    with opened() as data:
        first = np.lib.format.read_magic(data) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(data)
    problem = None
    if dtype.hasobject:
        problem = "holds pickled objects, which are never loaded; pad ragged rows with zeros or NaN"
    elif dtype.kind not in "biufc":
        problem = f"holds {dtype} values, not numbers"
    elif math.prod(shape) * dtype.itemsize > size:
        problem = f"is truncated: its header promises {list(shape)}, more than the file holds"
    return Entry(name, shape, problem, read)


def torch_entries(stream: BinaryIO, stack: ExitStack) -> Iterator[Entry]:
    stream.seek(0)
    try:
        content = torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise PermissionError(
            "it holds more than tensors in dicts and lists, and objects are never loaded. Convert NumPy "
            "arrays with torch.from_numpy, and write irstorch's own channels with save_channels"
        ) from error
    if isinstance(content, Mapping):
        yield from (_torch_entry(str(name), value) for name, value in content.items())
    else:
        yield _torch_entry(BARE, content)


def _torch_entry(name: str, value: Any) -> Entry:
    if isinstance(value, int | float | complex):
        value = torch.from_numpy(np.asarray(value))
    if isinstance(value, list | tuple) and value:
        parts = [_torch_entry(name, part) for part in value]
        if all(not part.problem and part.shape == parts[0].shape for part in parts):  # a list of samples
            return Entry(
                name, (len(parts), *parts[0].shape), None, lambda: np.stack([p.read() for p in parts])
            )
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        fields = [_torch_entry(f"{name}.{key}", part) for key, part in value.items()]
        return Entry(name, (), IS_STRUCT.format(name), fields=lambda: fields)
    if not isinstance(value, torch.Tensor) or value.layout != torch.strided or value.is_quantized:
        return Entry(name, (), "is not a dense tensor of numbers")
    wide = torch.complex128 if value.is_complex() else torch.float64
    return Entry(name, tuple(value.shape), None, lambda: value.to(wide).numpy(force=True))
