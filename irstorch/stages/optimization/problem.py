"""Any surface and any objective as a function of one vector of free real numbers for each channel."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import Bound, bind, unbound
from ...physics.bound import TotalChannel
from ...physics.bound_group import BoundGroup
from ...physics.channel import map_tensors
from ...physics.chunking import working_bytes
from ...physics.design import AnyDesign, Design, group_of_one, single_user_design
from ...physics.objectives.base import Objective, checked_values, follows_from_rates, name_of
from ...physics.power import surface_watts
from ...physics.surfaces.base import amplifiers_of, surface_of
from ...physics.surfaces.trial import response_of
from ..baseband.balancing import Balance
from ..baseband.precoding import DualUplink, group_design
from ..baseband.water_filling import water_filled_state, whitened_design
from ..baseband.whitening import Whitened
from ..phases import quantize
from .downlink import Amplified, Passive
from .gradients import exact_rate
from .group_point import GroupPhases, by_user, side_by_side
from .variables import Variables

# A stream starts no weaker than this share of the strongest's amplitude, so that a few steps can revive it.
_WEAKEST_START = 0.03
# An active surface starts within 0.001 dB of its limit, under precoders that pay little heed to its load.
_FIRST_LOG_GAIN, _FIRST_LOG_LOAD = 2.0, -1.0
# Bytes of one batch of starts. Past that, the arithmetic costs far more than the calls do.
_MOST_AT_ONCE = 48 << 20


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


class Evaluation(NamedTuple):
    """The ``[B]`` objective at the ``[B, D]`` vector ``at``, and its gradients in that and the response."""

    at: Tensor
    value: Tensor
    gradient: Tensor
    response: Tensor
    response_gradient: Tensor


@contextmanager
def autograd_allowed() -> Iterator[None]:
    """Leave inference mode, which ``enable_grad`` does not, and record no more than the caller does."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


