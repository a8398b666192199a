"""The forward model under a passive surface, and its downlink between fixed analog beams."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import Shape, abs2, cis, linalg, power_or_zero, to_complex
from ...physics import (
    AnyDesign,
    BoundGroup,
    Design,
    Either,
    MultiUserDesign,
    Requirements,
    TotalChannel,
    at_carrier,
    bind,
    group_of_one,
    rates_amid_interference,
    scaled,
    surface_of,
)
from ...stages import (
    Balance,
    DualUplink,
    MultiUserPhases,
    Whitened,
    by_user,
    exact_rate,
    group_design,
    side_by_side,
    water_filled_state,
    whitened_design,
)
from .variables import Variables


class Downlink:
    """Under a passive surface. ``shares`` are ``[B, K]`` shares of each subcarrier's budget."""

    def __init__(self, group: BoundGroup, response: Tensor, analog: tuple[Tensor, Tensor]) -> None:
        self._group, self._response = group, response
        self._beams = Whitened.of(group.everyone.reflect_response(group.to_each(response)), *analog)
        self._effective = self._beams.by_group()

    def effective(self, shares: Tensor) -> Tensor:
        """Return the effective channels that a ``DualUplink`` takes."""
        return self._effective * shares.sqrt()[:, :, None, None, None]

    def precoders(self, uplink: DualUplink) -> Tensor:
        """Return the ``[B, K, t, S]`` precoders of ``uplink``, up to a scale."""
        return uplink.precoders()

    def under(self, precoders: Tensor, relaxation: float = 1.0) -> Self:
        """Return the downlink under these precoders. A ``relaxation`` below one goes part of the way."""
        return self

    def outcome(self, uplink: DualUplink, shares: Tensor) -> tuple["Downlink", Tensor]:
        """Return the downlink under the precoders of ``uplink``, and the users' ``[B, U]`` nats."""
        return self, uplink.nats.mean(1)

    def exact_nats(self, uplink: DualUplink, shares: Tensor) -> Tensor:
        """Return the downlink's own rates. Short of an optimum, a user with several outputs gets more."""
        return downlink_nats(uplink.effective, uplink.precoders())

    def watts(self, shares: Tensor) -> Tensor:
        """Return the ``[B]`` power that is radiated."""
        return shares.sum(1) * self._group.amplitude.square()

    def hardware(self, shares: Tensor) -> tuple[Tensor, Whitened]:
        """Return ``Design.irs``, and the channel between the beams under it."""
        return at_carrier(self._response, self._group.system), self._beams


def downlink_nats(effective: Tensor, precoders: Tensor) -> Tensor:
    return rates_amid_interference((effective @ precoders[:, :, None]).transpose(1, 2)) * math.log(2)


# The least amplitude of a stream, relative to the strongest.
_WEAKEST_AT_A_START = 0.03  # so that a few steps can revive it
_WEAKEST_IN_A_DESIGN = 1e-4  # so that the design keeps its rate


class Accuracy(NamedTuple):
    """How well the inner loops work out the baseband.

    Attributes:
        passes, relaxation: Between an active surface's gain and the precoders. Unrelaxed, they may oscillate:
            more gain draws more power to the surface, which leaves less gain.
        newton_steps: Of the power control that equalises the rates, over all passes.
        exact: The Newton steps use the downlink's own rates, and the last one has a gradient.
    """

    passes: int
    relaxation: float
    newton_steps: int
    exact: bool = False


_IN_A_STEP = Accuracy(2, 1, 4)
_CENTERING = Accuracy(5, 0.7, 10)
_FINAL = Accuracy(16, 0.7, 16, exact=True)


