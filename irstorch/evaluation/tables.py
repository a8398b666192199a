"""A ``DataFrame`` of results as text, HTML, Markdown, LaTeX and CSV."""

import math
import re
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..models import ENTRIES

# Any other column is a metric.
_OWN_COLUMN = re.compile(
    "model|sweep|value|rate|ci95|digital_rate|gain|seconds_per_channel|outage|snr_db|feasible|violation|"
    "parameters|csi|reduced|objective|objective_name|unserved|net_rate|pilot_symbols|nmse_db|min_rate|jain|by|"
    "by_value|task|task_point|metric|score|quoted|comparable|changed|knew_ti|untrained|left_out|gap|"
    "baseline|seeds|seed_std|"
    r"rate_user_\d+|.*_ci95"
)
_TITLES = {
    "gain": "gain over expert",
    "digital_rate": "fully digital",
    "net_rate": "net of pilots",
    "outage": "5% outage",
    "nmse_db": "NMSE (dB)",
    "min_rate": "weakest user",
    "jain": "Jain",
}
_REMARKS = {
    "quoted": "taken from the paper, and not measured here",
    "reduced": "a smaller or altered copy of the published network, trained for less long",
    "untrained": "its shipped weights are for another site, and do worse here than none",
}
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a line break it would open an argument
        "*": "{*}",
        "\n": " ",
        "±": r"$\pm$",
        "†": r"$^\dagger$",
        "∞": r"$\infty$",
    }
)
is_built_in = _OWN_COLUMN.fullmatch


def as_text(table: pd.DataFrame) -> str:
    return "\n".join([aligned(cells(table)), *notes(table), *_details(table)]).replace("†", "(!)")


def aligned(columns: pd.DataFrame) -> str:
    """Return cells of text in columns: the first to the left, and the others to the right."""
    columns = columns.replace({"±": "+/-", "†": " (!)"}, regex=True)
    widths = [3 + max(map(len, [title, *own])) for title, own in columns.items()]
    first = columns.columns[0]
    return columns.set_index(first).rename_axis(index=None, columns=first).to_string(col_space=widths[1:])


def as_html(table: pd.DataFrame) -> str:
    below = "".join(f"<p>{escape(note)}</p>" for note in notes(table) + _details(table))
    return cells(table).to_html(index=False, border=0) + below


