"""The kernels' files. The build runs this module too, so it imports neither torch nor irstorch."""

import hashlib
import re
from pathlib import Path

KERNELS = Path(__file__).resolve().parent / "kernels"
MAIN = KERNELS / "kernels.cpp"


def library_path(instructions: str) -> Path:
    """The build for one set of vector instructions. It is named after its sources, so none is ever stale."""
    sources, waiting = {}, [MAIN]
    while waiting:  # only what is compiled counts, and no backup that an editor or a merge left beside it
        path = waiting.pop()
        if path.name not in sources and path.is_file():
            sources[path.name] = text = path.read_bytes()
            waiting += [KERNELS / name.decode() for name in re.findall(rb'^#include "(.+)"', text, re.M)]
    digest = hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()
    return KERNELS / f"{instructions}-{digest[:12]}.so"
