"""A setting of all phases, and the steps that its slopes suggest."""

import math
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...numerics.transforms import tracked
from ...physics.bound import BoundChannel, TotalChannel
from ...physics.channel import map_tensors
from ...physics.design import Design, expected_shapes
from ...physics.system import System
from ..analog.selection import subspace_phases
from ..baseband.water_filling import whitened_design
from ..phases import beams_from_phases, irs_from_phases, quantize
from .gradients import Analysis, Slopes, native_rate, native_slopes


class Phases(NamedTuple):
    """One value for each phase shifter: ``[B, M]``, ``[B, Nt, Nt_RF]`` and ``[B, Nr, Nr_RF]``."""

    irs: Tensor
    precoder: Tensor
    combiner: Tensor

    def plus(self, steps: "Phases") -> "Phases":
        """The element-wise sum."""
        return Phases(*(mine + step for mine, step in zip(self, steps, strict=True)))

    def where(self, keep: Tensor, other: "Phases") -> "Phases":
        """These values for the channels where the ``[B]`` mask is true, and ``other`` elsewhere."""
        return Phases(*(torch.where(per_channel(keep, a), a, b) for a, b in zip(self, other, strict=True)))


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
        self._analysis = Analysis(self.total, *self._beams) if rate is None else None
        self.rate = self._analysed().rate if rate is None else rate

    @classmethod
    def subspace(cls, total: TotalChannel) -> "Point":
        """This IRS, with the analog phases of the leading singular vectors."""
        return cls(total.bound, Phases(linalg.angle(total.irs), *subspace_phases(total)), total)

    def or_better(self, other: "Point") -> "Point":
        """For each channel, the one of two points that has the higher rate."""
        keep, merged = self.rate >= other.rate, copy(self)

        def pick(mine: Tensor, theirs: Tensor) -> Tensor:
            return mine if mine is theirs else mine.where(per_channel(keep, mine), theirs)

        merged.latent, merged.phases = (
            Phases(*map(pick, *pair)) for pair in ((self.latent, other.latent), (self.phases, other.phases))
        )
        if other.total is not self.total:
            merged.total = self.bound.reflect(pick(self.total.irs, other.total.irs))
        merged.rate, merged._beams = pick(self.rate, other.rate), list(map(pick, self._beams, other._beams))
        if self._analysis:
            merged._analysis = self._analysis.merged(other._analysed(), merged.total, pick)
        return merged

    def at(self, phases: Phases) -> "Point":
        """Other phases, on the same channel."""
        return Point(self.bound, phases)

    def under(self, bound: BoundChannel) -> "Point":
        """These phases on ``bound``, which may differ from this point's channel in its derivatives."""
        return self if bound is self.bound else Point(bound, self.latent)

    def detached(self) -> "Point":
        """The same point, with no gradient to its phases."""
        return Point(self.bound, map_tensors(self.latent, Tensor.detach)) if tracked(self.rate) else self

    def rounding(self) -> Phases:
        """What rounding took from each phase."""
        return rounding(self.latent, self.phases)

    def step(self, slopes: Slopes, carry: float = 0.6) -> Phases:
        """The closed-form move from ``phases``. On a grid it includes a share of the last rounding error."""
        return with_carry(slopes, self.rounding, carry, self.bound.system)

    def gradients(self) -> tuple[Phases, list[Tensor]]:
        """The gradient of the nats summed over subcarriers in each conjugate coefficient.

        Also, for precoder and combiner, the ``[B, chains, chains]`` curvature ``S``: moving one antenna's
        row by ``d`` changes the rate by about ``2 Re(gradient d^H) - d S d^H``.
        """
        gradients, curvatures = self._analysed().gradients()
        return Phases(*gradients), curvatures

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        """The slopes of the IRS, precoder and combiner. A ``[B]`` damping shortens their steps."""
        damping = torch.as_tensor(damping).to(self.rate).reshape(-1)
        found = None if self._analysis else native_slopes(self.total, self._beams, damping)
        return found or self._analysed().slopes(damping)

    def _analysed(self) -> Analysis:
        return self._analysis or Analysis(self.total, *self._beams)


class Best(NamedTuple):
    """For each channel, the phases with the highest rate so far. It serves the points of groups too."""

    phases: Any
    rate: Tensor

    @classmethod
    def of(cls, point: Any) -> "Best":
        return cls(point.latent, point.rate)

    def after(self, other: "Best") -> "Best":
        """Take in one more candidate. A tie goes to the earlier."""
        return Best(other.phases.where(other.rate > self.rate, self.phases), other.rate.maximum(self.rate))


def design_from_phases(bound: BoundChannel, phases: Phases) -> Design:
    """The design with these phases, rounded to the system's grids, and the exact baseband."""
    system = bound.system
    total = bound.reflect(irs_from_phases(phases.irs, system))
    return whitened_design(total, *(beams_from_phases(part, system) for part in phases[1:]))


def rounding(latent: Phases, rounded: Phases) -> Phases:
    return Phases(*(wrap(a - b).detach() for a, b in zip(latent, rounded, strict=True)))


def with_carry(slopes: Slopes, errors: Callable[[], Phases], carry: float, system: System) -> Phases:
    steps = Phases(*(slope.step for slope in slopes))
    return steps.plus(Phases(*(carry * error for error in errors()))) if any(phase_bits(system)) else steps


def phase_bits(system: System) -> tuple[int | None, ...]:
    """The resolution of each part of :class:`Phases`."""
    return system.irs_bits, system.analog_bits, system.analog_bits


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """``[B]`` values, shaped to broadcast over ``like``."""
    return values.view(-1, *[1] * (like.ndim - 1))


def wrap(phases: Tensor) -> Tensor:
    """The same phases between -pi and pi."""
    return (phases + math.pi).remainder(2 * math.pi) - math.pi
