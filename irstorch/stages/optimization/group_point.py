"""A setting of all phases for groups of users, with the slopes that the single-user ascent works from."""

import math
from copy import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.bound import TotalChannel
from ...physics.bound_group import BoundGroup
from ...physics.design import MultiUserDesign
from ...physics.rate import FAIRNESS_FLOOR, fair_utility
from ..baseband.precoding import Precoding, mmse_receivers
from ..baseband.water_filling import to_budget
from ..phases import beams_from_phases, irs_from_phases, quantize
from .gradients import Slope, Slopes, beam_slope, irs_slope
from .point import Phases, per_channel, phase_bits, rounding, with_carry


class GroupPhases(NamedTuple):
    """What a group's ascent moves.

    Attributes:
        irs, precoder: As in ``Phases``.
        combiner: ``[B, Nr, U * Nr_RF]``, user by user.
        baseband: The state of a :class:`Precoding`.
    """

    irs: Tensor
    precoder: Tensor
    combiner: Tensor
    baseband: Tensor

    def plus(self, steps: "GroupPhases") -> "GroupPhases":
        return GroupPhases(*(mine + step for mine, step in zip(self, steps, strict=True)))

    def where(self, keep: Tensor, other: "GroupPhases") -> "GroupPhases":
        return GroupPhases(*(a.where(per_channel(keep, a), b) for a, b in zip(self, other, strict=True)))


class Task(NamedTuple):
    """What stays the same along an ascent.

    Attributes:
        fair: Maximise proportional fairness, and not the weighted sum rate.
        total: If given, the IRS stays as it is there.
    """

    group: BoundGroup
    precoding: type[Precoding]
    fair: bool = False
    total: TotalChannel | None = None