class ForwardModel:
    """Maps ``Variables`` and the surface's response to rates, power and designs, for one batch of groups.

    Attributes:
        levels: The fields of ``Variables`` that set a power or a gain which the objective may want lower.
        equal_rates: A power control gives all users one rate.
    """

    _has_feedback = False  # the channel depends on the precoders

    def __init__(self, group: BoundGroup, requirements: Requirements) -> None:
        self._group, self._system, self._requirements = group, group.system, requirements
        self._target = requirements.target_rate
        self.equal_rates = requirements.equal_rates and (group.users > 1 or self._target is not None)
        self.levels = ["log_power"] * requirements.saves_power
        self._allocates_power = requirements.saves_power
        self._water_fills = group.users == 1 and requirements.by_rates  # that baseband is then exact

    def rates_and_watts(self, variables: Variables, response: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``[B, U]`` rates and the ``[B]`` radiated watts."""
        amplitude, variables = self._group.amplitude, self._without_idle_gradients(variables)
        if self._has_only_phases:
            rates = exact_rate(self._total(response), *self._analog(variables))[0]
            return rates[:, None], self._system.subcarriers * amplitude.square()
        downlink, uplink, balance = self._baseband(variables, response, _IN_A_STEP)
        downlink, nats = downlink.outcome(uplink, self._shares(variables, balance.level))
        nats, level = balance.linearized(nats, self._target) if self.equal_rates else (nats, balance.level)
        watts = downlink.watts(self._shares(variables, level))
        return (nats / math.log(2)).to(amplitude.dtype).clamp_min(0), watts.to(amplitude.dtype)

    def design(self, variables: Variables, response: Tensor) -> MultiUserDesign:
        variables = self._without_idle_gradients(variables)
        if self._has_only_phases:
            return group_of_one(whitened_design(self._total(response), *self._analog(variables)))
        accuracy = _FINAL if self.equal_rates else _IN_A_STEP
        downlink, uplink, balance = self._baseband(variables, response, accuracy)
        send = variables.with_factor(downlink.precoders(uplink))
        shares = self._shares(variables, balance.level)
        amplitude = (self._group.amplitude[:, None] * shares.sqrt()).to(self._group.amplitude.dtype)
        irs, beams = downlink.under(send).hardware(shares)
        return group_design(irs, beams, send * shares.sqrt()[..., None, None], amplitude)

    def centered(self, variables: Variables, response: Tensor) -> Variables:
        """Return the variables with the result of the inner loops taken into them."""
        if not (self.equal_rates or self._has_feedback):
            return variables
        downlink, _, balance = self._baseband(variables, response, _CENTERING)
        real = variables.precoder.dtype
        if not self._water_fills:
            offsets = (balance.offsets / 2).clamp(-15, 15).to(real)[:, None, :, None, None]
            variables = variables._replace(log_amplitude=variables.log_amplitude + offsets)
        log_power = (variables.log_power + balance.level.to(real)).clamp_max(0)
        return self._with_state_of(downlink, variables._replace(log_power=log_power))

    def from_ideal(self, phases: MultiUserPhases) -> Variables:
        """Return the variables that are nearest to an iterate for the ideal surface."""
        irs = surface_of(self._system).from_ideal(cis(phases.irs), self._system)
        return self._variables(phases._replace(irs=irs), _WEAKEST_AT_A_START).detached()

    def from_design(self, design: AnyDesign) -> Variables:
        """Return the variables nearest to a design whose ``irs`` has this surface's shape, differentiably."""
        grouped = group_of_one(design) if isinstance(design, Design) else design
        irs, precoder, send, combiner, _ = (part.clone() for part in grouped)
        combiner, group = combiner.flatten(0, 1), self._group
        with torch.no_grad():
            beams = Whitened.of(group.reflect(irs), precoder, combiner)
            send = ((beams.tx_basis.mH @ precoder)[:, None] @ send).to(linalg.WIDE)
            send = send / group.amplitude[:, None, None, None]
            state, shares = DualUplink.state_of(beams.by_group(), send), linalg.energy(send.flatten(2))
        analog = linalg.angle(precoder), side_by_side(linalg.angle(combiner), group.users)
        phases = MultiUserPhases(irs, *analog, state)
        return self._variables(phases, _WEAKEST_IN_A_DESIGN, (shares + 1e-30).log().clamp_max(0))

    def initial_irs(self, ideal: Tensor) -> Tensor:
        """Return a ``Design.irs`` under which every user sees the phases of ``[B, M]`` coefficients."""
        return surface_of(self._system).from_ideal(ideal, self._system)

    def surrogate(self, bound: Either, irs: Tensor | None = None, share: Tensor | None = None) -> Either:
        """Return ``bound`` under an ideal surface that reaches both sides, with about the same SNRs.

        Args:
            irs, share: Of a design: its coefficients, and its ``[B]`` share of the TX's budget.
        """
        if share is None:
            return bound.ideal()
        amplitude = self._group.to_each(share).sqrt()
        return with_scaled_links(bound, amplitude, amplitude)

    @property
    def _has_only_phases(self) -> bool:
        return self._water_fills and not (self._allocates_power or self._has_feedback)

    def _variables(
        self, start: MultiUserPhases, weakest: float, log_power: Tensor | None = None
    ) -> Variables:
        """``start.irs`` holds coefficients. A stream has at least ``weakest`` of the top amplitude."""
        state, chains = start.baseband.to(to_complex(self._group.amplitude.dtype)), self._system.tx_chains
        state = state * power_or_zero(linalg.energy(state.flatten(2)), -0.5)[..., None, None, None]
        state = state + 1e-6 * linalg.chirps(state.shape[3], state.shape[4], state)  # for dead streams
        sizes, none = abs2(state).sum(3, keepdim=True).sqrt(), start.precoder[:, 0, :0]
        wanted = ((self._group.weights > 0) | self.equal_rates)[:, None, :, None, None]
        sizes, direction = sizes.maximum(weakest * sizes.amax((2, 4), keepdim=True) * wanted), state / sizes
        log_power = none.new_zeros(state.shape[:2]) if log_power is None else log_power.to(none)
        by_rates = self._requirements.by_rates
        return Variables(
            surface_of(self._system).nearest(start.irs, self._system),
            *start[1:3],
            direction=none if self._water_fills or state.shape[3] == 1 else torch.view_as_real(direction),
            log_amplitude=none if self._water_fills else sizes.log(),
            factor=none if by_rates else none.new_zeros(*state.shape[:3], chains, chains, 2),
            log_power=log_power if self._allocates_power else none,
            log_gain=none,
            load=none,
        )

    def _downlink(self, variables: Variables, response: Tensor) -> Downlink:
        return Downlink(self._group, response, self._analog(variables))

    def _with_state_of(self, downlink: Any, variables: Variables) -> Variables:
        return variables

    def _baseband(
        self, variables: Variables, response: Tensor, accuracy: Accuracy
    ) -> tuple[Downlink, DualUplink, Balance]:
        """Run the inner loops: the power control, within passes between the precoders and the channel."""
        state = None if self._water_fills else variables.uplink_state()
        passes, downlink = accuracy.passes if self._has_feedback else 1, self._downlink(variables, response)
        # At minus this level, every subcarrier spends its whole budget.
        lowest = pad(variables.log_power.detach(), (0, 1)).amin(1, keepdim=True)
        balance = Balance.even(self._group.users, -lowest.double())

        def uplink_at(offsets: Tensor, level: Tensor) -> DualUplink:
            effective = downlink.effective(self._shares(variables, level))
            if state is None:  # it is optimal, so its own change adds nothing to the gradient
                optimal = water_filled_state(effective.detach()[:, :, 0], self._system.streams)
                return DualUplink(effective, optimal)
            return DualUplink(effective, state * (offsets / 2).exp()[:, None, :, None, None])

        def measured(offsets: Tensor, level: Tensor) -> tuple[DualUplink, Tensor]:
            uplink = uplink_at(offsets, level)
            if accuracy.exact:
                return uplink, downlink.exact_nats(uplink, self._shares(variables, level))
            return uplink, uplink.nats.mean(1)

        for left in reversed(range(passes)):
            with torch.no_grad():
                for _ in range(accuracy.newton_steps // passes * self.equal_rates):
                    balance = balance.stepped(measured, self._target)
            if left:
                with torch.set_grad_enabled(torch.is_grad_enabled() and left == 1):
                    send = downlink.precoders(uplink_at(balance.offsets, balance.level))
                    downlink = downlink.under(variables.with_factor(send), accuracy.relaxation)
        balance = balance.stepped(measured, self._target) if accuracy.exact else balance
        return downlink, uplink_at(balance.offsets, balance.level), balance

    def _without_idle_gradients(self, variables: Variables) -> Variables:
        """The power control undoes a change of these means, so a gradient in them would be only rounding."""
        if self.equal_rates and not self._water_fills:
            variables = variables._replace(log_amplitude=_with_constant_mean(variables.log_amplitude, (1, 4)))
        if self._target is not None:
            variables = variables._replace(log_power=_with_constant_mean(variables.log_power, (1,)))
        return variables

    def _total(self, response: Tensor) -> TotalChannel:
        return self._group.everyone.reflect_response(self._group.to_each(response))

    def _analog(self, variables: Variables) -> tuple[Tensor, Tensor]:
        phases = variables.precoder, by_user(variables.combiner, self._group.users)
        tx, rx = (end._replace(bits=None) for end in self._system.ends)  # the searches round the variables
        return tx.beamformer(phases[0]), rx.beamformer(phases[1])

    def _shares(self, variables: Variables, level: Tensor) -> Tensor:
        """Return the ``[B, K]`` shares of each subcarrier's budget."""
        if not self._allocates_power:
            return level.new_ones(len(level), self._system.subcarriers)
        wanted = variables.log_power + level
        return wanted.where(wanted < 1e-9, 0).exp()  # a subcarrier just at its budget keeps its gradient


def with_scaled_links(bound: Either, direct: Tensor, reflected: Tensor) -> Either:
    """Return ``bound`` under the ideal surface, with a factor on each user's direct and reflected link."""
    group = BoundGroup.of(bound)
    ideal: Any = bind(scaled(group.everyone.channel, tr=direct, ir=reflected), group.everyone.system).ideal()
    if bound is group:
        ideal = BoundGroup(ideal, group.weights, replace(group.system, surface=None))
    return ideal


def _with_constant_mean(x: Tensor, axes: Shape) -> Tensor:
    mean = x.mean(axes, keepdim=True)
    return x - (mean - mean.detach())
