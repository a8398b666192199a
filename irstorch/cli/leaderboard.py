"""``irstorch-leaderboard``: one Markdown page with the table of every task."""

import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd
import yaml

from ..evaluation import tables
from ..evaluation.plans import label_of_key
from ..io import write_text
from ..numerics import checks
from .job import FIXED_BY_A_TASK, flatten
from .own_task import is_task_file

_HEAD = """# Leaderboard

Each task has fixed test channels, which no shipped model was trained or selected on. Intervals are 95%.
`irstorch-leaderboard` wrote this page. The times are those of the machine that it ran on, and include
simulating the pilots.
"""
TASKS = (
    "hong2022",
    "csi_error",
    "sub_connected",
    "munich_blocked",
    "sohrabi2022",
    "jiang2021",
    "guo2020",
    "tracking",
)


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
    parser.add_argument(
        "--tasks", nargs="+", default=TASKS, help=f"{', '.join(TASKS)}, or YAML files of your own"
    )
    arguments = parser.parse_args()
    try:
        own = [read_results(folder) for folder in arguments.runs]
        names = [
            x if is_task_file(x) else checks.choice("a task, if not a YAML file,", x, TASKS)
            for x in arguments.tasks
        ]
        folders = {name: arguments.results / Path(name).stem for name in names}
        for name, folder in folders.items():
            if subprocess.run(
                [sys.executable, "-m", "irstorch.cli.evaluate", f"task={name}", f"output_dir={folder}"]
            ).returncode:
                raise ValueError(f"the task {name} failed; to start it anew, remove {folder}")
        write_text(
            arguments.page, page(pd.concat([*map(read_results, folders.values()), *own], ignore_index=True))
        )
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The leaderboard is in {arguments.page}")


def read_results(folder: Path) -> pd.DataFrame:
    """Return the rows of an evaluation under a task, which must be comparable."""
    table = pd.read_csv(folder / "results.csv", keep_default_na=False, na_values=[""])
    if "task" not in table:
        raise ValueError(f"{folder} holds no evaluation under a task; run evaluate.py task=NAME")
    if not table["comparable"].all():
        raise ValueError(f"{folder} is not comparable, since it changes {table['changed'].dropna().iloc[0]}")
    config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    task = config["benchmark"]
    fixed = {
        key: x
        for key, x in flatten(config).items()
        if FIXED_BY_A_TASK.match(key) and key != task["key"] and not key.startswith("benchmark.")
    }
    is_own = config["task"] not in TASKS  # its file may have been edited between two runs
    return table.assign(
        folder=str(folder),
        description=task["description"],
        key=task["key"] or "",
        fixed=repr(sorted(fixed.items())) if is_own else "",
    )


def page(table: pd.DataFrame) -> str:
    """Return a table for each task and point. A row whose name is taken gets that of its folder too."""
    for name, rows in table.groupby("task"):
        if len(folders := rows.drop_duplicates("fixed")["folder"]) > 1:
            raise ValueError(f"{' and '.join(folders)} ran different versions of the task {name}")
    place = ["task", "task_point", "model"]
    table = table[~table.round({"score": 4}).duplicated([*place, "csi", "score"])]
    table = table.assign(
        model=table["model"].mask(table.duplicated(place), table["model"] + " in " + table["folder"])
    )
    parts = [_HEAD]
    for (name, description, key), rows in table.groupby(["task", "description", "key"], sort=False):
        parts.append(f"## {name}\n\n{description}\n")
        for value, own in rows.groupby("task_point", dropna=False):
            if key:
                parts.append(f"{label_of_key(key)}: {value:g}\n")
            parts.append(
                tables.as_markdown(tables.cells(own.drop(columns=["value", "fixed"]).assign(snr_db=0))) + "\n"
            )
    return "\n".join([*parts, *(f"- {note}" for note in tables.notes(table)), ""])


if __name__ == "__main__":
    main()
