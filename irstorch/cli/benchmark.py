"""``irstorch-benchmark``: times and counts on this machine's device, checked against its CPU."""

import argparse
import sys

import torch

from ..benchmark.report import report
from ..benchmark.workloads import WORKLOADS
from ..numerics import checks


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Time the expert and the learned designs, as Markdown tables."
    )
    parser.add_argument(
        "--device", default="cuda" if torch.cuda.is_available() else "cpu", help="cpu or cuda[:N]"
    )
    parser.add_argument("--models", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    parser.add_argument("--batch", type=int, help="channels in a call; by default each model has its own")
    parser.add_argument("--rounds", type=int, default=5, help="timings of each model")
    arguments = parser.parse_args()
    try:
        batch = None if arguments.batch is None else checks.integer("--batch", arguments.batch, 1, 1 << 24)
        rounds, device = checks.integer("--rounds", arguments.rounds), _device(arguments.device)
    except ValueError as error:
        sys.exit(f"error: {error}")
    found = report(list(dict.fromkeys(arguments.models)), device, batch, rounds)
    for name, check in found.items():
        if not check.difference <= WORKLOADS[name].tolerance:
            sys.exit(
                f"error: {name} on {device} is {check.difference:.1%} off the CPU; do not quote this run"
            )


def _device(name: str) -> torch.device:
    gpus = [f"cuda:{n}" for n in range(torch.cuda.device_count())]
    devices = ["cpu", "cuda", *gpus] if gpus else ["cpu"]
    return torch.device(checks.choice("--device, on this machine,", name, devices))


if __name__ == "__main__":
    main()
