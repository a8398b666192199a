"""``irstorch-leaderboard``: one Markdown page with the table of every task."""

import argparse
import csv
import math
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..evaluation import task_tables
from ..evaluation.plans import label_of_key
from ..evaluation.tasks import TASKS
from ..io.disk import write_text

_HEAD = """# Leaderboard

Each task has fixed test channels, which no shipped model was trained or selected on. Intervals are 95%.
`irstorch-leaderboard` wrote this page. The times are those of the machine that it ran on, and include
simulating the pilots.
"""
_NUMBERS = {
    "score": float,
    "score_ci95": float,
    "gap": float,
    "seconds_per_channel": float,
    "parameters": int,
}
_FLAGS = ("quoted", "comparable", "reduced", "feasible", "knew_ti", "untrained")


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Evaluate the shipped models on every task, and write the page."
    )
    parser.add_argument(
        "runs", nargs="*", type=Path, help="folders of your own evaluations under a task, to add"
    )
    parser.add_argument("--page", type=Path, default=Path("leaderboard.md"))
    parser.add_argument(
        "--results", type=Path, default=Path("outputs/leaderboard"), help="kept, and used again"
    )
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    arguments = parser.parse_args()
    try:
        own = [row for folder in arguments.runs for row in read_results(folder)]
        rows = []
        for name in arguments.tasks:
            command = ["-c", "from irstorch.cli.evaluate import main; main()", f"task={name}"]
            if subprocess.run(
                [sys.executable, *command, f"output_dir={arguments.results / name}"]
            ).returncode:
                raise ValueError(
                    f"the task {name} failed; to start it anew, remove {arguments.results / name}"
                )
            rows += read_results(arguments.results / name)
        write_text(arguments.page, page(rows, own))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The leaderboard is in {arguments.page}")


def read_results(folder: Path) -> list[dict[str, Any]]:
    """The rows of an evaluation under a task, which must be comparable."""
    with (folder / "results.csv").open(encoding="utf-8", newline="") as stream:
        rows: list[dict[str, Any]] = list(csv.DictReader(stream))
    if not rows or not all(row.get("task") in TASKS for row in rows):
        raise ValueError(f"{folder} holds no evaluation under a task; run evaluate.py task=NAME")
    if changed := next((row["changed"] for row in rows if row["comparable"] != "true"), None):
        raise ValueError(f"{folder} is not comparable, since it changes {changed}")
    for row in rows:
        row |= {key: kind(row[key]) if row.get(key) else math.nan for key, kind in _NUMBERS.items()}
        row |= {key: row[key] == "true" if row.get(key) else key == "feasible" for key in _FLAGS}
        row |= {key: float(row.get(key) or 0) for key in ("task_point", "unserved")}
        row["folder"] = str(folder)
    return rows


def page(shipped: Iterable[dict[str, Any]], own: Iterable[dict[str, Any]] = ()) -> str:
    """A table for each task and point. A user's row whose name is taken gets that of its folder too."""
    tables: dict[str, dict[float, dict[str, Any]]] = {name: {} for name in TASKS}
    for row in (*shipped, *own):
        table = tables[row["task"]].setdefault(row["task_point"], {})
        if (twin := table.get(row["model"])) is None:
            table[row["model"]] = row
        elif not _is_same_result(row, twin):
            name = f"{row['model']} in {row['folder']}"
            table[name] = row | {"model": name}
    parts = [_HEAD]
    everything: list[dict[str, Any]] = []
    for name, points in ((name, points) for name, points in tables.items() if points):
        task = TASKS[name]
        parts.append(f"## {name}\n\n{task.description}\n")
        for value, rows in sorted(points.items()):
            parts += [f"{label_of_key(task.key)}: {value:g}\n"] if task.key else []
            parts.append(task_tables.markdown(list(rows.values())) + "\n")
            everything += rows.values()
    return "\n".join([*parts, *(f"- {note}" for note in task_tables.notes(everything)), ""])


def _is_same_result(row: dict[str, Any], other: dict[str, Any]) -> bool:
    return row["csi"] == other["csi"] and math.isclose(row["score"], other["score"], rel_tol=1e-5)


if __name__ == "__main__":
    main()