class GroupPoint:
    """The counterpart of ``Point`` for groups.

    Attributes:
        user_rates: ``[B, U]`` bit/s/Hz.
        rate: ``[B]``, what is maximised: the weighted sum, or for fairness the weighted geometric mean.
        priorities: ``[B, U]``, its slope in each user's rate, up to a scale.
    """

    def __init__(self, task: Task, phases: GroupPhases, total: TotalChannel | None = None) -> None:
        self.task, self.bound = task, task.group
        group, system = task.group, task.group.system
        self.total = total or task.total or group.reflect(irs_from_phases(phases.irs, system))
        self._beams = [
            beams_from_phases(x, system) for x in (phases.precoder, self._by_user(phases.combiner))
        ]
        self._white = [linalg.whitener(beams) for beams in self._beams]
        tx_basis, rx_basis = (beams @ white for beams, white in zip(self._beams, self._white, strict=True))
        self._bases = group.to_each(tx_basis), rx_basis
        self._effective = group.by_group(self.total.effective(*self._bases)).transpose(1, 2).to(linalg.WIDE)
        self._rounded = Phases(*map(quantize, phases[:3], phase_bits(system)))
        self._settle(phases)

    def at(self, phases: GroupPhases) -> Self:
        return type(self)(self.task, phases)

    def settled(self, passes: int) -> Self:
        """The same phases, after some passes over a ``DualUplink`` baseband alone."""
        other = copy(self)
        for _ in range(passes):
            state, step = other.latent.baseband, other.baseband_step()
            # A user who mostly interferes would be pushed through zero, and come out stronger than before.
            shrink, power = (
                x.real.sum((3, 4), keepdim=True) for x in (-state.conj() * step, linalg.abs2(state))
            )
            step = step / (shrink * linalg.power_or_zero(0.9 * power, -1, 1e-100)).clamp_min(1)
            other._settle(other.latent._replace(baseband=state + step))
        return other

    def with_baseband(self, state: Tensor) -> Self:
        other = copy(self)
        other._settle(self.latent._replace(baseband=state))
        return other

    def rounding(self) -> Phases:
        return rounding(Phases(*self.latent[:3]), self._rounded)

    def baseband_step(self) -> Tensor:
        return self.precoding.step(self.priorities)

    def step(self, slopes: Slopes, carry: float = 0.6) -> GroupPhases:
        steps = with_carry(slopes, self.rounding, carry, self.bound.system)
        return GroupPhases(*steps, self.baseband_step())

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        group, kind = self.bound, self.total.irs.dtype
        damping = torch.as_tensor(damping).to(self.rate).expand(group.samples)
        inner, tx_load, rx_load = self.precoding.gradients(self.priorities)
        inner, effective = (x.transpose(1, 2).flatten(0, 1).to(kind) for x in (inner, self._effective))
        irs, *outer = self.total.pull_back(*self._bases, inner)
        # A move within the span of the beams changes nothing that the baseband could not.
        precoder = group.by_group(outer[0] - self._bases[0] @ (effective.mH @ inner).sum(1)).sum(1)
        combiner = outer[1] - self._bases[1] @ (effective @ inner.mH).sum(1)
        tx_load, rx_load = tx_load.to(kind), rx_load.flatten(0, 1).to(kind)
        tx = self._beam_slope(0, precoder, tx_load, damping)
        rx = self._beam_slope(1, combiner, rx_load, group.to_each(damping))
        rx = Slope(*(group.by_group(part).transpose(1, 2).flatten(2) for part in rx))
        load = tx_load.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
        shared = group.by_group(self.total.irs)[:, 0]
        surface = irs_slope(shared, group.by_group(irs).sum(1), load, damping[:, None])
        return surface._replace(step=surface.step * (self.task.total is None)), tx, rx

    def design(self) -> MultiUserDesign:
        group, kind = self.bound, self.total.irs.dtype
        send = self.precoding.precoders()
        receive = mmse_receivers(self._effective, send).transpose(1, 2).to(kind)
        send = to_budget(group.amplitude, self._beams[0], self._white[0][:, None] @ send.to(kind))
        return MultiUserDesign(
            group.by_group(self.total.irs)[:, 0],
            self._beams[0],
            send,
            group.by_group(self._beams[1]),
            group.by_group(self._white[1])[:, :, None] @ receive,
        )

    def hear(self, vectors: Tensor) -> Tensor:
        """``[B * U, K, Nr, n]`` vectors in each user's white outputs, as ``[B, K, U, Nr_RF, n]``."""
        return self.bound.by_group(self._bases[1].mH[:, None] @ vectors).transpose(1, 2)

    def _settle(self, phases: GroupPhases) -> None:
        weights = self.bound.weights
        self.precoding = self.task.precoding(self._effective, phases.baseband.to(linalg.WIDE))
        self.latent = phases._replace(baseband=self.precoding.state)
        self.phases = GroupPhases(*self._rounded, self.precoding.state)
        self.user_rates = (self.precoding.nats.mean(1) / math.log(2)).to(weights.dtype).clamp_min(0)
        if self.task.fair:
            shares = weights * linalg.power_or_zero(weights.sum(1, keepdim=True), -1)
            self.rate = fair_utility(self.user_rates, shares).exp()
            weights = shares / (self.user_rates + FAIRNESS_FLOOR)
        else:
            self.rate = (weights * self.user_rates).sum(1)
        self.priorities = weights * linalg.power_or_zero(weights.amax(1, keepdim=True), -1)

    def _by_user(self, combiner: Tensor) -> Tensor:
        return combiner.unflatten(2, (self.bound.users, -1)).transpose(1, 2).flatten(0, 1)

    def _beam_slope(self, end: int, gradient: Tensor, load: Tensor, damping: Tensor) -> Slope:
        beams, white = self._beams[end], self._white[end]
        if beams.shape[1] == beams.shape[2]:  # a chain for each antenna leaves nothing to steer
            zero = torch.zeros_like(beams)
            return Slope(zero.real, zero, zero.real)
        curvature, bits = white @ load @ white.mH, self.bound.system.analog_bits
        return beam_slope(beams, gradient @ white.mH, curvature, bits, damping[:, None, None])
