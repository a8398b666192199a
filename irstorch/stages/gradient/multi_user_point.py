"""The multi-user iterate, whose baseband is a ``Precoding`` that takes steps beside the phases."""

import math
from typing import NamedTuple, Self

from torch import Tensor

from ...numerics import (
    abs2,
    accelerated,
    cached,
    diagonal,
    for_each,
    linalg,
    over_largest,
    power_or_zero,
    quantize,
)
from ...physics import FAIRNESS_FLOOR, BoundGroup, End, MultiUserDesign, TotalChannel, fair_utility
from ..baseband.precoding import DualUplink, Precoding, at_unit_power, group_design
from ..baseband.whitening import Whitened
from ..phases import irs_from_phases
from . import phase_steps
from .iterate import ERROR_FEEDBACK, Iterate, Phases, analog_beams, phase_bits
from .phase_steps import TINY, Slope, Slopes

_LARGEST_CUT = 0.9  # of a user's amplitude in one step. Pushed through zero, it would come out stronger.


class MultiUserPhases(NamedTuple):
    """``Phases`` with a ``[B, Nr, U * Nr_RF]`` combiner, user by user, and the state of a ``Precoding``."""

    irs: Tensor
    precoder: Tensor
    combiner: Tensor
    baseband: Tensor


class Strategy(NamedTuple):
    """The options that stay fixed during a gradient ascent.

    Attributes:
        fair: Maximise proportional fairness, and not the weighted sum rate.
    """

    precoding: type[Precoding] = DualUplink
    fair: bool = False


class MultiUserPoint(Iterate[MultiUserPhases]):
    """A setting of all phases and of the baseband, for groups. Rates and gradients are computed lazily."""

    bound: BoundGroup

    def __init__(self, group: BoundGroup, phases: MultiUserPhases, strategy: Strategy) -> None:
        self.bound, self.strategy = group, strategy
        self.latent = phases._replace(baseband=at_unit_power(phases.baseband.to(linalg.WIDE)))
        irs, precoder, combiner = map(quantize, phases[:3], phase_bits(group.system))
        self.phases = MultiUserPhases(irs, precoder, combiner, self.latent.baseband)

    @cached
    def total(self) -> TotalChannel:
        return self.bound.reflect(irs_from_phases(self.latent.irs, self.bound.system))

    @cached
    def beams(self) -> Whitened:
        phases = Phases(*self.latent[:2], by_user(self.latent.combiner, self.bound.users))
        return Whitened.of(self.total, *analog_beams(phases, self.bound.system))

    @cached
    def precoding(self) -> Precoding:
        return self.strategy.precoding(self.beams.by_group(), self.latent.baseband)

    @cached
    @accelerated
    def user_rates(self) -> Tensor:
        """``[B, U]`` bit/s/Hz."""
        return (self.precoding.nats.mean(1) / math.log(2)).to(self.bound.weights.dtype).clamp_min(0)

    @cached
    def rate(self) -> Tensor:
        """``[B]``: the weighted sum of the rates, or for fairness their weighted geometric mean."""
        if self.strategy.fair:
            return fair_utility(self.user_rates, self._shares()).exp()
        return (self.bound.weights * self.user_rates).sum(1)

    @cached
    def priorities(self) -> Tensor:
        """``[B, U]``, the derivative of ``rate`` in each user's rate, up to a scale."""
        fair = self.strategy.fair
        own = self._shares() / (self.user_rates + FAIRNESS_FLOOR) if fair else self.bound.weights
        return over_largest(own, 1)

    @cached
    def baseband_step(self) -> Tensor:
        return self.precoding.step(self.priorities)

    def at(self, phases: MultiUserPhases) -> Self:
        moved = type(self)(self.bound, phases, self.strategy)
        if not self.strategy.precoding.alternates:
            return moved
        return moved.with_baseband(self.precoding.solved(self.priorities, moved.beams.by_group()))

    def with_baseband(self, state: Tensor) -> Self:
        other = type(self)(self.bound, self.latent._replace(baseband=state), self.strategy)
        vars(other).update({name: vars(self)[name] for name in ("total", "beams") if name in vars(self)})
        return other

    @accelerated
    def with_baseband_steps(self, steps: int) -> Self:
        """Return the same phases, after some steps on a ``DualUplink`` baseband alone."""
        other = self
        for _ in range(steps):
            state, step = other.latent.baseband, other.baseband_step
            cut = -(state.conj() * step).real.sum((3, 4), keepdim=True)
            power = abs2(state).sum((3, 4), keepdim=True)
            step = step / (cut * power_or_zero(_LARGEST_CUT * power, -1, 1e-100)).clamp_min(1)
            other = other.with_baseband(state + step)
        return other

    def step(self, slopes: Slopes, carry: float = ERROR_FEEDBACK) -> MultiUserPhases:
        return MultiUserPhases._make([*super().step(slopes, carry), self.baseband_step])

    @accelerated
    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        group, beams, kind = self.bound, self.beams, self.total.irs.dtype
        damping = for_each(damping, self.rate)
        inner, tx_load, rx_load = (x.to(kind) for x in self.precoding.gradients(self.priorities))
        irs, precoder, combiner = beams.pull_back(self.total, inner.transpose(1, 2).flatten(0, 1))[0]
        tx = self._beam_step(group.system.tx_end, beams.precoder, beams.tx_white, precoder, tx_load, damping)
        each = rx_load.flatten(0, 1), group.to_each(damping)
        rx = self._beam_step(group.system.rx_end, beams.combiner, beams.rx_white, combiner, *each)
        load = diagonal(tx_load).sum(1, keepdim=True)
        coefficients = group.by_group(self.total.irs)[:, 0]
        # A step to a gradient that lies far off would trade one stream for another.
        along = (coefficients.conj() * irs).real.sum(1)
        damping = damping + 1 - along * power_or_zero(linalg.energy(irs) * irs.shape[1], -0.5)
        surface = phase_steps.irs_step(coefficients, irs, load, damping[:, None])
        return surface, tx, Slope(*(side_by_side(part, group.users) for part in rx))

    def design(self) -> MultiUserDesign:
        irs = self.bound.by_group(self.total.irs)[:, 0]
        return group_design(irs, self.beams, self.precoding.precoders(), self.bound.amplitude)

    def _shares(self) -> Tensor:
        return self.bound.weights * power_or_zero(self.bound.weights.sum(1, keepdim=True), -1)

    def _beam_step(
        self, end: End, beams: Tensor, white: Tensor, gradient: Tensor, load: Tensor, damping: Tensor
    ) -> Slope:
        if beams.shape[1] == beams.shape[2]:  # a chain for each antenna leaves nothing to steer
            return phase_steps.no_step(beams)
        # The logarithm of a weak stream's gain curves as the square of its gradient.
        top = diagonal(load).amax(1)[:, None, None]
        curvature = white @ load @ white.mH + gradient.mH @ gradient * power_or_zero(top, -1, TINY)
        return phase_steps.beam_step(beams, gradient, curvature, end, damping[:, None, None])


def by_user(combiner: Tensor, users: int) -> Tensor:
    """``[B, Nr, U * Nr_RF]`` to ``[B * U, Nr, Nr_RF]``."""
    return combiner.unflatten(2, (users, -1)).transpose(1, 2).flatten(0, 1)


def side_by_side(combiner: Tensor, users: int) -> Tensor:
    """The inverse of :func:`by_user`."""
    return combiner.unflatten(0, (-1, users)).transpose(1, 2).flatten(2)
