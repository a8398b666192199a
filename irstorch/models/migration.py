"""Migration of the checkpoints of earlier releases.

A migrated model keeps its weights, and runs today's algorithm around them. A part that it lacks starts
untrained, in which state it takes the unlearned steps.
"""

from typing import Any

from torch import nn

from ..layers import DirectionHead, Sharing, SiteGains, SiteTI
from ..numerics import seeded
from .refiners.multiuser import MultiUserRefiner
from .sensing.active import SAFEGUARDS, ActiveSensing

_GONE = ("damped", "share", "wary")


def migrate_arguments(record: dict[str, Any]) -> None:
    """Bring a built-in model's arguments up to date, in the record and in the config of its run."""
    if record["format_version"] > 2 or not record.get("model"):
        return
    unwary = record["model"] == "active" and not record["arguments"].get("wary")
    for arguments in (record["arguments"], record.get("run", {}).get("config", {}).get("model", {})):
        for name in list(arguments):
            if name in _GONE or (name in ("scout_steps", "search_steps") and not arguments[name]):
                del arguments[name]
        if unwary:
            arguments.update(dict.fromkeys(SAFEGUARDS, False))


def migrate_weights(checkpoint: dict[str, Any], model: nn.Module) -> None:
    """Fit the weights of a checkpoint, and the state of its optimiser, to ``model``."""
    if checkpoint.get("irstorch", {}).get("format_version") not in (1, 2, 3):
        return
    state = checkpoint["state_dict"]
    added: dict[str, Any] = {}
    gone = []
    for name, part in model.named_modules(prefix="model"):
        if isinstance(part, ActiveSensing):
            state = {
                key.replace(f"{name}.clutter.", f"{name}.proposer.clutter."): x for key, x in state.items()
            }
        if isinstance(part, MultiUserRefiner):  # its search finds the start, which a network once gave
            gone += [key for key in state if key.startswith(f"{name}.opening.")]
        if isinstance(part, Sharing | SiteTI | SiteGains) and not any(
            x.startswith(f"{name}.") for x in state
        ):
            with seeded():
                untrained = Sharing(part.steps) if isinstance(part, Sharing) else type(part)()
            added |= untrained.state_dict(prefix=f"{name}.")
        if isinstance(part, DirectionHead) and f"{name}.gain" not in state:  # with no gain, it adds nothing
            added |= {key: 0 * x for key, x in part.state_dict(prefix=f"{name}.").items()}
    checkpoint["state_dict"] = {key: x for key, x in state.items() if key not in gone} | added

    # An optimiser knows the parameters by their position.
    now = [name for name, _ in model.named_parameters(prefix="model")]
    before = [key for key in state if key in now + gone]
    if before == now:
        return
    for optimizer in checkpoint.get("optimizer_states", []):
        moments = {before[position]: x for position, x in optimizer["state"].items()}
        optimizer["state"] = {now.index(name): x for name, x in moments.items() if name in now}
        optimizer["param_groups"][0]["params"] = list(range(len(now)))
