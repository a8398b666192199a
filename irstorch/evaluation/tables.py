"""Rows of results as text, HTML, LaTeX and CSV."""

import csv
import io
import math
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

is_number = lambda x: False

Row = Mapping[str, Any]
Rows = Sequence[Row]
Lines = list[list[str]]

COLUMNS = (
    "model",
    "sweep",
    "value",
    "rate",
    "ci95",
    "digital_rate",
    "gain",
    "gain_ci95",
    "seconds_per_channel",
)
_FURTHER_COLUMNS = (
    "outage snr_db feasible violation parameters csi reduced objective objective_name unserved net_rate "
    "pilot_symbols nmse_db min_rate jain by by_value task task_point metric score quoted comparable changed "
    "knew_ti untrained left_out gap"
)
UNTRAINED = (
    "its shipped weights are for another site, and do worse here than none; train it on these channels"
)
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an argument
    "*": "{*}",
    "\n": " ",
}


def is_built_in(column: str) -> bool:
    """Whether results may have this column whatever the metrics are. Any interval counts as such."""
    named = column in (*COLUMNS, *_FURTHER_COLUMNS.split())
    return named or column.startswith("rate_user_") or column.endswith("_ci95")


def kind_of_rate(rows: Rows) -> str:
    if "jain" not in rows[0]:
        return "rate"
    sums = (sum(rate for key, rate in row.items() if key.startswith("rate_user_")) for row in rows)
    plain = all(math.isclose(row["rate"], own, rel_tol=1e-4) for row, own in zip(rows, sums, strict=True))
    return "sum rate" if plain else "weighted sum rate"


def objective_title(rows: Rows) -> str:
    names = {row["objective_name"] for row in rows}
    return names.pop() if len(names) == 1 else "objective"


def knowledge(row: Row) -> str:
    """Return what a row's model knew, in words."""
    return row["csi"] + (" + TX-IRS paths" if row.get("knew_ti") else "")


def remarks(row: Row) -> str:
    return "".join(f" ({mark})" for mark in ("quoted", "reduced", "untrained") if row.get(mark))


def ranking(row: Row) -> tuple[float, ...]:
    """Return a key that sorts a model behind all that serve more channels or keep to the hardware."""
    return row.get("unserved", 0), not row.get("feasible", True)


def left_out_note(rows: Rows) -> list[str]:
    count = max(row.get("left_out") or 0 for row in rows)
    return (
        [f"Left out for all models: {count:,} stored samples that one of them has learned from."]
        if count
        else []
    )


def text(rows: Rows) -> str:
    return "\n".join([align(_cells(rows, "+/-", str, " (!)", timed=True)), *_notes(rows, "(!) ")])


def html(rows: Rows) -> str:
    header, *body = _cells(rows, "&plusmn;", escape, " (!)", timed=True)
    lines = [f"<tr><th>{'</th><th>'.join(header)}</th></tr>"]
    lines += [f"<tr><td>{'</td><td>'.join(line)}</td></tr>" for line in body]
    return f"<table>{''.join(lines)}</table>" + "".join(f"<p>{escape(n)}</p>" for n in _notes(rows, "(!) "))


def latex(rows: Rows) -> str:
    header, *body = _cells(rows, r"$\pm$", escape_latex, r"$^\dagger$", timed=False)
    offenders = dict.fromkeys(escape_latex(str(row["model"])) for row in rows if not row["feasible"])
    note = rf"\multicolumn{{{len(header)}}}{{l}}{{$^\dagger$ Infeasible: {', '.join(offenders)}}}"
    return tabular([header], body, [[note]] * bool(offenders))


def tabular(header: Lines, body: Lines, notes: Lines) -> str:
    """Cells of LaTeX between rules: the first column to the left, and the others to the right."""
    top, middle, bottom = (
        [" & ".join(map(_minus, x)) + r" \\" for x in part] for part in (header, body, notes)
    )
    opening = rf"\begin{{tabular}}{{l{'r' * (len(header[-1]) - 1)}}}"
    return "\n".join([opening, r"\hline", *top, r"\hline", *middle, r"\hline", *bottom, r"\end{tabular}", ""])


