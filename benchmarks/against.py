"""Time this tree against an earlier commit, in one run: ``python -m benchmarks.against COMMIT``.

The commit is unpacked and compiled in a temporary folder. The two take turns, each in processes of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .measure import print_table

ROOT = Path(__file__).resolve().parent.parent


def times_in(tree: Path) -> dict[str, float]:
    command = [sys.executable, str(Path(__file__).with_name("workloads.py"))]
    return json.loads(subprocess.check_output(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=2, choices=range(1, 100), metavar="N")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "tools/build_kernels.py"], cwd=folder, check=True)
        rounds = [(times_in(Path(folder)), times_in(ROOT)) for _ in range(options.rounds)]
    rows = []
    for name in rounds[0][0]:
        then, now = (min(own[side][name] for own in rounds) for side in (0, 1))
        rows.append([name, f"{then:,.1f}", f"{now:,.1f}", f"{then / now:.1f}"])
    print_table("µs for each channel or group", ["Work", options.commit, "Now", "Ratio"], rows)


if __name__ == "__main__":
    main()
