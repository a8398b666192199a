"""Opening and replacing files safely."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".pt", ".pth", ".h5", ".hdf5")


def existing_file(path: PathLike, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"the {what} must be given as a path, got {path!r}")
    file = Path(path).expanduser()
    if file.is_dir():
        raise ValueError(f"{path} is a folder, not a {what}")
    if not file.is_file():
        raise FileNotFoundError(f"no {what} at {path}")
    return file


def array_files(path: PathLike, what: str) -> list[Path]:
    """The file at ``path``, or the files of arrays that lie directly in that folder."""
    if not isinstance(path, str | os.PathLike) or not (folder := Path(path).expanduser()).is_dir():
        return [existing_file(path, what)]
    shown = (file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))
    if not (files := sorted(file for file in shown if file.suffix.lower() in ARRAY_SUFFIXES)):
        raise ValueError(f"{path} is a folder with no file that ends in {', '.join(ARRAY_SUFFIXES)}")
    return files


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of ``path`` only once it is whole and on the disk."""
    file = Path(path).expanduser()
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{file.name}.{os.getpid()}.partial")
    try:
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def digest(path: PathLike) -> str:
    if Path(path).expanduser().is_dir():
        listing = [(file.name, digest(file)) for file in array_files(path, "folder")]
        return hashlib.sha256(repr(listing).encode()).hexdigest()
    with Path(path).expanduser().open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
