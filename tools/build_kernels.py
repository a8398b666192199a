"""Compile the native kernels in place: ``python tools/build_kernels.py [--sanitize]``.

Installing runs this too, through ``tools/hatch_build.py``. It needs a C++17 compiler and nothing else: the
library links against neither Python nor torch.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

KERNELS = Path(__file__).resolve().parent.parent / "irstorch" / "numerics" / "kernels"
_FLAGS = "-std=c++17 -O2 -fPIC -shared -pthread -fvisibility=hidden -fno-math-errno -fno-strict-aliasing"
_FLAGS += " -ffp-contract=fast -Wall -Wextra"
_SANITIZE = "-O1 -g1 -DIRSTORCH_SANITIZE -fsanitize=address,undefined -fno-sanitize-recover=all"
# One library for each set of instructions. irstorch.numerics.backends picks among them when it runs.
_X86 = {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma"}


def build(sanitize: bool = False) -> list[Path]:
    """The libraries, which are named after their sources. Without a working compiler there are none."""
    sources = b"".join(path.read_bytes() for path in sorted(KERNELS.glob("*.[hc]*")))
    digest = hashlib.sha256(sources).hexdigest()[:12]
    found = next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), "c++")
    compiler = shlex.split(os.environ["CXX"]) if os.environ.get("CXX") else [found]
    sets = {"portable": ""} | (_X86 if platform.machine().lower() in ("x86_64", "amd64") else {})

    def compile_for(name: str) -> Path | None:
        target, flags = KERNELS / f"{name}-{digest}.so", f"{_FLAGS} {sets[name]} {_SANITIZE * sanitize}"
        command = [*compiler, *flags.split(), str(KERNELS / "kernels.cpp"), "-o", f"{target}.part"]
        try:
            subprocess.run(command, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"no {name} kernels, so irstorch will do without them: {error}", file=sys.stderr)
            return None
        return Path(f"{target}.part").replace(target)

    with ThreadPoolExecutor() as pool:
        built = [path for path in pool.map(compile_for, sets) if path]
    for stale in set(KERNELS.glob("*.so")) - set(built):
        stale.unlink()
    return built


if __name__ == "__main__":
    sys.exit(not build("--sanitize" in sys.argv))