def as_markdown(columns: pd.DataFrame) -> str:
    rule = ["---" if title in ("model", "CSI") else "---:" for title in columns]
    lines = [list(columns), rule, *columns.replace(r"\|", r"\|", regex=True).to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_latex(table: pd.DataFrame) -> str:
    columns = cells(table).drop(columns=["each user", "us/channel"], errors="ignore")
    return _tabular([_line(columns)], list(map(_line, columns.to_numpy())), notes(table), columns.shape[1])


def sweep_as_latex(table: pd.DataFrame, axis_label: str, by_label: str) -> str:
    """Return a row for each model and a column for each value.

    A grid has a block for each second value. The metrics follow below the main quantity.
    """
    metrics = [column for column in table if not is_built_in(column)]
    table = table.assign(
        _name=table["model"].map(label_of_model) + remarks(table),
        value=table["value"].map(tick_label),
        by_value=table.get("by_value", ""),
    )
    quantity, values = main_quantity(table), list(table["value"].unique())
    largest = table[quantity].abs().replace(math.inf, 0).max() or 1
    form = ".2e" if largest >= 1e5 else f".{max(2, 2 - math.floor(math.log10(largest)))}f"

    def title(column: str) -> str:
        return " & " + _spanning(capitalised(title_of_column(table, column)), len(values), "c")

    def lines(column: str, form: str) -> Iterator[str]:
        texts = _intervals(table, column, form) + np.where(marked(table, "feasible", False), "†", "")
        for outer, rows in table.assign(_cell=texts).groupby("by_value", sort=False):
            if by_label:
                yield _spanning(f"{by_label}: {tick_label(outer)}", 1 + len(values))
            rows = rows[rows["_cell"] != ""] if column == "seed_std" else rows
            grid = rows.groupby(["_name", "value"])["_cell"].first().unstack()
            yield from map(
                _line, grid.reindex(rows["_name"].unique(), columns=values).fillna("--").itertuples()
            )

    body = list(lines(quantity, form))
    asked = [column for column, mark in (("seed_std", "seeds"), ("gain", "baseline")) if mark in table]
    for metric in asked + metrics:
        body += ["\\hline\n" + title(metric), *lines(metric, "")]
    label = axis_label if "$" in axis_label else axis_label.translate(_LATEX)
    groups = table.groupby(_knowledge(table), sort=False)["_name"].unique()
    known = [
        f"CSI of {', '.join(names) if len(groups) > 1 else 'all'}: {csi}" for csi, names in groups.items()
    ]
    return _tabular(
        [title(quantity), f"{label} & {_line(values)}"], body, known + notes(table), 1 + len(values)
    )


def as_csv(table: pd.DataFrame) -> str:
    """A value that does not exist is an empty cell. An apostrophe keeps text from running as a formula."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return f"'{value}" if re.match(r"\s*[=+@-]", value) else value
        return "" if pd.isna(value) else str(value).lower()

    return table.map(cell).to_csv(index=False, lineterminator="\n")


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that a reader sees, as text. Under a task, they are ranked from the best down."""
    if "score" in table:
        table = _ranked(table)
    shown = {
        "model": table["model"].map(str)
        + remarks(table)
        + np.where(marked(table, "feasible", False), "†", "")
    }
    for key, value in (("by", "by_value"), ("sweep", "value")):
        if value in table and table[value].nunique() > 1:
            shown[table[key].iloc[0]] = table[value].map(str)
    if "score" in table:
        form = ".2f" if table["score"].abs().max() >= 10 else ".3f"
        keys = [
            "score",
            "seed_std",
            "gap",
            *["gain"] * ("baseline" in table),
            "unserved",
            "csi",
            "parameters",
        ]
    else:
        form, metrics = "", [key for key in table if not is_built_in(key)]
        keys = ["csi", "objective", "unserved", "rate", "seed_std", *metrics, *_TITLES]
    for key in keys:
        if key == "csi":
            shown["CSI"] = _knowledge(table)
        elif key in table and table[key].notna().any():
            own = {"unserved": ".1%", "parameters": ",.0f"}.get(key, form)
            shown[title_of_column(table, key)] = _intervals(table, key, own)
    if "jain" in table and "score" not in table:
        shown["each user"] = table.filter(regex="^rate_user_").map("{:.2f}".format).agg(" ".join, axis=1)
    if table["snr_db"].nunique() > 1:
        shown["SNR (dB)"] = _intervals(table, "snr_db", ".1f")
    shown["us/channel"] = _intervals(table[["seconds_per_channel"]] * 1e6, "seconds_per_channel", ",.0f")
    return pd.DataFrame(shown)


def notes(table: pd.DataFrame) -> list[str]:
    """Return what the marks and the columns of a table mean."""
    found = [
        f"{mark.capitalize()}: {meaning}." for mark, meaning in _REMARKS.items() if marked(table, mark).any()
    ]
    if marked(table, "feasible", False).any():
        found.append("† Infeasible: the design breaks a constraint.")
    if "unserved" in table and table["unserved"].any():
        found.append("In the objective, an unserved channel counts as no rate at the whole power budget.")
    if "seeds" in table:
        several = table[table["seeds"] > 1].drop_duplicates("model")
        counts = ", ".join(f"{row.model} is the mean of {row.seeds:.0f}" for row in several.itertuples())
        found += [f"Seeds: {counts}. The intervals count only the channels."] if counts else []
    if "gap" in table:
        found.append("Gap: how far below perfect CSI on the same test channels, which sets the rank.")
    if "left_out" in table:
        found.append(
            f"Left out for all models: {table['left_out'].max():,.0f} stored samples that one of them has "
            "learned from."
        )
    if marked(table, "comparable", False).any():
        changed = dict.fromkeys(" ".join(table["changed"]).split())
        found.append(
            f"Not comparable with the task {table['task'].iloc[0]}: this run changes {', '.join(changed)}."
        )
    return found


def marked(table: pd.DataFrame, column: str, value: bool = True) -> pd.Series:
    """Return which rows have this value in a column of flags, which may be absent or have gaps."""
    return table.reindex(columns=[column])[column].eq(value)


def remarks(table: pd.DataFrame) -> pd.Series:
    """Return what follows each model's name, such as `` (quoted)``."""
    return pd.concat([marked(table, x).map({True: f" ({x})", False: ""}) for x in _REMARKS], axis=1).agg(
        "".join, axis=1
    )


def main_quantity(table: pd.DataFrame) -> str:
    return next(column for column in ("score", "objective", "rate") if column in table)


def half_widths(table: pd.DataFrame, column: str) -> pd.Series:
    """Return the half-widths of a column's 95% intervals, or NaNs if it has none."""
    name = "ci95" if column == "rate" else f"{column}_ci95"
    return table.reindex(columns=[name])[name]


def title_of_column(table: pd.DataFrame, column: str) -> str:
    if column in ("score", "objective"):
        names = table["metric" if column == "score" else "objective_name"].dropna().unique()
        return names[0] if len(names) == 1 else column
    if column == "gain" and "baseline" in table:
        return f"gain over {table['baseline'].dropna().iloc[0]}"
    if column == "seed_std":
        return "std over seeds"
    if column != "rate":
        return _TITLES.get(column, column)
    if "jain" not in table:
        return "rate (bit/s/Hz)"
    plain = np.allclose(table["rate"], table.filter(regex="^rate_user_").sum(axis=1), rtol=1e-4)
    return "sum rate (bit/s/Hz)" if plain else "weighted sum rate (bit/s/Hz)"


def label_of_model(name: str) -> str:
    return ENTRIES[name].label if name in ENTRIES else str(name)


def tick_label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}".replace("inf", "∞")


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Rank by the share that is served, by feasibility, and then by the gap to the optimum or the score."""
    by_gap = "gap" in table and table["gap"].notna().all()
    unserved = table.reindex(columns=["unserved"])["unserved"].fillna(0)
    keys = table["gap"] if by_gap else -table["score"], marked(table, "feasible", False), unserved
    return table.iloc[np.lexsort(keys)]


def _intervals(table: pd.DataFrame, column: str, form: str) -> pd.Series:
    """Return ``mean ± half-width``. Without a ``form``, each row gets the one that suits its size."""

    def interval(mean: float, half: float) -> str:
        own = form or (".3f" if mean == 0 or abs(mean) >= 0.01 else ".5f")
        if not form and (abs(mean) >= 1e5 or (0 < abs(mean) < 1e-3 and column not in ("gain", "seed_std"))):
            own = ".3e"
        shown = "" if math.isnan(mean) else format(mean, "+" + own if column == "gain" else own)
        return shown if math.isnan(half) else f"{shown} ± {half:{own}}"

    return pd.Series(map(interval, table[column], half_widths(table, column)), table.index, object)


def _knowledge(table: pd.DataFrame) -> pd.Series:
    return table["csi"] + np.where(marked(table, "knew_ti"), " + TX-IRS paths", "")


def _details(table: pd.DataFrame) -> list[str]:
    """Return the notes that belong on the screen, and not in a paper."""
    levels, offenders = table["snr_db"].dropna().unique(), table[marked(table, "feasible", False)]
    details = [f"Median SNR: {levels[0]:.1f} dB"] if len(levels) == 1 else []
    return details + [f"{x.model}: {x.violation}" for x in offenders.drop_duplicates("model").itertuples()]


def _line(texts: Iterable[str]) -> str:
    return " & ".join(re.sub(r"^-(?=\d)", "$-$", text.translate(_LATEX)) for text in texts)


def _spanning(text: str, columns: int, side: str = "l") -> str:
    return rf"\multicolumn{{{columns}}}{{{side}}}{{{text.translate(_LATEX)}}}"


def _tabular(header: list[str], body: list[str], below: list[str], columns: int) -> str:
    """Return lines of LaTeX between rules, as a ``tabular`` that needs no package."""
    parts = header, body, [_spanning(note, columns) for note in below]
    ruled = "".join("\\hline\n" + "".join(f"{line} \\\\\n" for line in part) for part in parts)
    return f"\\begin{{tabular}}{{l{'r' * (columns - 1)}}}\n{ruled}\\end{{tabular}}\n"
