"""What the general optimiser's variables come to: the baseband, the powers and an active surface's gain."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.bound import TotalChannel
from ...physics.bound_group import BoundGroup
from ...physics.design import MultiUserDesign, group_of_one
from ...physics.objectives.base import Objective, follows_from_rates
from ...physics.power import surface_watts
from ...physics.surfaces.base import amplifiers_of
from ..baseband.balancing import Balance
from ..baseband.precoding import DualUplink, group_design
from ..baseband.water_filling import water_filled_state, whitened_design
from .downlink import Amplified, Passive
from .gradients import exact_rate
from .group_point import GroupPhases, by_user
from .variables import Variables

# An active surface starts within 0.001 dB of its limit, under precoders that pay little heed to its load.
_FIRST_LOG_GAIN, _FIRST_LOG_LOAD = 2.0, -1.0


class _Effort(NamedTuple):
    """How well the baseband is worked out.

    Attributes:
        passes, pace: Between an active surface's gain and the precoders. At full pace they may swing for
            ever: more gain draws more power to the surface, which leaves less gain.
        rounds: Steps of the power control in all.
        exact: These go by the downlink's own rates, and the last one has a gradient.
    """

    passes: int
    pace: float
    rounds: int
    exact: bool = False


_ROUGH, _CENTRING, _EXACT = _Effort(2, 1, 4), _Effort(5, 0.7, 10), _Effort(16, 0.7, 16, exact=True)


class _Served(NamedTuple):
    """The baseband that a vector stands for."""

    downlink: Passive
    uplink: DualUplink
    balance: Balance


class Operation:
    """What ``Variables`` and a surface's response come to, for one batch of groups and one objective.

    Attributes:
        by_rates, saves_power, equal_rates: As ``RateObjective`` has them, where they make a difference here.
    """

    def __init__(self, group: BoundGroup, objective: Objective) -> None:
        self._group, self._system, self._amplifiers = group, group.system, amplifiers_of(group.system)
        own: Any = objective
        self.by_rates, active = follows_from_rates(objective), self._amplifiers is not None
        self.saves_power = not self.by_rates or own.saves_power
        balances = self.by_rates and own.equal_rates
        self._target = own.target_rate if balances else None
        self.equal_rates = balances and (group.users > 1 or self._target is not None)
        # An active surface's budget may be better spent on some subcarriers than on others.
        self._shares_power = self.saves_power or (active and group.system.subcarriers > 1)
        # One user's rate has an exact baseband. At the full power, on a passive surface, kernels know it too.
        self._water_fills = group.users == 1 and self.by_rates
        self._only_phases = self._water_fills and not self.saves_power and not active

    def variables(self, start: GroupPhases, weakest: float, log_power: Tensor | None = None) -> Variables:
        """Those of a start whose ``irs`` holds settings. A stream has at least ``weakest`` of the top."""
        state, chains = start.baseband.to(self._group.amplitude.dtype.to_complex()), self._system.tx_chains
        state = state * linalg.power_or_zero(linalg.energy(state.flatten(2)), -0.5)[..., None, None, None]
        state = state + 1e-6 * linalg.chirps(state.shape[3], state.shape[4], state)  # for dead streams
        sizes, none = linalg.abs2(state).sum(3, keepdim=True).sqrt(), start.precoder[:, 0, :0]
        wanted = ((self._group.weights > 0) | self.equal_rates)[:, None, :, None, None]
        sizes, direction = sizes.maximum(weakest * sizes.amax((2, 4), keepdim=True) * wanted), state / sizes
        zeros, active = none.new_zeros(state.shape[:2]), self._amplifiers is not None
        return Variables(
            *start[:3],
            direction=none if self._water_fills or state.shape[3] == 1 else torch.view_as_real(direction),
            log_amplitude=none if self._water_fills else sizes.log(),
            factor=none if self.by_rates else none.new_zeros(*state.shape[:3], chains, chains, 2),
            log_power=(zeros if log_power is None else log_power.to(zeros)) if self._shares_power else none,
            log_gain=zeros[:, :1] + _FIRST_LOG_GAIN if active else none,
            load=zeros[..., None].expand(-1, -1, 2) + _FIRST_LOG_LOAD if active else none,
        )

    def centred(self, parts: Variables, response: Tensor) -> Variables:
        """The same point, with what its power control and its load come to, so that they settle quickly."""
        if not self.equal_rates and self._amplifiers is None:
            return parts
        (downlink, _, balance), real = self._served(parts, response, _CENTRING), parts.precoder.dtype
        if isinstance(downlink, Amplified):
            parts = parts._replace(load=torch.stack([parts.load[..., 0], downlink.drawn.log().to(real)], 2))
        if not self._water_fills:
            offsets = (balance.offsets / 2).clamp(-15, 15).to(real)[:, None, :, None, None]
            parts = parts._replace(log_amplitude=parts.log_amplitude + offsets)
        return parts._replace(log_power=(parts.log_power + balance.level.to(real)).clamp_max(0))

    def steadied(self, parts: Variables) -> Variables:
        """With no gradient in the means that the power control undoes, where it would be only rounding."""
        if self.equal_rates and not self._water_fills:
            parts = parts._replace(log_amplitude=_held_mean(parts.log_amplitude, (1, 4)))
        return parts if self._target is None else parts._replace(log_power=_held_mean(parts.log_power, (1,)))

    def outcome(self, parts: Variables, response: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[B, U]`` rates and the ``[B]`` radiated watts."""
        amplitude = self._group.amplitude
        if self._only_phases:
            rates = exact_rate(self._total(response), *self._analog(parts))
            return rates[:, None], self._system.subcarriers * amplitude.square()
        downlink, uplink, balance = self._served(parts, response, _ROUGH)
        downlink, nats = downlink.outcome(uplink, self._shares(parts, balance.level))
        nats, level = balance.settled(nats, self._target) if self.equal_rates else (nats, balance.level)
        watts = downlink.watts(self._shares(parts, level))
        return (nats / math.log(2)).to(amplitude.dtype).clamp_min(0), watts.to(amplitude.dtype)

    def design(self, parts: Variables, response: Tensor) -> MultiUserDesign:
        if self._only_phases:
            return group_of_one(whitened_design(self._total(response), *self._analog(parts)))
        downlink, uplink, balance = self._served(parts, response, _EXACT if self.equal_rates else _ROUGH)
        send, shares = parts.with_factor(downlink.precoders(uplink)), self._shares(parts, balance.level)
        real = self._group.amplitude.dtype
        amplitude = (self._group.amplitude[:, None] * shares.sqrt()).to(real)
        hardware = downlink.under(send).hardware(shares)
        design = group_design(*hardware, send * shares.sqrt()[..., None, None], amplitude)
        if self._amplifiers is None:
            return design
        # Nearly parallel analog beams are not quite whitened, and send a little more than was planned.
        over = (surface_watts(design, self._group, self._system) / self._amplifiers.watts).clamp_min(1)
        return design._replace(irs=design.irs * over.rsqrt().to(real)[:, None])

    def _served(self, parts: Variables, response: Tensor, effort: _Effort) -> _Served:
        state = None if self._water_fills else parts.uplink_state()
        passes = 1 if self._amplifiers is None else effort.passes
        downlink = (
            Passive(self._group, response, self._analog(parts))
            if self._amplifiers is None
            else Amplified(
                self._group, response, self._analog(parts), self._amplifiers, parts.log_gain, parts.load
            )
        )
        # At this level every subcarrier spends its whole budget.
        ceiling = -torch.nn.functional.pad(parts.log_power, (0, 1)).double().amin(1, keepdim=True).detach()
        balance = Balance.even(self._group.users, ceiling)

        def uplink_at(offsets: Tensor, level: Tensor) -> DualUplink:
            effective = downlink.effective(self._shares(parts, level))
            if state is None:  # it is optimal, so its own change adds nothing to the gradient
                return DualUplink(
                    effective, water_filled_state(effective.detach()[:, :, 0], self._system.streams)
                )
            return DualUplink(effective, state * (offsets / 2).exp()[:, None, :, None, None])

        def measured(offsets: Tensor, level: Tensor) -> tuple[DualUplink, Tensor]:
            uplink = uplink_at(offsets, level)
            if effort.exact:
                return uplink, downlink.delivered(uplink, self._shares(parts, level))
            return uplink, uplink.nats.mean(1)

        for left in reversed(range(passes)):
            with torch.no_grad():
                for _ in range(effort.rounds // passes * self.equal_rates):
                    balance = balance.stepped(measured, self._target)
            if left:
                with torch.set_grad_enabled(torch.is_grad_enabled() and left == 1):
                    send = downlink.precoders(uplink_at(balance.offsets, balance.level))
                    downlink = downlink.under(parts.with_factor(send), effort.pace)
        balance = balance.stepped(measured, self._target) if effort.exact else balance
        return _Served(downlink, uplink_at(balance.offsets, balance.level), balance)

    def _total(self, response: Tensor) -> TotalChannel:
        return self._group.everyone.reflect_response(self._group.to_each(response))

    def _analog(self, parts: Variables) -> tuple[Tensor, Tensor]:
        precoder, combiner = (
            linalg.cis(x) * x.shape[1] ** -0.5
            for x in (parts.precoder, by_user(parts.combiner, self._group.users))
        )
        return precoder, combiner

    def _shares(self, parts: Variables, level: Tensor) -> Tensor:
        """``[B, K]``, of each subcarrier's budget."""
        if not self._shares_power:
            return level.new_ones(len(level), self._system.subcarriers)
        wanted = parts.log_power + level
        return wanted.where(wanted < 1e-9, 0).exp()  # a subcarrier just at its budget keeps its slope


def _held_mean(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    mean = x.mean(axes, keepdim=True)
    return x - (mean - mean.detach())
