"""The reference of config keys, from the files in ``conf/``, their comments and the classes' docstrings."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from irstorch.cli.job import CONF
from irstorch.cli.settings import GENERATORS
from irstorch.models.registry import ENTRIES
from irstorch.physics.objectives.loss import OBJECTIVES
from irstorch.physics.surfaces.registry import SURFACES
from irstorch.physics.system import System

_KEY = re.compile(r"( *)(\w+):(.*?)(?:\s+# (.*))?")
_USUAL = {
    "source": "The kind of source, which `data=` sets",
    "users": "In each group",
    "weights": "Of the users' rates",
}
_PRESETS = ("task", "system", "data", "sweep", "experiment", "recipe", "optimizer", "schedule")


def keys_of(name: str, prefix: str = "", kind: Any = None) -> Iterator[tuple[str, str, str]]:
    """Yield each dotted key of a file, its default, and its entry in ``kind``'s docstring or its comment."""
    parents: list[str] = []
    for line in (CONF / f"{name}.yaml").read_text(encoding="utf-8").partition("\nhydra:")[0].splitlines():
        if found := _KEY.fullmatch(line):
            indent, key, default, comment = found.groups()
            parents[len(indent) // 2 :] = [key]
            if default.strip():
                yield (
                    prefix + ".".join(parents),
                    default.strip(),
                    _entry(kind, key) or comment or _USUAL.get(key, ""),
                )


def config_tables() -> str:
    """Return the Markdown of all tables."""
    files: list[tuple[str, str, Any]] = [
        ("evaluate", "", None),
        ("train", "", None),
        ("sweep/none", "sweep.", None),
        ("benchmark", "benchmark.", None),
    ]
    files += [("system/paper", "system.", System), ("data_options", "data.", None)]
    files += [(f"data/{name}", "data.", GENERATORS.get(name)) for name in (*GENERATORS, "file", "log", "own")]
    parts = []
    for name, prefix, kind in files:
        rows = (
            f"| `{key}` | `{x}` | {text.replace('|', '&#124;')} |"
            for key, x, text in keys_of(name, prefix, kind)
        )
        parts += [f"## `conf/{name}.yaml`\n", "| Key | Default | Meaning |\n| --- | --- | --- |", *rows, ""]
    choices: dict[str, Any] = {
        "model": {name: entry.kind for name, entry in ENTRIES.items()},
        "surface": SURFACES,
        "objective": OBJECTIVES,
    }
    for key, kinds in choices.items():
        module = "irstorch" if key == "model" else f"irstorch.{key}s"
        parts += [f"## `{key}=`\n", "| Name | Class | Arguments |\n| --- | --- | --- |"]
        for name, kind in kinds.items():
            arguments = ", ".join(f"`{argument}`" for argument in inspect.signature(kind).parameters)
            parts.append(f"| `{name}` | [`{kind.__name__}`][{module}.{kind.__name__}] | {arguments} |")
        parts.append("")
    shown = {name for name, *_ in files}
    for group in _PRESETS:
        parts.append(f"## Presets of `{'+' * (group == 'experiment')}{group}=`\n")
        for path in sorted((CONF / group).glob("*.yaml")):
            if f"{group}/{path.stem}" not in shown:
                parts.append(f"`{group}={path.stem}`\n\n```yaml\n{path.read_text(encoding='utf-8')}```\n")
    return "\n".join(parts)


def _entry(kind: Any, name: str) -> str:
    found = (
        re.search(rf"^    {name}: (.*(?:\n        .*)*)", inspect.getdoc(kind) or "", re.M) if kind else None
    )
    return re.sub(r":\w+:`~?", "`", " ".join(found[1].split())) if found else ""
