"""Migrations of the state dicts and of the whole pickled models of earlier releases."""

from typing import Any

from torch import Tensor

from ..layers.site_gains import SiteGains
from ..layers.site_ti import SiteTI
from ..numerics.notices import warn
from . import learned_start

# By class: the attributes that an old pickle lacks.
_LATER_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "ActiveSensing": {"wary": False},
    "Converged": {"starts": 24},
    "GeneralRefiner": {"damped": False},
    "MultiUserRefiner": {"search_steps": 0},
    "UnfoldedRefiner": {"search_steps": 0},
    "WMMSE": {"accelerated": False},
}
_WITHOUT_SHARING: dict[str, dict[str, Any]] = {
    "ResidualRefiner": {"share": False},
    "UnfoldedRefiner": {"scout_steps": 0},
}
_LATER_SITE_PARTS = {"ti": SiteTI, "gains": SiteGains}


def upgrade_pickle(model: Any) -> None:
    for kind in _kinds(model):
        for name, value in _LATER_ATTRIBUTES.get(kind, {}).items():
            vars(model).setdefault(name, value)
        if kind in _WITHOUT_SHARING and not hasattr(model, "sharing"):
            model.sharing, model.arguments = None, model.arguments | _WITHOUT_SHARING[kind]
        if kind == "ActiveSensing" and hasattr(model, "clutter"):
            model.proposer.clutter = model.clutter
            del model.clutter
        if kind == "SiteModel":
            for name, part in _LATER_SITE_PARTS.items():
                if not hasattr(model, name):
                    setattr(model, name, part().to(model.direct.seen))


def upgrade_state_dict(model: Any, state: dict[str, Tensor], prefix: str) -> None:
    """Rename and fill in old weights, or where they are for another network, change the model and warn."""
    parts = {key.removeprefix(prefix).partition(".")[0] for key in state if key.startswith(prefix)}
    for kind in _kinds(model):
        if (
            kind in _WITHOUT_SHARING
            and "update" in parts
            and "sharing" not in parts
            and model.sharing is not None
        ):
            ((name, value),) = _WITHOUT_SHARING[kind].items()
            warn(f"these weights have no sharing network, so the model's own is dropped; pass {name}={value}")
            model.sharing, model.arguments = None, model.arguments | {name: value}
        if kind == "MultiUserRefiner" and "opening" in parts and model.opening is None:
            warn(
                "these weights were trained without a search, so the model's is dropped; pass search_steps=0"
            )
            model.opening = learned_start.network(model.arguments["hidden"]).to(model.powers.out.bias)
            model.search_steps, model.arguments = 0, model.arguments | {"search_steps": 0}
        if kind == "ActiveSensing":
            for key in [key for key in state if key.startswith(f"{prefix}clutter.")]:
                state[f"{prefix}proposer.{key.removeprefix(prefix)}"] = state.pop(key)
        if kind == "SiteModel":
            for name, part in _LATER_SITE_PARTS.items():
                if name not in parts:
                    state.update(part().state_dict(prefix=f"{prefix}{name}."))


def _kinds(model: Any) -> list[str]:
    """The models lie above this package, so their classes go by name."""
    return [kind.__name__ for kind in type(model).__mro__ if kind.__module__.startswith("irstorch.models.")]