def comma_separated(rows: Rows, first: Sequence[str] = COLUMNS) -> str:
    """A value that does not exist is an empty cell. An apostrophe keeps text from running as a formula."""

    def cell(value: Any) -> Any:
        if (
            isinstance(value, str)
            and value.lstrip().startswith(("=", "+", "-", "@"))
            and not is_number(value)
        ):
            return f"'{value}"
        missing = isinstance(value, float) and math.isnan(value)
        return "" if missing else str(value).lower() if isinstance(value, bool) else value

    columns, stream = list(dict.fromkeys([*first, *(key for row in rows for key in row)])), io.StringIO()
    columns.sort(key=lambda column: column.startswith("rate_user_"))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows([columns, *([cell(row.get(column, "")) for column in columns] for row in rows)])
    return stream.getvalue()


def align(lines: Sequence[Sequence[str]]) -> str:
    """A header and rows of cells as columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join(
        "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in ruled
    )


def _cells(rows: Rows, plus_minus: str, quote: Callable[[str], str], mark: str, timed: bool) -> Lines:
    def interval(mean: float, half: float = math.nan, sign: str = "") -> str:
        form = ".3f" if mean == 0 or abs(mean) >= 0.01 else ".5f"
        form = ".3e" if abs(mean) >= 1e5 or (0 < abs(mean) < 1e-4 and not sign) else form
        shown = "n/a" if math.isnan(mean) else f"{mean:{sign}{form}}"
        return shown if math.isnan(half) else f"{shown} {plus_minus} {half:{form}}"

    def has(key: str) -> bool:
        return any(not math.isnan(row.get(key, math.nan)) for row in rows)

    columns: dict[str, Callable[[Row], str]] = {
        "model": lambda row: quote(str(row["model"])) + remarks(row) + mark * (not row["feasible"])
    }
    for name, value in (("by", "by_value"), ("sweep", "value")):
        if len({row.get(value) for row in rows}) > 1:
            columns[quote(rows[0][name])] = lambda row, key=value: quote(str(row[key]))  # type: ignore[misc]
    if "csi" in rows[0]:
        columns["CSI"] = lambda row: quote(knowledge(row))
    grouped = has("jain")
    if "objective" in rows[0]:
        columns[quote(objective_title(rows))] = lambda row: interval(row["objective"], row["objective_ci95"])
    if has("unserved"):
        columns["unserved"] = lambda row: quote(f"{row.get('unserved', 0):.1%}")
    columns[f"{kind_of_rate(rows)} (bit/s/Hz)"] = lambda row: interval(row["rate"], row["ci95"])
    for name in (key for key in rows[0] if not is_built_in(key)):
        columns[quote(name)] = lambda row, key=name: interval(row[key], row[f"{key}_ci95"])  # type: ignore[misc]
    if has("gain"):
        columns["gain over expert"] = lambda row: interval(row["gain"], row["gain_ci95"], "+")
    plain = {"digital_rate": "fully digital", "net_rate": "net of pilots", "outage": "5% outage"}
    for key, title in (plain | {"nmse_db": "NMSE (dB)", "min_rate": "weakest user", "jain": "Jain"}).items():
        if has(key):
            columns[quote(title)] = lambda row, key=key: interval(row.get(key, math.nan))  # type: ignore[misc]
    if grouped and timed:
        columns["each user"] = lambda row: " ".join(
            f"{v:.2f}" for k, v in row.items() if k.startswith("rate_user_")
        )
    if len({row["snr_db"] for row in rows}) > 1 and has("snr_db"):
        columns["SNR (dB)"] = lambda row: f"{row['snr_db']:.1f}"
    if timed:
        columns["us/channel"] = lambda row: f"{row['seconds_per_channel'] * 1e6:,.0f}"
    return [list(columns), *([cell(row) for cell in columns.values()] for row in rows)]


def _notes(rows: Rows, mark: str) -> list[str]:
    levels = {row["snr_db"] for row in rows if not math.isnan(row["snr_db"])}
    notes = [f"Median SNR: {level:.1f} dB" for level in levels if len(levels) == 1]
    if any(row.get("unserved") for row in rows):
        notes.append("In the objective, an unserved channel counts as no rate at the whole power budget.")
    if any(row.get("untrained") for row in rows):
        notes.append(f"Untrained: {UNTRAINED}.")
    notes += left_out_note(rows)
    breaches = {row["model"]: row["violation"] for row in reversed(rows) if not row["feasible"]}
    return notes + [f"{mark}{name} is infeasible. {breach}" for name, breach in reversed(breaches.items())]


def escape_latex(words: str) -> str:
    return "".join(_LATEX.get(character, character) for character in words)


def _minus(cell: str) -> str:
    return "$-$" + cell[1:] if cell[:1] == "-" and cell[1:2].isdigit() else cell
