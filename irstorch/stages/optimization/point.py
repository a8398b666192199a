"""A setting of all phases, and the steps that its slopes suggest."""

import math
from copy import copy
from typing import NamedTuple, Self

from torch import Tensor

from ...numerics import linalg, native
from ...numerics.transforms import tracked
from ...physics.bound import BoundChannel, TotalChannel
from ...physics.channel import map_tensors
from ...physics.design import Design, expected_shapes
from ...physics.system import System
from ..analog.selection import subspace_phases
from ..baseband.water_filling import whitened_design
from ..per_channel import Best, add, for_each, select
from ..phases import beams_from_phases, irs_from_phases, quantize
from .gradients import Analysis, Slopes, native_rate, native_slopes

# The share of a rounding error that the next step makes up for. All of it would keep a phase from settling.
CARRY = 0.6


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


class Point:
    """A setting of all phases, rounded to the system's grids, with its rate under the exact baseband.

    Attributes:
        latent: The phases as given.
        phases: The rounded phases.
        total: The channel under this IRS.
        rate: ``[B]`` bit/s/Hz.
    """

    def __init__(self, bound: BoundChannel, phases: Phases, total: TotalChannel | None = None) -> None:
        system = bound.system
        self.bound, self.latent = bound, phases
        self.phases = Phases(*map(quantize, phases, phase_bits(system)))
        self.total = bound.reflect_constant(irs_from_phases(phases.irs, system)) if total is None else total
        self._beams = [beams_from_phases(part, system) for part in phases[1:]]
        fitting = tuple(x.shape for x in self._beams) == expected_shapes(system, bound.samples)[1::2]
        rate = native_rate(self.total, self._beams) if fitting else None
        self._analysis = Analysis.of(self.total, *self._beams) if rate is None else None
        self.rate = self._analysed().rate if rate is None else rate

    @classmethod
    def subspace(cls, total: TotalChannel) -> "Point":
        """This IRS, with the analog phases of the leading singular vectors."""
        return cls(total.bound, Phases(linalg.angle(total.irs), *subspace_phases(total)), total)

    def or_better(self, other: "Point") -> "Point":
        """For each channel, the one of two points that has the higher rate."""
        keep, merged = self.rate >= other.rate, copy(self)
        for name in ("latent", "phases", "rate"):
            setattr(merged, name, select(keep, getattr(self, name), getattr(other, name)))
        merged._beams = [select(keep, *pair) for pair in zip(self._beams, other._beams, strict=True)]
        if other.total is not self.total:
            merged.total = self.bound.reflect(select(keep, self.total.irs, other.total.irs))
        merged._analysis = self._analysis and select(keep, self._analysis, other._analysed())
        return merged

    def best(self) -> Best[Phases]:
        """This point as a candidate."""
        return Best(self.latent, self.rate)

    def design(self) -> Design:
        """These phases with the exact baseband."""
        return design_from_phases(self.bound, self.latent)

    def at(self, phases: Phases) -> Self:
        """Other phases, on the same channel."""
        return type(self)(self.bound, phases)

    def under(self, bound: BoundChannel) -> "Point":
        """These phases on ``bound``, which may differ from this point's channel in its derivatives."""
        return self if bound is self.bound else Point(bound, self.latent)

    def detached(self) -> "Point":
        """The same point, with no gradient to its phases."""
        return Point(self.bound, map_tensors(self.latent, Tensor.detach)) if tracked(self.rate) else self

    def rounding(self) -> Phases:
        """What rounding took from each phase."""
        return rounding(self.latent, self.phases)

    def step(self, slopes: Slopes, carry: float = CARRY) -> Phases:
        """The closed-form move from ``phases``. On a grid it includes a share of the last rounding error."""
        return with_carry(slopes, self.latent, self.phases, carry, self.bound.system)

    def gradients(self) -> tuple[Phases, list[Tensor]]:
        """The gradient of the nats summed over subcarriers in each conjugate coefficient.

        Also, for precoder and combiner, the ``[B, chains, chains]`` curvature ``S``: moving one antenna's
        row by ``d`` changes the rate by about ``2 Re(gradient d^H) - d S d^H``.
        """
        gradients, curvatures = self._analysed().gradients(self.total)
        return Phases(*gradients), curvatures

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        """The slopes of the IRS, precoder and combiner. A ``[B]`` damping shortens their steps."""
        damping = for_each(damping, self.rate)
        found = None if self._analysis else native_slopes(self.total, self._beams, damping)
        return found or self._analysed().slopes(self.total, damping)

    def _searched_natively(self, search: str, *options: float) -> Best[Phases] | None:
        """The result of a kernel's whole ascent or walk from here, if one serves."""
        if type(self) is not Point or self.bound.system.surface is not None:
            return None
        outputs = [*(native.real(*part.shape[1:]) for part in self.latent), native.real()]
        found = native.call(search, self.bound.given, self.latent, outputs, options)
        return Best(Phases(*found[:3]), found[3]) if found else None

    def _analysed(self) -> Analysis:
        return self._analysis or Analysis.of(self.total, *self._beams)


def design_from_phases(bound: BoundChannel, phases: Phases) -> Design:
    """The design with these phases, rounded to the system's grids, and the exact baseband."""
    system = bound.system
    total = bound.reflect(irs_from_phases(phases.irs, system))
    return whitened_design(total, *(beams_from_phases(part, system) for part in phases[1:]))


def rounding(latent: tuple[Tensor, ...], rounded: tuple[Tensor, ...]) -> Phases:
    """The difference of the first three parts, between -pi and pi."""
    pairs = zip(latent[:3], rounded, strict=False)
    return Phases(*((a - b + math.pi).detach().remainder(2 * math.pi) - math.pi for a, b in pairs))


def with_carry(
    slopes: Slopes, latent: tuple[Tensor, ...], rounded: tuple[Tensor, ...], carry: float, system: System
) -> Phases:
    steps = Phases(*(slope.step for slope in slopes))
    if not any(phase_bits(system)):
        return steps
    return steps.plus(Phases(*(carry * error for error in rounding(latent, rounded))))


def phase_bits(system: System) -> tuple[int | None, ...]:
    """The resolution of each part of :class:`Phases`."""
    return system.irs_bits, system.analog_bits, system.analog_bits
