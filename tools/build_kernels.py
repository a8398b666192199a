"""Compile the native kernels in place: ``python tools/build_kernels.py [--sanitize]``.

Installing runs this too, through ``tools/hatch_build.py``. It needs a C++17 compiler and nothing else: the
library links against neither Python nor torch.
"""

import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_FILES = runpy.run_path(str(Path(__file__).resolve().parent.parent / "irstorch/native/kernel_files.py"))
_FLAGS = "-std=c++17 -O2 -fPIC -shared -pthread -fvisibility=hidden -fno-math-errno -fno-strict-aliasing"
_FLAGS += " -ffp-contract=fast -Wall -Wextra"
_SANITIZE = "-O1 -g1 -DIRSTORCH_SANITIZE -fsanitize=address,undefined -fno-sanitize-recover=all"
# One library for each set of instructions. irstorch.native.backends picks among them when it runs.
_X86 = {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma"}


def build(sanitize: bool = False) -> list[Path]:
    """The libraries that were compiled. Without a working compiler there are none, and earlier ones stay."""
    if sys.platform == "win32":  # under MinGW, thread_local objects crash on a second thread
        print("there are no kernels for Windows, so irstorch will do without them", file=sys.stderr)
        return []
    found = next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), "c++")
    compiler = shlex.split(os.environ["CXX"]) if os.environ.get("CXX") else [found]
    sets = {"portable": ""} | (_X86 if platform.machine().lower() in ("x86_64", "amd64") else {})

    def compile_for(name: str) -> Path | None:
        target, flags = _FILES["library_path"](name), f"{_FLAGS} {sets[name]} {_SANITIZE * sanitize}"
        command = [*compiler, *flags.split(), str(_FILES["MAIN"]), "-o", f"{target}.part"]
        try:
            subprocess.run(command, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"the {name} kernels were not compiled: {error}", file=sys.stderr)
            Path(f"{target}.part").unlink(missing_ok=True)
            return None
        return Path(f"{target}.part").replace(target)

    with ThreadPoolExecutor() as pool:
        built = [path for path in pool.map(compile_for, sets) if path]
    for path in built:
        for stale in set(path.parent.glob(f"{path.name.partition('-')[0]}-*.so")) - {path}:
            stale.unlink()
    return built


def wheel_platform() -> str:
    """The platform tag of a wheel that holds kernels which were compiled here."""
    if sys.platform != "darwin":
        return sysconfig.get_platform().replace("-", "_").replace(".", "_")
    # sysconfig describes Python's own build, as macosx-14.6 or universal2. pip takes neither for these.
    major, minor = map(int, f"{platform.mac_ver()[0]}.0".split(".")[:2])
    return f"macosx_{major}_{minor if major == 10 else 0}_{platform.machine()}"


if __name__ == "__main__":
    sys.exit(not build("--sanitize" in sys.argv))
