"""The table of a task: what each model reached, what it knew, its size and its time."""

import math
from collections.abc import Callable

from .tables import UNTRAINED, Lines, Row, Rows, align, knowledge, left_out_note, ranking

_MARKS = {
    "quoted": "taken from the paper, and not measured here",
    "reduced": "a smaller or altered copy of the published network, trained for less long",
    "untrained": UNTRAINED,
    "infeasible": "the design breaks a constraint",
}


def text(rows: Rows) -> str:
    return "\n".join([align(cells(rows, "+/-", str)), *notes(rows)])


def markdown(rows: Rows) -> str:
    header, *body = cells(rows, "±", lambda name: name.replace("|", r"\|"))
    rule = ["---" if title in ("model", "CSI") else "---:" for title in header]
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *body))


def cells(rows: Rows, plus_minus: str, quote: Callable[[str], str]) -> Lines:
    """A header, and the models from the best down.

    Where the paper has an optimum, they go by their gap to the optimum on their own test channels.
    """
    digits = 2 if max(abs(row["score"]) for row in rows) >= 10 else 3
    by_gap = all(not math.isnan(row.get("gap", math.nan)) for row in rows)
    unserved = any(row.get("unserved") for row in rows)

    def line(row: Row) -> list[str]:
        marks, half = _marks(row), row["score_ci95"]
        return [
            quote(row["model"]) + f" ({', '.join(marks)})" * bool(marks),
            f"{row['score']:.{digits}f}" + f" {plus_minus} {half:.{digits}f}" * (not math.isnan(half)),
            *([f"{row['gap']:.{digits}f}"] if by_gap else []),
            *([quote(f"{row.get('unserved', 0):.1%}")] if unserved else []),
            knowledge(row),
            "" if row["quoted"] else f"{row['parameters']:,}",
            "" if row["quoted"] else f"{row['seconds_per_channel'] * 1e6:,.0f}",
        ]

    header = ["model", rows[0]["metric"], *(["gap"] if by_gap else []), *(["unserved"] if unserved else [])]
    ranked = sorted(rows, key=lambda row: (*ranking(row), row["gap"] if by_gap else -row["score"]))
    return [[*header, "CSI", "parameters", "us/channel"], *map(line, ranked)]


def notes(rows: Rows) -> list[str]:
    marks = {mark for row in rows for mark in _marks(row)}
    changed = dict.fromkeys(key for row in rows for key in row["changed"].split())
    found = [f"{mark.capitalize()}: {meaning}." for mark, meaning in _MARKS.items() if mark in marks]
    warning = f"Not comparable with the task {rows[0]['task']}: this run changes {', '.join(changed)}."
    if any(not math.isnan(row.get("gap", math.nan)) for row in rows):
        found.append("Gap: how far below perfect CSI on the same test channels, which sets the rank.")
    return found + left_out_note(rows) + [warning] * bool(changed)


def _marks(row: Row) -> list[str]:
    present = row["quoted"], row.get("reduced"), row.get("untrained"), not row.get("feasible", True)
    return [mark for mark, applies in zip(_MARKS, present, strict=True) if applies]
