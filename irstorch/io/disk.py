"""Opening and replacing files safely."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"the {what} must be given as a path, got {path!r}")
    file = Path(path).expanduser()
    if file.is_dir():
        raise ValueError(f"{path} is a folder, not a {what}")
    if not file.is_file():
        raise FileNotFoundError(f"no {what} at {path}")
    return file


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
    with Path(path).expanduser().open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
