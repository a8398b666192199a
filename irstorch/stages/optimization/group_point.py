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
from ...physics.objectives.proportional_fair import FAIRNESS_FLOOR, fair_utility
from ..baseband.precoding import DualUplink, Precoding, group_design
from ..baseband.whitening import Whitened
from ..per_channel import Best
from ..phases import beams_from_phases, irs_from_phases, quantize
from .gradients import Slope, Slopes, beam_slope, irs_slope
from .point import CARRY, Phases, phase_bits, rounding, with_carry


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


class Task(NamedTuple):
    """What stays the same along an ascent.

    Attributes:
        fair: Maximise proportional fairness, and not the weighted sum rate.
    """

    group: BoundGroup
    fair: bool = False
    precoding: type[Precoding] = DualUplink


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
        self.total = total or group.reflect(irs_from_phases(phases.irs, system))
        analog = (
            beams_from_phases(x, system) for x in (phases.precoder, by_user(phases.combiner, group.users))
        )
        self.beams = Whitened.of(self.total, *analog)
        self._effective, self._rounded = (
            self.beams.by_group(),
            Phases(*map(quantize, phases[:3], phase_bits(system))),
        )
        self._settle(phases)

    def at(self, phases: GroupPhases) -> Self:
        return type(self)(self.task, phases)

    def best(self) -> Best[GroupPhases]:
        return Best(self.latent, self.rate)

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
        return rounding(self.latent, self._rounded)

    def baseband_step(self) -> Tensor:
        return self.precoding.step(self.priorities)

    def step(self, slopes: Slopes, carry: float = CARRY) -> GroupPhases:
        steps = with_carry(slopes, self.latent, self._rounded, carry, self.bound.system)
        return GroupPhases(*steps, self.baseband_step())

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        group, kind = self.bound, self.total.irs.dtype
        damping = torch.as_tensor(damping).to(self.rate).expand(group.samples)
        inner, tx_load, rx_load = (x.to(kind) for x in self.precoding.gradients(self.priorities))
        irs, precoder, combiner = self.beams.pull_back(self.total, inner.transpose(1, 2).flatten(0, 1))[0]
        tx = self._beam_slope(self.beams.precoder, self.beams.tx_white, precoder, tx_load, damping)
        rx = self._beam_slope(
            self.beams.combiner, self.beams.rx_white, combiner, rx_load.flatten(0, 1), group.to_each(damping)
        )
        load = tx_load.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
        surface = irs_slope(group.by_group(self.total.irs)[:, 0], irs, load, damping[:, None])
        return surface, tx, Slope(*(side_by_side(part, group.users) for part in rx))

    def design(self) -> MultiUserDesign:
        irs = self.bound.by_group(self.total.irs)[:, 0]
        return group_design(irs, self.beams, self.precoding.precoders(), self.bound.amplitude)

    def hear(self, vectors: Tensor) -> Tensor:
        """``[B * U, K, Nr, n]`` vectors in each user's white outputs, as ``[B, K, U, Nr_RF, n]``."""
        return self.bound.by_group(self.beams.rx_basis.mH[:, None] @ vectors).transpose(1, 2)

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

    def _beam_slope(
        self, beams: Tensor, white: Tensor, gradient: Tensor, load: Tensor, damping: Tensor
    ) -> Slope:
        if beams.shape[1] == beams.shape[2]:  # a chain for each antenna leaves nothing to steer
            zero = torch.zeros_like(beams)
            return Slope(zero.real, zero, zero.real)
        bits = self.bound.system.analog_bits
        return beam_slope(beams, gradient, white @ load @ white.mH, bits, damping[:, None, None])


def by_user(combiner: Tensor, users: int) -> Tensor:
    """``[B, Nr, U * Nr_RF]`` to ``[B * U, Nr, Nr_RF]``."""
    return combiner.unflatten(2, (users, -1)).transpose(1, 2).flatten(0, 1)


def side_by_side(combiner: Tensor, users: int) -> Tensor:
    """The inverse of :func:`by_user`."""
    return combiner.unflatten(0, (-1, users)).transpose(1, 2).flatten(2)
