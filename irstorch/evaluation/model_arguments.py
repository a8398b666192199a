"""Sweeping an argument of the models themselves, as for a convergence plot."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from torch import nn

from ..channels import PATH_ERRORS, record_training_users, training_users
from ..models import UnfoldedRefiner, pilots_of, with_pilots
from ..numerics import checks, copy_with, seeded, settings_of, with_settings
from .seeds import Seeds

# For all models that take the argument, or for one of them by name.
MODEL_KEY = re.compile(r"(?:model|models\.(?P<row>[^.]+))\.(?P<argument>\w+)")


def with_model_arguments(
    models: Mapping[str, nn.Module], seeds: Seeds, changes: Mapping[str, Any]
) -> dict[str, nn.Module]:
    """Return the models under keys such as ``model.steps``. Those that lack the argument stay as they are."""
    changed = dict(models)
    for key, value in changes.items():
        row, argument = MODEL_KEY.fullmatch(key).groups()  # type: ignore[union-attr]
        named = [name for name in models if row is None or name in seeds.get(row, [row])]
        if not (takers := [name for name in named if argument in _arguments_of(models[name])]):
            known = sorted({x for name in named for x in _arguments_of(models[name])})
            raise ValueError(f"no model here takes {key}" + f"; they take {', '.join(known)}" * bool(known))
        changed |= {name: _rebuilt(name, changed[name], argument, value) for name in takers}
    return changed


def _arguments_of(model: nn.Module) -> list[str]:
    parameters = inspect.signature(type(model)).parameters.values()
    own = [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    return [*own, *PATH_ERRORS] if hasattr(model, "errors") and hasattr(model, "with_errors") else own


def _rebuilt(name: str, model: Any, argument: str, value: Any) -> nn.Module:
    """A trained model keeps its weights, so the argument must leave their shapes as they are."""
    if argument in PATH_ERRORS and hasattr(model, "with_errors"):
        return model.with_errors(**model.errors.of_paths() | {argument: value})
    if isinstance(model, UnfoldedRefiner) and argument == "steps":  # it can stop after any of its steps
        return copy_with(
            model,
            steps=checks.integer(f"the steps of {name}, whose weights have no more,", value, 0, model.steps),
        )
    with seeded():
        if hasattr(model, "arguments") and "system" not in model.arguments:
            other = type(model)(**model.arguments | settings_of(model) | {argument: value})
        else:
            other = with_settings(model, **{argument: value})
    if state := model.state_dict():
        try:
            other.to(next(iter(state.values())).device).load_state_dict(state, assign=True)
        except RuntimeError as error:
            raise ValueError(
                f"the weights of {name} do not fit {argument}={value}; train a model for each value"
            ) from error
    if (users := training_users(model)) is not None:
        record_training_users(other, users)
    vars(other).update({key: x for key, x in vars(model).items() if key in ("_told", "is_shipped")})
    return with_pilots(
        other.train(model.training), **{key: x for key, x in pilots_of(model).items() if key != argument}
    )
