"""The table of a task: what each model reached, what it knew, its size and its time."""

import math
from collections.abc import Callable

from .tables import Lines, Row, Rows, align

_MARKS = {
    "quoted": "taken from the paper, and not measured here",
    "reduced": "a smaller or altered copy of the published network, trained for less long",
    "infeasible": "the design breaks a constraint",
}


def text(rows: Rows) -> str:
    return "\n".join([align(cells(rows, "+/-", str)), *notes(rows)])


def markdown(rows: Rows) -> str:
    header, *body = cells(rows, "±", lambda name: name.replace("|", r"\|"))
    rule = ["---", "---:", "---", "---:", "---:"]
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *body))


def cells(rows: Rows, plus_minus: str, quote: Callable[[str], str]) -> Lines:
    """A header, and the models from the best down."""
    digits = 2 if max(abs(row["score"]) for row in rows) >= 10 else 3

    def line(row: Row) -> list[str]:
        marks, half = _marks(row), row["score_ci95"]
        return [
            quote(row["model"]) + f" ({', '.join(marks)})" * bool(marks),
            f"{row['score']:.{digits}f}" + f" {plus_minus} {half:.{digits}f}" * (not math.isnan(half)),
            row["csi"],
            "" if row["quoted"] else f"{row['parameters']:,}",
            "" if row["quoted"] else f"{row['seconds_per_channel'] * 1e6:,.0f}",
        ]

    header = ["model", rows[0]["metric"], "CSI", "parameters", "us/channel"]
    return [header, *map(line, sorted(rows, key=lambda row: -row["score"]))]


def notes(rows: Rows) -> list[str]:
    marks = {mark for row in rows for mark in _marks(row)}
    changed = dict.fromkeys(key for row in rows for key in row["changed"].split())
    found = [f"{mark.capitalize()}: {meaning}." for mark, meaning in _MARKS.items() if mark in marks]
    warning = f"Not comparable with the task {rows[0]['task']}: this run changes {', '.join(changed)}."
    return found + [warning] * bool(changed)


def _marks(row: Row) -> list[str]:
    present = row["quoted"], row.get("reduced"), not row.get("feasible", True)
    return [mark for mark, applies in zip(_MARKS, present, strict=True) if applies]
