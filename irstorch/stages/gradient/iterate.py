"""The iterate of a closed-form ascent: a setting of all phases. Its subclasses differ in the baseband."""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from ...numerics.per_channel import Best, add, select
from ...physics.system import System
from .phase_steps import Slopes

Setting = TypeVar("Setting", bound=tuple[Tensor, ...])
# The share of a rounding error that the next step makes up for. All of it would keep a phase from settling.
ERROR_FEEDBACK = 0.6


class Phases(NamedTuple):
    """One value for each phase shifter: ``[B, M]``, ``[B, Nt, Nt_RF]`` and ``[B, Nr, Nr_RF]``."""

    irs: Tensor
    precoder: Tensor
    combiner: Tensor

    def plus(self, steps: "Phases") -> "Phases":
        """The element-wise sum."""
        return add(self, steps)

    def where(self, keep: Tensor, other: "Phases") -> "Phases":
        """These values for the channels where the ``[B]`` mask is true, and ``other`` elsewhere."""
        return select(keep, self, other)


class Iterate(ABC, Generic[Setting]):
    """A setting whose first three parts are those of :class:`Phases`.

    Attributes:
        latent, phases: The setting as given, and rounded to the system's grids.
        rate: ``[B]``, the value that is maximised.
    """

    bound: Any
    latent: Setting
    phases: Setting
    rate: Tensor

    @abstractmethod
    def at(self, phases: Setting) -> Self:
        """Return the iterate at other phases, on the same channel."""

    @abstractmethod
    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        """Return the gradients and steps of IRS, precoder and combiner. A ``[B]`` damping shortens them."""

    def step(self, slopes: Slopes, carry: float = ERROR_FEEDBACK) -> Any:
        """Return the move from ``phases``. On a grid, ``carry`` is the share of error feedback."""
        steps = Phases(*(slope.step for slope in slopes))
        if not is_quantized(self.bound.system):
            return steps
        return steps.plus(Phases(*(carry * error for error in self.rounding())))

    def rounding(self) -> Phases:
        """Return what rounding took from each phase, between -pi and pi."""
        pairs = zip(self.latent[:3], self.phases, strict=False)
        return Phases(*((a - b + math.pi).detach().remainder(2 * math.pi) - math.pi for a, b in pairs))

    def best(self) -> Best[Setting]:
        """Return this iterate as a candidate."""
        return Best(self.latent, self.rate)


def phase_bits(system: System) -> tuple[int | None, ...]:
    """Return the resolution of each part of :class:`Phases`."""
    return system.irs_bits, system.analog_bits, system.analog_bits


def is_quantized(system: System) -> bool:
    return any(phase_bits(system))
