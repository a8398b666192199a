"""What the models that design from pilots share."""

from copy import copy
from typing import Any, TypeVar

from torch import Tensor, nn

from ..channels.sounder import Link, Sounder
from ..numerics import checks
from ..physics.bound import BoundChannel
from ..physics.channel import map_tensors
from ..physics.design import Design
from ..physics.system import System
from .base import Model

Given = TypeVar("Given", bound=tuple[Any, ...])


class PilotModel(Model):
    """A model that never sees the channel. Define :meth:`acquire`.

    ``model(channel, system)`` runs it on a ``Sounder``. Evaluation and training give that the true channel,
    even where their source adds estimation error.

    Args:
        slots: How often it may measure.
        symbols: Pilot symbols in one slot.
    """

    def __init__(self, slots: int = 16, symbols: int = 64) -> None:
        super().__init__()
        self.slots, self.symbols = checks.integer("slots", slots), checks.integer("symbols", symbols)

    def acquire(self, link: Link) -> Design:
        """Measure at most ``link.slots`` times, and return a design."""
        raise NotImplementedError(f"{type(self).__name__} must define acquire(self, link)")

    def design(self, bound: BoundChannel) -> Design:
        return self.acquire(Sounder(bound, bound.system, self.slots, self.symbols))


def input_for(model: nn.Module, truth: Given, estimate: Given) -> Given:
    """What ``model`` is called with. Pilots pass through the true channel, whatever estimate there is.

    It is a copy, so that a model which changes its input changes no one's score.
    """
    return map_tensors(truth if hasattr(model, "acquire") else estimate, Tensor.clone)


def pilot_symbols(model: Any, example: Any, system: System) -> int:
    """The symbols of a coherence interval that ``model`` spends on pilots, which may be below its budget."""
    if not all(hasattr(model, member) for member in ("acquire", "slots", "symbols")):
        return 0
    link = Sounder(example, system, model.slots, model.symbols)
    model.acquire(link)
    return link.used * link.symbols


def with_pilots(model: nn.Module, **budget: int) -> nn.Module:
    """``model`` with other ``slots`` or ``symbols``, sharing its weights. One that needs no pilots stays."""
    if not hasattr(model, "acquire") or not budget:
        return model
    other = copy(model)
    for name, value in budget.items():
        setattr(other, name, checks.integer(name, value))
    return other
