"""The forward model under an active surface, whose ``Amplifiers`` give its noise and its power."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ...numerics import abs2, eye_like, linalg, power_or_zero
from ...physics import (
    Amplifiers,
    BoundGroup,
    Either,
    MultiUserDesign,
    Requirements,
    bind,
    surface_watts,
    watts,
    without_direct,
)
from ...stages import DualUplink, Whitened, at_unit_power
from .passive import Downlink, ForwardModel, downlink_nats, with_scaled_links
from .variables import Variables

_KNEE = 4  # the larger, the more sharply the gain levels off at its limit
_FIRST_LOG_GAIN = 2.0  # within 0.001 dB of that limit
_FIRST_LOG_LOAD = -1.0  # the first precoders pay little heed to their load on the surface


class ActiveForwardModel(ForwardModel):
    _has_feedback = True

    def __init__(self, group: BoundGroup, requirements: Requirements) -> None:
        super().__init__(group, requirements)
        self._amplifiers: Amplifiers = group.system.surface.amplifiers()
        self.levels.append("log_gain")
        # The surface's budget may be better spent on some subcarriers than on others.
        self._allocates_power |= group.system.subcarriers > 1

    def design(self, variables: Variables, response: Tensor) -> MultiUserDesign:
        """Nearly parallel analog beams send a little more than was planned, which the gain makes up for."""
        design = super().design(variables, response)
        excess = (surface_watts(design, self._group, self._system) / self._amplifiers.watts).clamp_min(1)
        return design._replace(irs=design.irs * excess.rsqrt().to(self._group.amplitude.dtype)[:, None])

    def initial_irs(self, ideal: Tensor) -> Tensor:
        return super().initial_irs(ideal) * self._full_gain[:, None]

    def surrogate(self, bound: Either, irs: Tensor | None = None, share: Tensor | None = None) -> Either:
        """The gain goes into the reflected link, and the amplified noise comes off both links."""
        users, system = self._group.everyone, self._system
        gain = self._group.to_each(self._full_gain if irs is None else abs2(irs).mean(1).sqrt())
        antenna = linalg.eye(system.rx_elements, 1, gain + 0j).expand(len(gain), -1, -1)
        emitted = self._amplifiers.noise_amplitudes(gain.detach(), watts(system.noise_dbm)).square()
        collected = linalg.energy(users.outgoing(antenna).flatten(1)) / system.subcarriers
        direct = (1 + emitted * collected).rsqrt()
        direct = direct if share is None else direct * self._group.to_each(share).sqrt()
        return with_scaled_links(bound, direct, direct * gain)

    @cached_property
    @torch.no_grad()
    def _full_gain(self) -> Tensor:
        """``[B]``: the even gain at which the surface spends its budget while the TX aims at it."""
        group, users = self._group, self._group.everyone
        blocked = bind(without_direct(users.channel), replace(users.system, surface=None))
        incident = group.incident(blocked.aligned().subspaces(1, 1)[0][:: group.users]).to(linalg.WIDE)
        output = self._amplifiers.output_watts(torch.ones_like(incident[:, 0, :, 0]), linalg.energy(incident))
        return self._amplifiers.gain_limit(output).to(group.amplitude.dtype)

    def _variables(self, *arguments: Any) -> Variables:
        variables = super()._variables(*arguments)
        zeros = variables.precoder.new_zeros(len(variables.precoder), self._system.subcarriers, 2)
        return variables._replace(log_gain=zeros[:, 0, :1] + _FIRST_LOG_GAIN, load=zeros + _FIRST_LOG_LOAD)

    def _downlink(self, variables: Variables, response: Tensor) -> Downlink:
        return ActiveDownlink(self._group, response, self._analog(variables), self._amplifiers, variables)

    def _with_state_of(self, downlink: Any, variables: Variables) -> Variables:
        price = variables.load[..., 0]
        return variables._replace(load=torch.stack([price, downlink.drawn.log().to(price.dtype)], 2))


class ActiveDownlink(Downlink):
    """The surface's coefficients are its response times a common gain.

    The gain is the one that is wanted, up to the limit that the precoders leave:

        limit**2 * (sum(shares * trace(F^H load F)) + noise) = budget

    Precoders that load the surface less leave it a higher limit, so they are regularised by ``I + price *
    load`` in place of ``I``. They depend on the gain in turn, and so start from a guess of what they draw.

    ``variables.log_gain`` is the logarithm of the wanted gain over the limit at the full power.
    ``variables.load`` holds those of the price and of the guess, for a ``load`` of trace one.
    """

    def __init__(
        self,
        group: BoundGroup,
        response: Tensor,
        analog: tuple[Tensor, Tensor],
        amplifiers: Amplifiers,
        variables: Variables,
    ) -> None:
        super().__init__(group.ideal(), response * 0, analog)
        self._group, self._response, self._amplifiers = group, response, amplifiers
        self._wanted = variables.log_gain.double().exp()
        self._price, self.drawn = variables.load.double().exp().unbind(2)
        beams, noise_watts = self._beams, watts(group.system.noise_dbm)
        sent = (group.incident(beams.tx_basis) * response[:, None, :, None]).to(linalg.WIDE)
        out = group.by_group(group.everyone.outgoing(beams.rx_basis)).transpose(1, 2).to(linalg.WIDE)
        self._reflected = (out.flatten(2, 3) @ sent).view_as(self._effective) / noise_watts**0.5
        noise = out * amplifiers.noise_amplitudes(response, noise_watts)[:, None, None, None]
        self._noise_covariance, self._trace = noise @ noise.mH, linalg.energy(sent.flatten(2))
        self._load = sent.mH @ sent * power_or_zero(self._trace, -1, 1e-100)[..., None, None]
        self._priced = linalg.noise_whitener(self._price[..., None, None] * self._load).mH
        silence = torch.zeros_like(self._trace)[..., None]
        self._idle_watts = amplifiers.output_watts(response, silence)[:, None]

    def effective(self, shares: Tensor) -> Tensor:
        # The precoders will have unit power, which is more than one under the regularisation.
        scale = (1 + self._price * self.drawn).sqrt()[..., None, None]
        return self._whitened(shares) @ (scale * self._priced)[:, :, None]

    def precoders(self, uplink: DualUplink) -> Tensor:
        return self._priced @ uplink.precoders()

    def under(self, precoders: Tensor, relaxation: float = 1.0) -> Self:
        other, precoders = copy(self), _as_sent(precoders)
        drawn = (precoders.conj() * (self._load @ precoders)).real.sum((2, 3)).clamp_min(1e-30)
        other.drawn = drawn if relaxation == 1 else drawn**relaxation * self.drawn ** (1 - relaxation)
        return other

    def outcome(self, uplink: DualUplink, shares: Tensor) -> tuple[Downlink, Tensor]:
        precoders = _as_sent(self.precoders(uplink))
        other = self.under(precoders)
        return other, downlink_nats(other._whitened(shares), precoders)

    def exact_nats(self, uplink: DualUplink, shares: Tensor) -> Tensor:
        return self.outcome(uplink, shares)[1]

    def watts(self, shares: Tensor) -> Tensor:
        return super().watts(shares) + (self._gain(shares).square() * self._watts_at_unit_gain(shares))[:, 0]

    def hardware(self, shares: Tensor) -> tuple[Tensor, Whitened]:
        irs = self._response * self._gain(shares).to(self._group.amplitude.dtype)
        return irs, Whitened.of(self._group.reflect(irs), self._beams.precoder, self._beams.combiner)

    def _watts_at_unit_gain(self, shares: Tensor | float) -> Tensor:
        return (shares * self._trace * self.drawn).sum(1, keepdim=True) + self._idle_watts

    def _gain(self, shares: Tensor) -> Tensor:
        full, limit = (self._amplifiers.gain_limit(self._watts_at_unit_gain(x)) for x in (1.0, shares))
        return limit * (1 + (self._wanted * full / limit) ** -_KNEE) ** (-1 / _KNEE)

    def _whitened(self, shares: Tensor) -> Tensor:
        gain = self._gain(shares)[..., None, None, None]
        total = (self._effective + gain * self._reflected) * shares.sqrt()[:, :, None, None, None]
        return linalg.noise_whitener(gain.square() * self._noise_covariance) @ total


def _as_sent(precoders: Tensor) -> Tensor:
    """At unit power. Where there is nothing to send, the first beams take the power, as in ``to_budget``."""
    idle = eye_like(precoders) * min(precoders.shape[2:]) ** -0.5
    return at_unit_power(precoders).where((precoders != 0).flatten(2).any(2)[..., None, None], idle)
