"""Run the parity tests, and record the sources on which they pass: ``python -m tools.verify_kernels``.

The kernels run only while they, and the Python that they mirror, are the recorded ones.
"""

import json
import os
import subprocess
import sys

from irstorch.native.kernel_files import PACKAGE, VERIFIED, source_digests

PARITY_TESTS = ["tests/numerics/test_kernels.py", "tests/devices/test_triton.py"]


def main() -> int:
    before, status = VERIFIED.read_bytes() if VERIFIED.exists() else b"", 1
    try:
        # The tests must see the kernels run, so the record is written first, and taken back if they fail.
        VERIFIED.write_text(json.dumps(source_digests(), indent=1) + "\n")
        command = [sys.executable, "-m", "pytest", "-n", "2", "-q", *PARITY_TESTS]
        environment = os.environ | {"IRSTORCH_BACKEND": "native"}
        status = subprocess.run(command, cwd=PACKAGE.parent, env=environment).returncode
    finally:
        if status:
            VERIFIED.write_bytes(before)
    return status


if __name__ == "__main__":
    sys.exit(main())