class Problem:
    """One batch of channels with its objective. Make it and use it inside :func:`autograd_allowed`.

    Attributes:
        bound: The channels, with no derivative and no tensor of inference mode.
        group: The same as groups.
    """

    def __init__(self, bound: Bound, objective: Objective) -> None:
        power, self.objective = bound.system.power_dbm, objective
        self.system = (
            replace(bound.system, power_dbm=power.detach().clone())
            if isinstance(power, Tensor)
            else bound.system
        )
        self.channel = map_tensors(unbound(bound), lambda x: x.detach().clone())
        self.bound: Bound = bind(self.channel, self.system)
        self.group, self.surface = BoundGroup.of(self.bound), surface_of(self.system)
        self._by_rates = follows_from_rates(objective)
        self._amplifiers = amplifiers_of(self.system)
        self.saves_power = getattr(objective, "saves_power", True) or not self._by_rates
        own: Any = objective
        self._target = own.target_rate if self._by_rates and own.equal_rates else None
        self.equal_rates = (
            self._by_rates and own.equal_rates and (self.group.users > 1 or self._target is not None)
        )
        # An active surface's budget may be better spent on some subcarriers than on others.
        self._shares_power = self.saves_power or (
            self._amplifiers is not None and self.system.subcarriers > 1
        )
        # One user's rate has an exact baseband. At the full power, on a passive surface, kernels know it too.
        self._water_fills = self.group.users == 1 and self._by_rates
        self._only_phases = self._water_fills and not self.saves_power and self._amplifiers is None
        self._shapes: list[torch.Size] = []

    def start(self, phases: GroupPhases) -> Tensor:
        """The ``[B, D]`` vector that is nearest to a design for the ideal surface."""
        irs = self.surface.from_ideal(linalg.cis(phases.irs), self.system)
        return self._vector(phases._replace(irs=irs), _WEAKEST_START).detach()

    def start_from(self, design: AnyDesign) -> Tensor:
        """The vector nearest to a design whose ``irs`` has this surface's shape, and differentiable in it."""
        grouped = group_of_one(design) if isinstance(design, Design) else design
        irs, precoder, send, combiner, _ = (part.clone() for part in grouped)
        combiner, group = combiner.flatten(0, 1), self.group
        with torch.no_grad():
            beams = Whitened.of(group.reflect(irs), precoder, combiner)
            send = ((beams.tx_basis.mH @ precoder)[:, None] @ send).to(linalg.WIDE)
            send = send / group.amplitude[:, None, None, None]
            state, shares = DualUplink.state_of(beams.by_group(), send), linalg.energy(send.flatten(2))
        analog = linalg.angle(precoder), side_by_side(linalg.angle(combiner), group.users)
        return self._vector(GroupPhases(irs, *analog, state), 1e-4, (shares + 1e-30).log().clamp_max(0))

    def _vector(self, start: GroupPhases, weakest: float, log_power: Tensor | None = None) -> Tensor:
        """``start.irs`` is complex. No stream is weaker than ``weakest`` times the strongest."""
        state, chains = start.baseband.to(self.group.amplitude.dtype.to_complex()), self.system.tx_chains
        state = state * linalg.power_or_zero(linalg.energy(state.flatten(2)), -0.5)[..., None, None, None]
        state = state + 1e-6 * linalg.chirps(
            state.shape[3], state.shape[4], state
        )  # a direction for dead streams
        sizes, none = linalg.abs2(state).sum(3, keepdim=True).sqrt(), start.precoder[:, 0, :0]
        wanted = ((self.group.weights > 0) | self.equal_rates)[:, None, :, None, None]
        sizes, direction = sizes.maximum(weakest * sizes.amax((2, 4), keepdim=True) * wanted), state / sizes
        zeros, active = none.new_zeros(state.shape[:2]), self._amplifiers is not None
        parts = Variables(
            self.surface.nearest(start.irs, self.system),
            start.precoder,
            start.combiner,
            none if self._water_fills or state.shape[3] == 1 else torch.view_as_real(direction),
            none if self._water_fills else sizes.log(),
            none if self._by_rates else none.new_zeros(*state.shape[:3], chains, chains, 2),
            none if not self._shares_power else zeros if log_power is None else log_power.to(zeros),
            zeros[:, :1] + _FIRST_LOG_GAIN if active else none,
            zeros[..., None].expand(-1, -1, 2) + _FIRST_LOG_LOAD if active else none,
        )
        self._shapes = [part.shape[1:] for part in parts]
        return parts.joined()

    @torch.no_grad()
    def centred(self, vector: Tensor) -> Tensor:
        """The same point, with what its power control and its load come to, so that they settle quickly."""
        if not self.equal_rates and self._amplifiers is None:
            return vector
        parts = self.parts(vector)
        downlink, _, balance = self._served(parts, response_of(parts.surface, self.system), _CENTRING)
        if isinstance(downlink, Amplified):
            parts = parts._replace(load=torch.stack([parts.load[..., 0], downlink.drawn.log().to(vector)], 2))
        if not self._water_fills:
            offsets = (balance.offsets / 2).clamp(-15, 15).to(vector)[:, None, :, None, None]
            parts = parts._replace(log_amplitude=parts.log_amplitude + offsets)
        return parts._replace(log_power=(parts.log_power + balance.level.to(vector)).clamp_max(0)).joined()

    def repeated(self, count: int) -> "Problem | None":
        """The whole batch ``count`` times over, so that starts can run as one, if that pays."""
        if (
            not self._by_rates
            or count * self.group.samples * working_bytes(self.channel, self.system) > _MOST_AT_ONCE
        ):
            return None

        def tiled(x: Tensor) -> Tensor:
            return torch.cat([x] * count)

        power = self.system.power_dbm
        each = isinstance(power, Tensor) and power.numel() > 1
        system = replace(self.system, power_dbm=tiled(power)) if each else self.system  # type: ignore[arg-type]
        other = Problem(bind(map_tensors(self.channel, tiled), system), self.objective)
        other._shapes = self._shapes
        return other

    def parts(self, vector: Tensor) -> Variables:
        pieces = vector.split([shape.numel() for shape in self._shapes], 1)
        parts = Variables(*(x.reshape(len(x), *shape) for x, shape in zip(pieces, self._shapes, strict=True)))
        if not (self.equal_rates and vector.requires_grad):
            return parts
        # The power control undoes any change of these means, so their gradient would be only its rounding.
        log_amplitude = parts.log_amplitude if self._water_fills else _held_mean(parts.log_amplitude, (1, 4))
        log_power = parts.log_power if self._target is None else _held_mean(parts.log_power, (1,))
        return parts._replace(log_amplitude=log_amplitude, log_power=log_power)

    def rounded(self, vector: Tensor) -> Tensor:
        """The nearest vector that the hardware can take. Gradients pass straight through."""
        parts, bits = self.parts(vector.detach()), self.system.analog_bits
        exact = parts._replace(
            surface=self.surface.rounded(parts.surface, self.system),
            precoder=quantize(parts.precoder, bits),
            combiner=quantize(parts.combiner, bits),
        )
        return exact.joined() + (vector - vector.detach())

    def discrete_parts(self, vector: Tensor) -> set[str]:
        """The parts that :meth:`rounded` may change."""
        settings = self.parts(vector).surface
        surface = set() if self.surface.rounded(settings, self.system) is settings else {"surface"}
        return surface | ({"precoder", "combiner"} if self.system.analog_bits else set())

    def design(self, vector: Tensor) -> AnyDesign:
        parts = self.parts(vector)
        design = self._design(
            parts, response_of(parts.surface, self.system), _EXACT if self.equal_rates else _ROUGH
        )
        if self._amplifiers is None:
            return design
        # Nearly parallel analog beams are not quite whitened, and send a little more than was planned.
        over = (surface_watts(design, self.bound, self.system) / self._amplifiers.watts).clamp_min(1)
        return design._replace(irs=design.irs * over.rsqrt().to(vector)[:, None])

    @torch.no_grad()
    def value(self, vector: Tensor) -> Tensor:
        parts = self.parts(vector)
        return self._value(parts, response_of(parts.surface, self.system))

    @torch.enable_grad()
    def evaluate(self, vector: Tensor) -> Evaluation:
        """If ``vector`` depends on a network's weights, so does the gradient, and training sees that."""
        unrolled = vector.requires_grad
        leaf = vector if unrolled else vector.detach().requires_grad_()
        parts = self.parts(leaf)
        response = response_of(parts.surface, self.system)
        value = self._value(parts, response)
        gradient = in_response = None
        if value.requires_grad:
            gradient, in_response = torch.autograd.grad(
                value.sum(), (leaf, response), allow_unused=True, create_graph=unrolled
            )
        if gradient is None:
            raise ValueError(
                f"the objective {name_of(self.objective)} has no gradient in the design; write it in "
                "PyTorch, without detach, item or NumPy"
            )
        in_response = torch.zeros_like(response) if in_response is None else in_response.detach()
        in_response = linalg.finite(in_response.resolve_conj())
        return Evaluation(
            vector, value.detach(), gradient.nan_to_num(0, 0, 0), response.detach(), in_response
        )

    def _value(self, parts: Variables, response: Tensor) -> Tensor:
        if not self._by_rates:
            design = self._design(parts, response, _ROUGH)
            return checked_values(self.objective, self.objective(design, self.channel, self.system), design)
        group, real = self.group, self.group.amplitude.dtype
        if self._only_phases:
            rates = exact_rate(self._total(response), *self._analog(parts))[:, None]
            watts = self.system.subcarriers * group.amplitude.square()
        else:
            downlink, uplink, balance = self._served(parts, response, _ROUGH)
            (downlink, nats), level = (
                downlink.outcome(uplink, self._shares(parts, balance.level)),
                balance.level,
            )
            if self.equal_rates:
                nats, level = balance.settled(nats, self._target)
            rates, watts = (
                (nats / math.log(2)).to(real).clamp_min(0),
                downlink.watts(self._shares(parts, level)),
            )
        values = self.objective.of_rates(rates, group.weights, watts.to(real), self.system)  # type: ignore[attr-defined]
        return checked_values(self.objective, values, (rates,))

    def _design(self, parts: Variables, response: Tensor, effort: _Effort) -> AnyDesign:
        if self._only_phases:
            design = whitened_design(self._total(response), *self._analog(parts))
            return group_of_one(design) if self.bound is self.group else design
        downlink, uplink, balance = self._served(parts, response, effort)
        send, shares = parts.with_factor(downlink.precoders(uplink)), self._shares(parts, balance.level)
        amplitude = (self.group.amplitude[:, None] * shares.sqrt()).to(self.group.amplitude.dtype)
        hardware = downlink.under(send).hardware(shares)
        grouped = group_design(*hardware, send * shares.sqrt()[..., None, None], amplitude)
        return grouped if self.bound is self.group else single_user_design(grouped)

    def _served(self, parts: Variables, response: Tensor, effort: _Effort) -> _Served:
        state = None if self._water_fills else parts.uplink_state()
        passes = 1 if self._amplifiers is None else effort.passes
        downlink = (
            Passive(self.group, response, self._analog(parts))
            if self._amplifiers is None
            else Amplified(
                self.group, response, self._analog(parts), self._amplifiers, parts.log_gain, parts.load
            )
        )
        # At this level every subcarrier spends its whole budget.
        ceiling = -torch.nn.functional.pad(parts.log_power, (0, 1)).double().amin(1, keepdim=True).detach()
        balance = Balance.even(self.group.users, ceiling)

        def uplink_at(offsets: Tensor, level: Tensor) -> DualUplink:
            effective = downlink.effective(self._shares(parts, level))
            if state is None:  # it is optimal, so its own change adds nothing to the gradient
                return DualUplink(
                    effective, water_filled_state(effective.detach()[:, :, 0], self.system.streams)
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
        return self.group.everyone.reflect_response(self.group.to_each(response))

    def _analog(self, parts: Variables) -> tuple[Tensor, Tensor]:
        precoder, combiner = (
            linalg.cis(x) * x.shape[1] ** -0.5
            for x in (parts.precoder, by_user(parts.combiner, self.group.users))
        )
        return precoder, combiner

    def _shares(self, parts: Variables, level: Tensor) -> Tensor:
        """``[B, K]``, of each subcarrier's budget."""
        if not self._shares_power:
            return level.new_ones(len(level), self.system.subcarriers)
        wanted = parts.log_power + level
        return wanted.where(wanted < 1e-9, 0).exp()  # a subcarrier just at its budget keeps its slope


def _held_mean(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    mean = x.mean(axes, keepdim=True)
    return x - (mean - mean.detach())
