"""The kernels' files, and the Python that they mirror.

The build runs this module too, so it imports neither torch nor irstorch.
"""

import hashlib
import json
import re
from pathlib import Path

KERNELS = Path(__file__).resolve().parent / "kernels"
GPU_KERNELS = KERNELS.parent / "gpu"
MAIN = KERNELS / "kernels.cpp"
PACKAGE = KERNELS.parents[1]
# The digests of the sources on which the parity tests last passed. tools/verify_kernels.py writes it.
VERIFIED = KERNELS / "verified.json"


def library_path(instructions: str) -> Path:
    """The build for one set of vector instructions. It is named after its sources, so none is ever stale."""
    sources = _sources()
    digest = hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()
    return KERNELS / f"{instructions}-{digest[:12]}.so"


def mirrored_files() -> list[str]:
    """The Python files, within the package, that the kernels name in their lines ``Mirrors:``."""
    texts = [*_sources().values(), *map(_read, _gpu_sources())]
    lines = re.findall(rb"^(?://|#) Mirrors:(.*)", b"\n".join(texts), re.M)
    return sorted(set(b" ".join(lines).decode().split()))


def source_digests() -> dict[str, str]:
    """A digest of each kernel and of each file that one mirrors. Line ends do not count."""
    files = [*mirrored_files(), *(f"native/kernels/{name}" for name in sorted(_sources()))]
    files += [path.relative_to(PACKAGE).as_posix() for path in _gpu_sources()]
    texts = {name: _read(PACKAGE / name).replace(b"\r\n", b"\n") for name in files}
    return {name: hashlib.sha256(text).hexdigest()[:16] for name, text in texts.items()}


def unverified_files() -> list[str]:
    """The files that differ from those on which the parity tests passed."""
    try:
        verified = json.loads(_read(VERIFIED))
    except ValueError:  # lost, or left with the marks of a merge
        return [VERIFIED.name]
    return [name for name, digest in source_digests().items() if verified.get(name) != digest]


def _sources() -> dict[str, bytes]:
    sources: dict[str, bytes] = {}
    waiting = [MAIN]
    while waiting:  # only what is compiled counts, and no backup that an editor or a merge left beside it
        path = waiting.pop()
        if path.name not in sources and path.is_file():
            sources[path.name] = text = path.read_bytes()
            waiting += [KERNELS / name.decode() for name in re.findall(rb'^#include "(.+)"', text, re.M)]
    return sources


def _gpu_sources() -> list[Path]:
    return [
        GPU_KERNELS / f"{name}.py"
        for name in ("expert", "factorizations", "launches", "paths", "rate", "tiles")
    ]


def _read(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""
