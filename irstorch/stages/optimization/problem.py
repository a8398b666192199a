"""Any surface and any objective as a function of one vector of free real numbers for each channel."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import Bound, bind, unbound
from ...physics.bound import TotalChannel
from ...physics.bound_group import BoundGroup
from ...physics.channel import map_tensors
from ...physics.design import AnyDesign, group_of_one, single_user_design
from ...physics.objectives.base import Objective, checked_values, follows_from_rates, name_of
from ...physics.surfaces.base import at_carrier, surface_of
from ...physics.surfaces.trial import response_of
from ..baseband.precoding import DualUplink, group_design
from ..baseband.water_filling import whitened_design
from ..baseband.whitening import Whitened
from ..phases import quantize
from .gradients import exact_rate
from .group_point import GroupPhases, by_user

# A stream starts no weaker than this share of the strongest's amplitude, so that a few steps can revive it.
_WEAKEST_START = 0.03


class Variables(NamedTuple):
    """The parts of that vector. One that the problem has no use for is empty.

    The baseband is regularised zero forcing in the form of ``DualUplink``, among which lies the best precoder
    for any objective that grows with the rates. For other objectives each user's precoder also gets a free
    factor.

    Attributes:
        surface: The surface's settings.
        precoder, combiner: Analog phases, as in ``GroupPhases``.
        direction, log_amplitude: Of each stream's uplink precoder: ``[B, K, U, r, Ns, 2]``, ``[B, K, U, 1,
            Ns]``.
        factor: ``[B, K, U, t, t, 2]``, by which the free factor differs from the identity.
        log_power: ``[B, K]``, the logarithm of the share of each subcarrier's budget that is used.
    """

    surface: Tensor
    precoder: Tensor
    combiner: Tensor
    direction: Tensor
    log_amplitude: Tensor
    factor: Tensor
    log_power: Tensor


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
        self._saves_power = getattr(objective, "saves_power", True) or not self._by_rates
        # One user's rate at full power has an exact baseband, which leaves only the phases to be found.
        self._water_fills = self.group.users == 1 and not self._saves_power
        self._shapes: list[torch.Size] = []

    def start(self, phases: GroupPhases) -> Tensor:
        """The ``[B, D]`` vector that is nearest to a design for the ideal surface."""
        state, chains = phases.baseband.to(self.group.amplitude.dtype.to_complex()), self.system.tx_chains
        state = state + 1e-6 * linalg.chirps(
            state.shape[3], state.shape[4], state
        )  # a direction for dead streams
        sizes, none = linalg.abs2(state).sum(3, keepdim=True).sqrt(), phases.irs[:, :0]
        wanted = (self.group.weights > 0)[:, None, :, None, None]
        weakest = _WEAKEST_START * sizes.amax((2, 4), keepdim=True) * wanted
        parts = Variables(
            self.surface.nearest(linalg.cis(phases.irs), self.system),
            phases.precoder,
            phases.combiner,
            none if self._water_fills or state.shape[3] == 1 else torch.view_as_real(state / sizes),
            none if self._water_fills else sizes.maximum(weakest).log(),
            none if self._by_rates else none.new_zeros(*state.shape[:3], chains, chains, 2),
            none.new_zeros(state.shape[:2]) if self._saves_power else none,
        )
        self._shapes = [part.shape[1:] for part in parts]
        return joined(parts).detach()

    def parts(self, vector: Tensor) -> Variables:
        pieces = vector.split([shape.numel() for shape in self._shapes], 1)
        return Variables(*(x.reshape(len(x), *shape) for x, shape in zip(pieces, self._shapes, strict=True)))

    def rounded(self, vector: Tensor) -> Tensor:
        """The nearest vector that the hardware can take. Gradients pass straight through."""
        parts, bits = self.parts(vector.detach()), self.system.analog_bits
        exact = parts._replace(
            surface=self.surface.rounded(parts.surface, self.system),
            precoder=quantize(parts.precoder, bits),
            combiner=quantize(parts.combiner, bits),
        )
        return joined(exact) + (vector - vector.detach())

    def design(self, vector: Tensor) -> AnyDesign:
        parts = self.parts(vector)
        return self._design(parts, response_of(parts.surface, self.system))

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
            design = self._design(parts, response)
            return checked_values(self.objective, self.objective(design, self.channel, self.system), design)
        group, (total, *analog) = self.group, self._reflected(parts, response)
        watts = self._shares(parts).sum(1) * group.amplitude.square()
        if self._water_fills:
            rates = exact_rate(total, *analog)[:, None]
        else:
            nats = self._uplink(parts, Whitened.of(total, *analog)).nats
            rates = (nats.mean(1) / math.log(2)).to(watts.dtype).clamp_min(0)
        values = self.objective.of_rates(rates, group.weights, watts, self.system)  # type: ignore[attr-defined]
        return checked_values(self.objective, values, (rates,))

    def _design(self, parts: Variables, response: Tensor) -> AnyDesign:
        total, *analog = self._reflected(parts, response)
        if self._water_fills:
            design = whitened_design(total, *analog)
            return group_of_one(design) if self.bound is self.group else design
        beams, shares = Whitened.of(total, *analog), self._shares(parts)
        send = self._uplink(parts, beams).precoders()
        if parts.factor.numel():
            own = send.unflatten(3, (self.group.users, -1)).transpose(2, 3)
            send = send + (_complex(parts.factor).to(send.dtype) @ own).transpose(2, 3).flatten(3)
        send = (
            send
            * (linalg.power_or_zero(linalg.energy(send.flatten(2)), -0.5) * shares.sqrt())[..., None, None]
        )
        amplitude = self.group.amplitude[:, None] * shares.sqrt()
        grouped = group_design(at_carrier(response, self.system), beams, send, amplitude)
        return grouped if self.bound is self.group else single_user_design(grouped)

    def _reflected(self, parts: Variables, response: Tensor) -> tuple[TotalChannel, Tensor, Tensor]:
        """The users' total channels, and the analog beams."""
        beams = (
            linalg.cis(x) * x.shape[1] ** -0.5
            for x in (parts.precoder, by_user(parts.combiner, self.group.users))
        )
        return self.group.everyone.reflect_response(self.group.to_each(response)), next(beams), next(beams)

    def _shares(self, parts: Variables) -> Tensor:
        """``[B, K]``, of each subcarrier's budget."""
        full = parts.surface.new_ones(len(parts.surface), self.system.subcarriers)
        return parts.log_power.exp() if self._saves_power else full

    def _uplink(self, parts: Variables, beams: Whitened) -> DualUplink:
        return DualUplink(
            beams.by_group() * self._shares(parts).sqrt()[:, :, None, None, None], uplink_state(parts)
        )


def uplink_state(parts: Variables) -> Tensor:
    """The users' ``[B, K, U, r, Ns]`` uplink precoders, up to a scale."""
    state = (
        (parts.log_amplitude - parts.log_amplitude.detach().amax((2, 4), keepdim=True)).exp().to(linalg.WIDE)
    )
    if not parts.direction.numel():
        return state
    direction = _complex(parts.direction)
    return state * (direction * linalg.power_or_zero(linalg.abs2(direction).sum(3, keepdim=True), -0.5))


def joined(parts: Variables) -> Tensor:
    """The inverse of :meth:`Problem.parts`."""
    return torch.cat([part.flatten(1) for part in parts], 1)


def _complex(pairs: Tensor) -> Tensor:
    return torch.complex(*pairs.unbind(-1))
