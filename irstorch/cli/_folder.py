"""The output folder, which belongs to one run."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from .. import __version__
from ..io.disk import replacing
from ..numerics import checks
from ._config_files import flatten
from ._job import is_first_rank

_RECORD = ".irstorch-run.json"
_POINTS = "points/[0-9][0-9][0-9].npz"
# What each command writes, and so all that it may delete.
_SHARED = (
    "config.yaml",
    "results.csv",
    "results.tex",
    _POINTS,
    "tensorboard/results/*/events.out.tfevents.*",
)
_OUTPUTS = {
    "evaluate": (
        *_SHARED,
        *(
            f"saved/{point}{stem}.{suffix}"
            for point in ("", "point_*/")
            for stem in ("rates", "channels", "designs_*")
            for suffix in ("npz", "mat")
        ),
        "saved/patterns_*.csv",
        "saved/point_*/patterns_*.csv",
    ),
    "train": (
        *_SHARED,
        "checkpoints/last.ckpt",
        "checkpoints/best.ckpt",
        "tensorboard/*/events.out.tfevents.*",
        "tensorboard/learned/hparams.yaml",
    ),
}


def claim(
    command: str,
    folder: Path,
    config: Mapping[str, Any],
    identity: Mapping[str, Any],
    figure: str,
    may_continue: bool,
) -> None:
    """Take ``folder`` for this run and write its config there.

    Args:
        identity: Whatever decides the results. A run with the same identity may be continued.
        figure: The stem of the figure that this run writes.
    """
    if not is_first_rank():
        return
    record = {
        "format_version": 1,
        "command": command,
        "figure": figure,
        "identity": flatten({"version": __version__, **identity}),
    }
    record = json.loads(json.dumps(record))
    earlier = json.loads((folder / _RECORD).read_text()) if (folder / _RECORD).exists() else {}
    if earlier.get("command", command) != command:
        raise ValueError(f"{folder} already holds a run of {earlier['command']}; choose another output_dir")
    figures = (
        f"{stem}.{kind}" for stem in {figure, earlier.get("figure", figure)} for kind in ("png", "pdf")
    )
    present = [path for pattern in (*_OUTPUTS[command], *figures) for path in folder.glob(pattern)]
    if checks.flag("overwrite", config["overwrite"]):
        # In a folder that is not marked as a run's, remove only what would pass for saved points.
        _clear(folder, present if earlier else list(folder.glob(_POINTS)), config)
    elif present and not (may_continue and _is_same_run(earlier, record)):
        before, now = earlier.get("identity", {}), record["identity"]
        changed = [key for key in (now | before) if before and before.get(key) != now.get(key)]
        what = f"a run with another {changed[0]}" if changed else "a run" if earlier else present[0].name
        raise ValueError(f"{folder} already holds {what}; choose another output_dir, or pass overwrite=true")
    for name, text in (
        (_RECORD, json.dumps(record)),
        ("config.yaml", yaml.safe_dump(dict(config), sort_keys=False, default_flow_style=None)),
    ):
        with replacing(folder / name) as stream:
            stream.write(text.encode())


def _is_same_run(earlier: dict[str, Any], record: dict[str, Any]) -> bool:
    """Training continues under a later release, which has more keys. Evaluation does not mix releases."""
    before, now = earlier.get("identity"), record["identity"]
    if before and record["command"] == "train":
        return all(value == now.get(key) for key, value in before.items() if key != "version")
    return earlier == record


def _clear(folder: Path, outputs: list[Path], config: Mapping[str, Any]) -> None:
    named = [config["data"].get("path"), config.get("init"), config.get("resume"), config.get("checkpoint")]
    listed = (
        entry.values() if isinstance(entry, dict) else entry if isinstance(entry, list) else [entry]
        for entry in named
    )
    inputs = [Path(path) for paths in listed for path in paths if path]
    for output in outputs:
        if needed := [
            path for path in inputs if path.resolve() in (output.resolve(), output.resolve().parent)
        ]:
            raise ValueError(
                f"overwrite=true would delete this run's own input, {needed[0]}; choose another output_dir"
            )
    for output in outputs:
        output.unlink()
        with suppress(OSError):  # only empty folders go
            for parent in output.relative_to(folder).parents[:-1]:
                (folder / parent).rmdir()
