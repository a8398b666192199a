"""The rate's gradient in the phases, in closed form, and the steps that it suggests.

Autograd is not used, so that models built on this run under inference mode.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.transforms import tracked
from ..physics.bound import BoundChannel, TotalChannel
from ..physics.channel import map_tensors
from ..physics.design import Design
from ..physics.rate import water_filled_rate
from ..physics.system import System
from .analog import subspace_phases
from .baseband import whitened_design
from .phases import beams_from_phases, irs_from_phases, quantize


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


class Slope(NamedTuple):
    """What the rate says about each phase of one part of a design. All have the part's shape.

    Attributes:
        step: Radians to the best phase under a local model of the rate.
        pull: The gradient over its curvature, turned so that the imaginary part points along the phase.
        weight: How much of the power passes through this phase's beam, from 0 to about 1.
    """

    step: Tensor
    pull: Tensor
    weight: Tensor


Slopes = tuple[Slope, Slope, Slope]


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
        self.total = bound.reflect(irs_from_phases(phases.irs, system)) if total is None else total
        self._beams = [beams_from_phases(part, system) for part in phases[1:]]
        self._white = [linalg.whitener(beams) for beams in self._beams]
        self._bases = [beams @ white for beams, white in zip(self._beams, self._white, strict=True)]
        self._effective = self.total.effective(*self._bases)
        gains, left = linalg.leading_eigen(linalg.gram(self._effective.mH), system.streams)
        self._gains, self._left = gains.to(bound.amplitude.dtype), left.to(self._effective.dtype)
        self.rate = water_filled_rate(self._gains)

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
        for name in ("rate", "_effective", "_gains", "_left"):
            setattr(merged, name, pick(getattr(self, name), getattr(other, name)))
        for name in ("_beams", "_white", "_bases"):
            setattr(merged, name, list(map(pick, getattr(self, name), getattr(other, name))))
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
        shares = linalg.water_fill(self._gains)
        # The baseband is optimal, so its own change adds nothing to first order.
        weights = (shares / (1 + shares * self._gains))[..., None, :]
        inner = (self._left * weights) @ (self._left.mH @ self._effective)
        irs, *outer = self.total.pull_back(self._bases[0], self._bases[1], inner)
        loads = ((self._effective.mH @ inner).sum(1), (self._effective @ inner.mH).sum(1))
        beams, curvatures = [], []
        for gradient, load, basis, white in zip(outer, loads, self._bases, self._white, strict=True):
            beams.append((gradient - basis @ load) @ white.mH)  # a move within the span changes nothing
            curvatures.append(white @ load @ white.mH)
        return Phases(irs, *beams), curvatures

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        """The slopes of the IRS, precoder and combiner. A ``[B]`` damping shortens their steps."""
        gradients, curvatures = self.gradients()
        bits, damping = self.bound.system.analog_bits, torch.as_tensor(damping).to(self.rate)
        precoder, combiner = (
            beam_slope(*arguments, bits, damping.reshape(-1, 1, 1))
            for arguments in zip(self._beams, gradients[1:], curvatures, strict=True)
        )
        tx_load, rx_load = (c.diagonal(dim1=1, dim2=2).real.amax(1, keepdim=True) for c in curvatures)
        load = tx_load + rx_load
        return irs_slope(self.total.irs, gradients.irs, load, damping.reshape(-1, 1)), precoder, combiner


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


_FLOOR = 1e-15


def irs_slope(irs: Tensor, gradient: Tensor, load: Tensor, damping: Tensor) -> Slope:
    pull = irs.conj() * gradient
    size = linalg.power_or_zero(linalg.abs2(pull).mean(1, keepdim=True), 0.5)
    pull = pull * (size + _FLOOR).reciprocal()
    weight = size * irs.shape[1]
    weight = weight / (weight + load + _FLOOR)
    return Slope(linalg.angle(pull + (0.25 + damping)), pull, weight.expand_as(irs))


def beam_slope(
    beams: Tensor, gradient: Tensor, curvature: Tensor, bits: int | None, damping: Tensor
) -> Slope:
    diagonal = curvature.diagonal(dim1=1, dim2=2).real[..., None]
    top = diagonal.amax(1, keepdim=True) + _FLOOR
    scale = (diagonal + 1e-3 * top).reciprocal()
    # One chain a row, with entries of modulus one.
    root = math.sqrt(beams.shape[1])
    rows, force = beams.mT.contiguous() * root, gradient.mT.contiguous() * (scale * root)
    coupling, pull = curvature.mT * scale, rows.conj() * force
    # Chains move one after another, each allowing for the moves before it.
    steps: list[Tensor] = []
    moves: list[Tensor] = []
    for chain, row in enumerate(rows.unbind(1)):
        left = force[:, chain]
        for earlier, move in enumerate(moves):
            left = left - coupling[:, chain, earlier, None] * move
        steps.append(linalg.angle(row.conj() * left + (1 + damping[:, 0])))
        if chain + 1 < rows.shape[1]:
            moves.append(row * (linalg.cis(quantize(steps[-1], bits)) - 1))
    return Slope(torch.stack(steps, 1).mT, pull.mT, (diagonal / top).mT.expand_as(beams))
