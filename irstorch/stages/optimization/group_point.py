"""A setting of all phases for groups of users, with the slopes that the single-user ascent works from."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...numerics import linalg, native
from ...physics.bound import TotalChannel
from ...physics.bound_group import BoundGroup
from ...physics.design import MultiUserDesign
from ...physics.objectives.proportional_fair import FAIRNESS_FLOOR, fair_utility
from ..baseband.precoding import DualUplink, Precoding, at_unit_power, group_design
from ..baseband.whitening import Whitened
from ..per_channel import Best, for_each
from ..phases import beams_from_phases, irs_from_phases, quantize
from .gradients import FLOOR, Slope, Slopes, beam_slope, irs_slope, slope_rows, slopes_from_rows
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
        guarded: Shorten the steps where weak streams make the rate curve sharply, as they do at a high SNR.
            Without it the steps are those that the older weights were trained with.
    """

    group: BoundGroup
    fair: bool = False
    precoding: type[Precoding] = DualUplink
    guarded: bool = False


class GroupPoint:
    """The counterpart of ``Point`` for groups. It works out only what is asked of it."""

    def __init__(self, task: Task, phases: GroupPhases, total: TotalChannel | None = None) -> None:
        self.task, self.bound = task, task.group
        self.latent = phases._replace(baseband=at_unit_power(phases.baseband.to(linalg.WIDE)))
        rounded = map(quantize, phases[:3], phase_bits(task.group.system))
        self.phases = GroupPhases(*rounded, self.latent.baseband)  # type: ignore[call-arg]
        if total is not None:
            self.total = total

    @cached_property
    def total(self) -> TotalChannel:
        return self.bound.reflect(irs_from_phases(self.latent.irs, self.bound.system))

    @cached_property
    def beams(self) -> Whitened:
        analog = self.latent.precoder, by_user(self.latent.combiner, self.bound.users)
        return Whitened.of(self.total, *(beams_from_phases(x, self.bound.system) for x in analog))

    @cached_property
    def precoding(self) -> Precoding:
        return self.task.precoding(self.beams.by_group(), self.latent.baseband)

    @cached_property
    def user_rates(self) -> Tensor:
        """``[B, U]`` bit/s/Hz."""
        if found := self._rates_natively():
            return found[1]
        return (self.precoding.nats.mean(1) / math.log(2)).to(self.bound.weights.dtype).clamp_min(0)

    @cached_property
    def rate(self) -> Tensor:
        """``[B]``, what is maximised: the weighted sum, or for fairness the weighted geometric mean."""
        if self.task.fair:
            return fair_utility(self.user_rates, self._shares()).exp()
        return (self.bound.weights * self.user_rates).sum(1)

    @cached_property
    def priorities(self) -> Tensor:
        """``[B, U]``, the slope of ``rate`` in each user's rate, up to a scale."""
        slope = self._shares() / (self.user_rates + FAIRNESS_FLOOR) if self.task.fair else self.bound.weights
        return slope * linalg.power_or_zero(slope.amax(1, keepdim=True), -1)

    @cached_property
    def baseband_step(self) -> Tensor:
        return (self.precoding.priced_step if self.task.guarded else self.precoding.step)(self.priorities)

    def at(self, phases: GroupPhases) -> Self:
        return type(self)(self.task, phases)

    def best(self) -> Best[GroupPhases]:
        return Best(self.latent, self.rate)

    def settled(self, passes: int) -> Self:
        """The same phases, after some passes over a ``DualUplink`` baseband alone."""
        if found := self._evaluated_natively(passes):
            other = self.with_baseband(found[0])
            other.user_rates = found[1]
            return other
        other = self
        for _ in range(passes):
            state, step = other.latent.baseband, other.baseband_step
            # A user who mostly interferes would be pushed through zero, and come out stronger than before.
            shrink, power = (
                x.real.sum((3, 4), keepdim=True) for x in (-state.conj() * step, linalg.abs2(state))
            )
            step = step / (shrink * linalg.power_or_zero(0.9 * power, -1, 1e-100)).clamp_min(1)
            other = other.with_baseband(state + step)
        return other

    def with_baseband(self, state: Tensor) -> Self:
        other = type(self)(self.task, self.latent._replace(baseband=state))
        vars(other).update({name: vars(self)[name] for name in ("total", "beams") if name in vars(self)})
        return other

    def rounding(self) -> Phases:
        return rounding(self.latent, self.phases)

    def step(self, slopes: Slopes, carry: float = CARRY) -> GroupPhases:
        steps = with_carry(slopes, self.latent, self.phases, carry, self.bound.system)
        return GroupPhases(*steps, self.baseband_step)

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        group, damping = self.bound, for_each(damping, self.rate)
        if found := self._evaluated_natively(0, damping):
            return self._slopes_of(found)
        kind = self.total.irs.dtype
        inner, tx_load, rx_load = (x.to(kind) for x in self.precoding.gradients(self.priorities))
        irs, precoder, combiner = self.beams.pull_back(self.total, inner.transpose(1, 2).flatten(0, 1))[0]
        tx = self._beam_slope(self.beams.precoder, self.beams.tx_white, precoder, tx_load, damping)
        rx = self._beam_slope(
            self.beams.combiner, self.beams.rx_white, combiner, rx_load.flatten(0, 1), group.to_each(damping)
        )
        load = tx_load.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
        coefficients = group.by_group(self.total.irs)[:, 0]
        if self.task.guarded:  # a jump to a gradient that lies far off would trade one stream for another
            along = (coefficients.conj() * irs).real.sum(1)
            damping = damping + 1 - along * linalg.power_or_zero(linalg.energy(irs) * irs.shape[1], -0.5)
        surface = irs_slope(coefficients, irs, load, damping[:, None])
        return surface, tx, Slope(*(side_by_side(part, group.users) for part in rx))

    def _searched_natively(self, search: str, *options: float) -> Best[GroupPhases] | None:
        outputs = [*(native.real(*part.shape[1:]) for part in self.latent[:3]), self._state(), native.real()]
        if found := self._kernel(f"group_{search}", [], outputs, *options):
            return Best(GroupPhases(*found[:3], found[3].to(linalg.WIDE)), found[4])  # type: ignore[call-arg]
        return None

    def design(self) -> MultiUserDesign:
        irs = self.bound.by_group(self.total.irs)[:, 0]
        return group_design(irs, self.beams, self.precoding.precoders(), self.bound.amplitude)

    def _rates_natively(self) -> tuple[Tensor, ...] | None:
        return self._evaluated_natively(passes=0)

    def _slopes_of(self, found: tuple[Tensor, ...]) -> Slopes:
        self.baseband_step = found[-1].to(linalg.WIDE)
        return slopes_from_rows(found[2:-1])

    def _shares(self) -> Tensor:
        return self.bound.weights * linalg.power_or_zero(self.bound.weights.sum(1, keepdim=True), -1)

    def _state(self) -> native.Output:
        return native.complex_(*self.latent.baseband.shape[1:])

    def _evaluated_natively(self, passes: int, damping: Tensor | None = None) -> tuple[Tensor, ...] | None:
        """The baseband and the users' rates after the passes; with a damping, the slopes and the step too."""
        outputs = [self._state(), native.real(self.bound.users)]
        if damping is None:
            return self._kernel("group_point", [], outputs, passes, False)
        outputs += [*slope_rows(*self.latent[:3]), self._state()]
        return self._kernel("group_point", [damping], outputs, passes, True)

    def _kernel(
        self, name: str, inputs: list[Tensor], outputs: list[native.Output], *options: float
    ) -> tuple[Tensor, ...] | None:
        group, task = self.bound, self.task
        if task.precoding is not DualUplink or group.system.surface is not None or group.given is None:
            return None
        setting = [*self.latent[:3], self.latent.baseband.to(torch.complex64)]
        return native.call(
            name, group.given, setting + inputs, outputs, (task.fair, task.guarded, FAIRNESS_FLOOR, *options)
        )

    def _beam_slope(
        self, beams: Tensor, white: Tensor, gradient: Tensor, load: Tensor, damping: Tensor
    ) -> Slope:
        if beams.shape[1] == beams.shape[2]:  # a chain for each antenna leaves nothing to steer
            zero = torch.zeros_like(beams)
            return Slope(zero.real, zero, zero.real)
        curvature = white @ load @ white.mH
        if self.task.guarded:  # the logarithm of a weak stream's gain curves as the square of its slope
            top = load.diagonal(dim1=1, dim2=2).real.amax(1)[:, None, None]
            curvature = curvature + gradient.mH @ gradient * linalg.power_or_zero(top, -1, FLOOR)
        return beam_slope(beams, gradient, curvature, self.bound.system.analog_bits, damping[:, None, None])


class UndampedPoint(GroupPoint):
    """A point whose slopes take no damping, so that one call of a kernel gives them with the rates."""

    def slopes(self, damping: Tensor | float = 0.0) -> Slopes:
        return self._slopes_of(self._all) if self._all else super().slopes()

    def _rates_natively(self) -> tuple[Tensor, ...] | None:
        return self._all

    @cached_property
    def _all(self) -> tuple[Tensor, ...] | None:
        return self._evaluated_natively(0, torch.zeros_like(self.bound.amplitude))


def by_user(combiner: Tensor, users: int) -> Tensor:
    """``[B, Nr, U * Nr_RF]`` to ``[B * U, Nr, Nr_RF]``."""
    return combiner.unflatten(2, (users, -1)).transpose(1, 2).flatten(0, 1)


def side_by_side(combiner: Tensor, users: int) -> Tensor:
    """The inverse of :func:`by_user`."""
    return combiner.unflatten(0, (-1, users)).transpose(1, 2).flatten(2)
