"""The arguments that a stored model lacks, with the values under which it keeps its rates."""

from typing import Any

# By config name. The sharing networks came with checkpoint format 2, and the others within it.
_LATER_ARGUMENTS: dict[str, dict[str, Any]] = {
    "active": {"wary": False},
    "general": {"damped": False},
    "multiuser": {"search_steps": 0},
    "residual": {"share": False},
    "unfolded": {"scout_steps": 0, "search_steps": 0},
}


def upgrade_record(record: dict[str, Any]) -> None:
    """Add them to a checkpoint's record, and to the config of its run."""
    later = _LATER_ARGUMENTS.get(record.get("model") or "", {})
    missing = {name: value for name, value in later.items() if name not in record["arguments"]}
    record["arguments"] = record["arguments"] | missing
    if missing and "model" in record.get("run", {}).get("config", {}):
        record["run"]["config"]["model"] |= missing
