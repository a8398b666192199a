"""Time and peak memory of the default evaluation as the job grows: ``make scaling``. Needs Linux."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from irstorch.benchmark.timing import print_table

_WIDE, _NEAR = "system.subcarriers=64 system.squint=true", "data=geometry data.wavefront=spherical"
CASES = (
    "",
    "data.samples=1",
    "data.samples=100000",
    "system.irs=[64,40]",
    "system.subcarriers=160 data.samples=1000",
    "system.irs=[128,128] data.samples=2000",
    "system.subcarriers=1024 data.samples=200",
    "system.irs=[128,128] system.irs_pattern=1 system.irs_gain=area data.samples=2000",
    f"system.irs=[64,64] {_WIDE} data.samples=4",
    f"system.irs=[128,128] {_WIDE} data.samples=4",
    f"system.irs=[128,128] system.subcarriers=64 {_NEAR} data.samples=4",
    f"system.irs=[64,64] {_WIDE} {_NEAR} data.samples=2",
    f"system.irs=[128,128] {_WIDE} {_NEAR} data.samples=2",
)
_FIRST, _SECOND = "{position_m:[50,6,4]}", "{position_m:[44,-6,4],orientation_deg:[90,0,0]}"
_SURFACE_SETTING = "data=geometry system.irs=[32,16] data.samples=100 model=[subspace,general]"
SURFACE_CASES = {
    "One, as paths": "",
    "One, as matrices": f"data.surfaces=[{_FIRST}]",
    "Two that do not see each other": f"data.surfaces=[{_FIRST},{_SECOND}] data.in_series=false",
    "Two in series": f"data.surfaces=[{_FIRST},{_SECOND}]",
    "One of coupled dipoles": "data.coupling=dipoles",
}


def measure(overrides: str, models: tuple[str, str] = ("expert", "unfolded")) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).parent.parent / "evaluate.py"
        command = [sys.executable, str(script), *overrides.split(), f"output_dir={folder}"]
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise subprocess.CalledProcessError(status, command)
        with Path(folder, "results.csv").open() as stream:
            times = {row["model"]: float(row["seconds_per_channel"]) * 1e6 for row in csv.DictReader(stream)}
    memory = f"{usage.ru_maxrss * 1024 / 1e9:.2f}"
    return [f"{seconds:.0f}", memory, *(f"{times[name]:,.0f}" for name in models)]


def surfaces() -> None:
    models = "subspace", "general"
    header = ["Surfaces", "Seconds", "Peak GB", *(f"`{name}`, µs a channel" for name in models)]
    rows = ([name, *measure(f"{_SURFACE_SETTING} {own}", models)] for name, own in SURFACE_CASES.items())
    print_table(f"python evaluate.py {_SURFACE_SETTING}", header, rows)


if __name__ == "__main__":
    header = ["Overrides", "Seconds", "Peak GB", "`expert`, µs a channel", "`unfolded`, µs a channel"]
    rows = ([f"`{case}`" if case else "none", *measure(case)] for case in sys.argv[1:] or CASES)
    print_table("python evaluate.py", header, rows)
    if not sys.argv[1:]:
        surfaces()
