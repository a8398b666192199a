"""The output folder, which belongs to one run."""

import json
import re
from itertools import chain
from pathlib import Path

import yaml

from .. import __version__
from ..io import write_text
from ..numerics import Config, checks
from .job import flatten, is_first_rank

_RECORD = ".irstorch-run.json"
# What the commands write beside their figure, and so all that they may delete.
_OUTPUT = re.compile(
    r"config\.yaml|results\.(csv|tex)|points/\d+\.(pt|npz)|checkpoints/(last|best)\.ckpt|rate_over_time\.(png|pdf)|"
    r"tensorboard/.*/(events\.out\.tfevents\.[^/]*|hparams\.yaml)|"
    r"saved/(point_\d+/)?((rates|channels|designs_\w+)\.(npz|mat)|patterns_\w+\.csv)"
)


def claim(command: str, config: Config, identity: Config, figure: str = "distribution") -> None:
    """Take the output folder for this run, and write its config there.

    Args:
        identity: Whatever decides the results. A run with the same identity may be continued.
        figure: The stem of the figure that this run writes.
    """
    if not is_first_rank():
        return
    folder, now = (
        Path(config["output_dir"]),
        json.loads(json.dumps(flatten({"version": __version__, **identity}))),
    )
    earlier = json.loads((folder / _RECORD).read_text()) if (folder / _RECORD).exists() else {}
    if earlier.get("command", command) != command:
        raise ValueError(f"{folder} already holds a run of {earlier['command']}; choose another output_dir")
    figures = [f"{stem}.{kind}" for stem in (figure, earlier.get("figure")) for kind in ("png", "pdf")]
    files = (path.relative_to(folder) for depth in range(4) for path in folder.glob("*/" * depth + "*"))
    present = [folder / x for x in files if _OUTPUT.fullmatch(x.as_posix()) or str(x) in figures]
    before = earlier.get("identity", {})
    # Training continues under a later release, which has other keys. Evaluation does not mix releases.
    compared = (
        [key for key in now if key in before and key != "version"] if command == "train" else now | before
    )
    changed = [key for key in compared if before.get(key) != now.get(key)]
    if checks.flag("overwrite", config["overwrite"]):
        # In a folder that is not marked as a run's, remove only what would pass for saved points.
        _clear([path for path in present if earlier or path.parent.name == "points"], config)
    elif present and (changed or not earlier or (command == "train" and config["resume"] is None)):
        what = present[0].name if not earlier else f"a run with another {changed[0]}" if changed else "a run"
        raise ValueError(f"{folder} already holds {what}; choose another output_dir, or pass overwrite=true")
    write_text(
        folder / _RECORD,
        json.dumps({"format_version": 1, "command": command, "figure": figure, "identity": now}),
    )
    write_text(folder / "config.yaml", yaml.safe_dump(dict(config), sort_keys=False, default_flow_style=None))


def _clear(outputs: list[Path], config: Config) -> None:
    values = flatten(
        {key: config.get(key) for key in ("data", "init", "resume", "teacher", "checkpoint")}
    ).values()
    for text in chain(*(value if isinstance(value, list) else [value] for value in values)):
        if any(
            Path(str(text)).resolve() in (output.resolve(), output.resolve().parent) for output in outputs
        ):
            raise ValueError(
                f"overwrite=true would delete this run's own input, {text}; choose another output_dir"
            )
    for output in outputs:
        output.unlink()
