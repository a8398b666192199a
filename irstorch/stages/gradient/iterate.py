"""The iterate of a closed-form ascent: a setting of all phases. Its subclasses differ in the baseband."""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from ...numerics import Best, add, select
from ...physics import System
from .phase_steps import Slopes

Setting = TypeVar("Setting", bound=tuple[Tensor, ...])
# The share of a rounding error that the next step makes up for. All of it would keep a phase from settling.
ERROR_FEEDBACK = 0.6


class Phases(NamedTuple):
    """Holds one value for each phase shifter of a design, such as its phase or a step in radians.

    Attributes:
        irs: ``[B, M]``, for the IRS elements.
        precoder: ``[B, Nt, Nt_RF]``, for the analog precoder.
        combiner: ``[B, Nr, Nr_RF]``, for the analog combiner.
    """

    irs: Tensor
    precoder: Tensor
    combiner: Tensor

    def plus(self, steps: "Phases") -> "Phases":
        """Return the element-wise sum of these phases and ``steps``.

        Args:
            steps: The changes in radians, with the same shapes.
        """
        return add(self, steps)

    def where(self, keep: Tensor, other: "Phases") -> "Phases":
        """Return either these values or those of ``other``, for each channel of the batch.

        Args:
            keep: A ``[B]`` Boolean mask, true where these values are kept.
            other: The values to use elsewhere.
        """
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
        """Return the change in radians from ``phases`` to the next iterate.

        Args:
            slopes: The result of :meth:`slopes`.
            carry: With quantised phases, the fraction of the quantisation error that is fed back.
        """
        steps = Phases(*(slope.step for slope in slopes))
        if not is_quantized(self.bound.system):
            return steps
        return steps.plus(Phases(*(carry * error for error in self.rounding())))

    def rounding(self) -> Phases:
        """Return the quantisation error ``latent - phases``, in radians from ``-pi`` to ``pi``."""
        pairs = zip(self.latent[:3], self.phases, strict=False)
        return Phases(*((a - b + math.pi).detach().remainder(2 * math.pi) - math.pi for a, b in pairs))

    def best(self) -> Best[Setting]:
        """Return the unquantised phases and their ``[B]`` rate, as a candidate for the best iterate."""
        return Best(self.latent, self.rate)


def analog_beams(phases: Phases, system: System) -> list[Tensor]:
    """Return the analog precoder and the analog combiner."""
    return [system.tx_end.beamformer(phases.precoder), system.rx_end.beamformer(phases.combiner)]


def phase_bits(system: System) -> tuple[int | None, ...]:
    """Return the resolution of each part of :class:`Phases`."""
    return system.irs_bits, system.tx_end.bits, system.rx_end.bits


def is_quantized(system: System) -> bool:
    return any(phase_bits(system))
