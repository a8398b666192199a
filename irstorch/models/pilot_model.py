"""What the models that design from pilots share."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Self, TypeVar

from torch import Tensor, nn

from ..channels.sounder import Link, Sounder, checked_drift, checked_feedback
from ..numerics import checks
from ..numerics.notices import warn
from ..physics.bound import BoundChannel
from ..physics.channel import map_tensors
from ..physics.design import Design
from ..physics.system import System
from .base import Model

Given = TypeVar("Given", bound=tuple[Any, ...])
Module = TypeVar("Module", bound=nn.Module)
# What describes a model's simulated link, each with its check.
PILOT_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "slots": partial(checks.integer, "slots"),
    "symbols": partial(checks.integer, "symbols"),
    "feedback": checked_feedback,
    "drift_deg": checked_drift,
    "know_ti": partial(checks.flag, "know_ti"),
}


class PilotModel(Model):
    """A model that never sees the channel. Define :meth:`acquire`.

    ``model(channel, system)`` runs it on a ``Sounder``. Evaluation and training give that the true channel,
    even where their source adds estimation error.

    Args:
        slots: How often it may measure.
        symbols: Pilot symbols in one slot.

    Attributes:
        feedback, drift_deg, know_ti: Of that ``Sounder``. :meth:`with_pilots` changes them.
    """

    feedback, drift_deg, know_ti = "coherent", 0.0, True

    def __init__(self, slots: int = 16, symbols: int = 64) -> None:
        super().__init__()
        self.slots, self.symbols = checks.integer("slots", slots), checks.integer("symbols", symbols)

    def acquire(self, link: Link) -> Design:
        """Measure at most ``link.slots`` times, and return a design."""
        raise NotImplementedError(f"{type(self).__name__} must define acquire(self, link)")

    def design(self, bound: BoundChannel) -> Design:
        link = Sounder(bound, bound.system, **pilots_of(self))
        design = self.acquire(link)
        if link.misread:
            warn(f"{type(self).__name__} never read link.feedback, which is {self.feedback}")
        return design

    def with_pilots(self, **settings: Any) -> Self:
        """The same weights, with other ``slots``, ``symbols``, ``feedback``, ``drift_deg`` or ``know_ti``."""
        return with_pilots(self, **settings)


class TableModel(PilotModel):
    """One that keeps tables over directions, which are ten times as large without a phase reference."""

    @property
    def _values_per_phase(self) -> int:  # type: ignore[override]
        return 30 if self.feedback == "coherent" else 300


def pilots_of(model: Any) -> dict[str, Any]:
    return {name: getattr(model, name) for name in PILOT_SETTINGS if hasattr(model, name)}


def input_for(model: nn.Module, truth: Given, estimate: Given) -> Given:
    """What ``model`` is called with. Pilots pass through the true channel, whatever estimate there is.

    It is a copy, so that a model which changes its input changes no one's score.
    """
    return map_tensors(truth if hasattr(model, "acquire") else estimate, Tensor.clone)


def pilot_symbols(model: Any, example: Any, system: System) -> int:
    """The symbols of a coherence interval that ``model`` spends on pilots, which may be below its budget."""
    if not all(hasattr(model, member) for member in ("acquire", "slots", "symbols")):
        return 0
    link = Sounder(example, system, **pilots_of(model))
    model.acquire(link)
    return link.used * link.symbols


def with_pilots(model: Module, **settings: Any) -> Module:
    """``model`` on another simulated link, sharing its weights. One that needs no pilots stays."""
    if unknown := [name for name in settings if name not in PILOT_SETTINGS]:
        raise ValueError(f"{unknown[0]} is no setting of the pilots; choose from {', '.join(PILOT_SETTINGS)}")
    if not hasattr(model, "acquire") or not settings:
        return model
    other = copy(model)
    for name, value in settings.items():
        if name not in ("slots", "symbols") and not hasattr(model, name):
            raise ValueError(f"{type(model).__name__} makes its own link, so it cannot take pilots.{name}")
        setattr(other, name, PILOT_SETTINGS[name](value))
    return other
