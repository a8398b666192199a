"""Everything that needs a GPU, with one report: ``make test-gpu``, or ``python -m tools.check_gpu``.

It runs from a checkout that is not installed. A step whose packages are missing is left out, and the report
says so. The benchmark, which checks each rate against the CPU, needs only torch and NumPy.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).resolve().parents[1]
_COMMANDS = ("hydra", "lightning", "tensorboard", "pandas", "matplotlib", "scipy", "tqdm")
_LAST_LINES = 150  # of each step's output


class Step(NamedTuple):
    name: str
    arguments: str
    packages: tuple[str, ...] = ()


class Outcome(NamedTuple):
    name: str
    verdict: str
    seconds: float = 0.0
    output: str = ""


BENCHMARK = Step("Benchmark", "-m irstorch.cli.benchmark --device cuda --rounds 3")


def checks() -> list[Step]:
    workers = f"-n {min(4, max(1, (os.cpu_count() or 1) // 3))}" if find_spec("xdist") else ""
    pytest = f"-m pytest -q --tb=short -p no:cacheprovider {workers} tests/devices"
    on_gpu = "trainer.accelerator=cuda data.samples=512 output_dir={folder}"
    training = "trainer.max_steps=40 trainer.val_check_interval=20 validation_samples=128"
    return [
        Step("Parity of the Triton kernels", f"{pytest}/test_triton.py", ("pytest", "triton")),
        Step("Each model's contract", f"{pytest}/test_cuda.py", ("pytest",)),
        Step("Training", f"train.py {on_gpu} {training} +trainer.enable_progress_bar=false", _COMMANDS),
        Step("Evaluation", f"evaluate.py {on_gpu}", _COMMANDS),
    ]


def run(step: Step, folder: Path) -> Outcome:
    if missing := [name for name in step.packages if not find_spec(name)]:
        return Outcome(step.name, f"not run, without {', '.join(missing)}")
    words = [word.format(folder=folder / step.name) for word in step.arguments.split()]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *words], cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    verdict, seconds = "FAILED" if done.returncode else "passed", time.perf_counter() - began
    print(f"{step.name}: {verdict}, in {seconds:.0f} s", flush=True)
    return Outcome(step.name, verdict, seconds, "\n".join(done.stdout.splitlines()[-_LAST_LINES:]))


def report_of(outcomes: list[Outcome], seconds: float) -> str:
    lines = [f"# irstorch on {torch.cuda.get_device_name()}", "", f"All steps took {seconds:.0f} s.", ""]
    lines += ["| Step | Result | Seconds |", "| --- | --- | ---: |"]
    lines += [f"| {x.name} | {x.verdict} | {x.seconds:.0f} |" for x in outcomes]
    for outcome in outcomes:
        if outcome.output:
            lines += ["", f"## {outcome.name}", "", "```text", outcome.output, "```"]
    return "\n".join(lines).replace(str(ROOT), ".").replace(str(Path.home()), "~") + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description="Test irstorch on this machine's GPU, and write a report.")
    parser.add_argument("--report", type=Path, default=Path("outputs/gpu-report.md"))
    path = parser.parse_args().report
    if not torch.cuda.is_available():
        sys.exit(f"error: torch {torch.__version__} sees no CUDA GPU")
    path.parent.mkdir(parents=True, exist_ok=True)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(partial(run, folder=Path(folder)), checks()))
        outcomes.append(run(BENCHMARK, Path(folder)))  # alone, so that the other steps do not slow it
    path.write_text(report_of(outcomes, time.perf_counter() - began), encoding="utf-8")
    for outcome in outcomes:
        if not outcome.output:
            print(f"{outcome.name}: {outcome.verdict}")
    print(f"The report is in {path}")
    sys.exit(int(any(outcome.verdict == "FAILED" for outcome in outcomes)))


if __name__ == "__main__":
    main()
