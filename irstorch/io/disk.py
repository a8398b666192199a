"""Opening and replacing files safely."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".pt", ".pth")


def existing_file(path: PathLike, what: str) -> Path:
    file = Path(str(path)).expanduser()
    if file.is_dir():
        raise ValueError(f"{path} is a folder, not a {what}")
    if not file.is_file():
        raise FileNotFoundError(f"no {what} at {path}")
    return file


def array_files(path: PathLike, what: str) -> list[Path]:
    """The file at ``path``, or the files of arrays that lie directly in that folder."""
    folder = Path(str(path)).expanduser()
    if not folder.is_dir():
        return [existing_file(path, what)]
    files = [file for file in sorted(folder.glob("[!.]*")) if file.suffix.lower() in ARRAY_SUFFIXES]
    if not files:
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


@contextmanager
def named_errors(path: object) -> Iterator[None]:
    """Begin the message of any ``ValueError`` in the block with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def checked_names(names: object, known: Sequence[str]) -> dict[str, Any]:
    """Check a reader's option ``names``, and return it with its keys as they are spelled in ``known``."""
    if not isinstance(names, Mapping | None):
        raise ValueError(
            f"names must map irstorch's names to the file's, as {{{known[0]!r}: 'x'}}; got {names!r}"
        )
    return {spelled(key, known): name and str(name) for key, name in (names or {}).items()}


def spelled(key: object, known: Sequence[str]) -> str:
    """Return the name among ``known`` that ``key`` stands for, in any letter case."""
    for name in known:
        if name.lower() == str(key).lower():
            return name
    raise ValueError(f"{key!r} is not one of irstorch's names here, such as {', '.join(known[:8])}")


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
