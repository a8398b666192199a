"""A sweep as the table that a paper prints: a row for each model, and a column for each value."""

import math

from ..models.registry import ENTRIES
from .plans import Plan
from .tables import Row, Rows, escape_latex, kind_of_rate, knowledge, objective_title, remarks, tabular

_SIGNIFICANT = 3  # digits of the largest entry, beside at least two decimals


def latex(rows: Rows, plan: Plan) -> str:
    """A ``tabular`` that needs no package. A grid has a block of rows for each value of its second key."""
    mean, half, title = _quantity(rows)
    largest = max((abs(row[mean]) for row in rows if math.isfinite(row[mean])), default=0) or 1
    form = ".2e" if largest >= 1e5 else f".{max(2, _SIGNIFICANT - 1 - math.floor(math.log10(largest)))}f"
    values = list(dict.fromkeys(plan.axis.values))

    def cell(row: Row | None) -> str:
        if row is None or not math.isfinite(row[mean]):
            return "--"
        interval = rf" $\pm$ {row[half]:{form}}" * math.isfinite(row[half])
        marks = r"$^\dagger$" * (not row.get("feasible", True)) + "$^*$" * bool(row.get("untrained"))
        return f"{row[mean]:{form}}{interval}{marks}"

    def spanning(text: str, columns: int = 1 + len(values), side: str = "l") -> str:
        return rf"\multicolumn{{{columns}}}{{{side}}}{{{text}}}"

    label = plan.axis.label if "$" in plan.axis.label else escape_latex(plan.axis.label)
    header = [
        ["", spanning(escape_latex(title[0].upper() + title[1:]), len(values), "c")],
        [label, *map(_shown, values)],
    ]
    body = []
    for outer in dict.fromkeys(row.get("by_value") for row in rows):
        body += [[spanning(f"{escape_latex(plan.by_label)}: {_shown(outer)}")]] if outer is not None else []
        own = {(row["model"], row["value"]): row for row in rows if row.get("by_value") == outer}
        for model in dict.fromkeys(model for model, _ in own):
            body.append([_label(model, rows), *(cell(own.get((model, value))) for value in values)])
    notes = []
    for known in dict.fromkeys(map(knowledge, rows)):
        names = dict.fromkeys(_label(row["model"], rows) for row in rows if knowledge(row) == known)
        everyone = len(names) == len({row["model"] for row in rows})
        notes.append(f"CSI of {'all' if everyone else ', '.join(names)}: {escape_latex(known)}")
    notes += [r"$^\dagger$ Infeasible"] * any(not row.get("feasible", True) for row in rows)
    if any(row.get("untrained") for row in rows):
        notes.append("$^*$ Untrained, as the shipped weights are for another site")
    notes += ["Not comparable with the task's published figures"] * any(row.get("changed") for row in rows)
    return tabular(header, body, [[spanning(note)] for note in notes])


def _quantity(rows: Rows) -> tuple[str, str, str]:
    if "score" in rows[0]:
        return "score", "score_ci95", rows[0]["metric"]
    if "objective" in rows[0]:
        return "objective", "objective_ci95", objective_title(rows)
    return "rate", "ci95", f"{kind_of_rate(rows)} (bit/s/Hz)"


def _label(model: str, rows: Rows) -> str:
    first = next(row for row in rows if row["model"] == model)
    label = escape_latex(ENTRIES[model].label if model in ENTRIES else str(model))
    return label + remarks({**first, "untrained": False})


def _shown(value: float | str) -> str:
    return escape_latex(value) if isinstance(value, str) else f"{value:g}".replace("inf", r"$\infty$")
