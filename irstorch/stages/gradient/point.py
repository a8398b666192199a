"""The single-user iterate, whose baseband is water-filling and so needs no steps of its own."""

from typing import Self

from torch import Tensor

from ...numerics import accelerated, diagonal, for_each, linalg, quantize, select, tracked
from ...physics import BoundChannel, Design, TotalChannel, detached
from ..analog.selection import subspace_phases
from ..baseband.modes import Modes, exact_rate
from ..baseband.water_filling import whitened_design
from ..phases import irs_from_phases
from . import phase_steps
from .iterate import Iterate, Phases, analog_beams, phase_bits
from .phase_steps import Slopes


@accelerated
def phase_slopes(total: TotalChannel, beams: list[Tensor], damping: Tensor, modes: Modes | None) -> Slopes:
    """Return the gradients and steps of :func:`exact_rate`, from its ``modes`` if it gave any."""
    gradients, curvatures = (modes or Modes.of(total, *beams)).gradients(total)
    precoder, combiner = (
        phase_steps.beam_step(*arguments, damping.reshape(-1, 1, 1))
        for arguments in zip(beams, gradients[1:], curvatures, total.bound.system.ends, strict=True)
    )
    tx_load, rx_load = (diagonal(c).amax(1, keepdim=True) for c in curvatures)
    irs = phase_steps.irs_step(total.irs, gradients[0], tx_load + rx_load, damping.reshape(-1, 1))
    return irs, precoder, combiner


class Point(Iterate[Phases]):
    """Represents one iterate of a single-user optimisation: all phases, and their rate.

    The phases are quantised to the system's resolution, and the baseband is the optimal one of
    :func:`whitened_design`. The gradients are in closed form and assume the ideal IRS. They do not use
    autograd, so they work in inference mode.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.
        phases: The phases of the IRS and of the analog beams, in radians.
        total: The total channel for these IRS phases, if it has been computed already.

    Attributes:
        latent: The phases as given, before quantisation.
        phases: The quantised phases.
        total: The total channel for these IRS phases.
        rate: ``[B]`` spectral efficiency in bit/s/Hz.
    """

    def __init__(self, bound: BoundChannel, phases: Phases, total: TotalChannel | None = None) -> None:
        system = bound.system
        self.bound, self.latent = bound, phases
        self.phases = Phases(*map(quantize, phases, phase_bits(system)))
        self.total = bound.reflect_constant(irs_from_phases(phases.irs, system)) if total is None else total
        self._beams = analog_beams(phases, system)
        self.rate, self._modes = exact_rate(self.total, *self._beams)

    @classmethod
    def subspace(cls, total: TotalChannel) -> "Point":
        """Return the point with a given IRS and the analog phases of :func:`subspace_beams`.

        Args:
            total: The result of ``bound.reflect(irs)``.
        """
        return cls(total.bound, Phases(linalg.angle(total.irs), *subspace_phases(total)), total)

    def or_better(self, other: "Point") -> "Point":
        """Return a point that has, for each channel, the phases with the higher rate.

        Args:
            other: Another point on the same channel. A tie keeps this point's phases.
        """
        keep, merged = self.rate >= other.rate, object.__new__(type(self))  # torch 2.11 cannot trace copy
        merged.bound, merged.total = self.bound, self.total
        for name in ("latent", "phases", "rate"):
            setattr(merged, name, select(keep, getattr(self, name), getattr(other, name)))
        merged._beams = [select(keep, *pair) for pair in zip(self._beams, other._beams, strict=True)]
        if other.total is not self.total:
            merged.total = self.bound.reflect(select(keep, self.total.irs, other.total.irs))
        merged._modes = self._modes and other._modes and select(keep, self._modes, other._modes)
        return merged

    def design(self) -> Design:
        """Return the ``Design`` with these phases and the optimal baseband."""
        return design_from_phases(self.bound, self.latent)

    def at(self, phases: Phases) -> Self:
        """Return the point at other phases, on the same channel.

        Args:
            phases: The new phases, in radians.
        """
        return type(self)(self.bound, phases)

    def under(self, bound: BoundChannel) -> "Point":
        """Return the point with these phases on another bound channel.

        Args:
            bound: The channel, such as this point's own with or without autograd tracking.
        """
        return self if bound is self.bound else Point(bound, self.latent)

    def detached(self) -> "Point":
        """Return this point with its phases detached from autograd."""
        return Point(self.bound, detached(self.latent)) if tracked(self.rate) else self

    def gradients(self) -> tuple[Phases, list[Tensor]]:
        """Compute the gradient of the rate with respect to the conjugate of each complex coefficient.

        Here the rate is in nats, summed over subcarriers. Moving one antenna's row of an analog beamformer by
        ``d`` changes it by about ``2 Re(gradient d^H) - d S d^H``.

        Returns:
            The complex gradients as :class:`Phases`, and a list of the ``[B, chains, chains]`` curvature
            matrices ``S`` of the precoder and the combiner.
        """
        gradients, curvatures = (self._modes or Modes.of(self.total, *self._beams)).gradients(self.total)
        return Phases(*gradients), curvatures

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        """Compute the preconditioned gradient of the rate, and an ascent step, for every phase.

        Args:
            damping: A non-negative number or ``[B]`` tensor. Larger values shorten the steps.

        Returns:
            Three named tuples, for the IRS, the precoder and the combiner, with fields in the shape of those
            phases. ``step`` is the change in radians to the best phase under a local model of the rate.
            ``pull`` is the complex preconditioned gradient, whose imaginary part points along the phase.
            ``weight`` is the relative power through the phase's beam, from 0 to about 1.
        """
        return phase_slopes(self.total, self._beams, for_each(damping, self.rate), self._modes)


def design_from_phases(bound: BoundChannel, phases: Phases) -> Design:
    """Build a feasible design from the phases of the IRS and of the analog beams.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.
        phases: The phases in radians. They are quantised to the system's resolution.

    Returns:
        A ``Design`` with the optimal baseband of :func:`whitened_design`, differentiable in the phases.
    """
    system = bound.system
    total = bound.reflect(irs_from_phases(phases.irs, system))
    return whitened_design(total, *analog_beams(phases, system))
