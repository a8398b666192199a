"""The downlink between fixed analog beams, as it depends on the power that the TX spends."""

import math
from copy import copy
from typing import Self

from torch import Tensor

from ...numerics import linalg
from ...physics.bound_group import BoundGroup
from ...physics.rate import rates_amid_interference
from ...physics.surfaces.base import Amplifiers, at_carrier
from ...physics.system import watts
from ..baseband.precoding import DualUplink
from ..baseband.whitening import Whitened

_KNEE = 4  # the larger, the more sharply the gain levels off at its limit


class Passive:
    """Under a passive surface. ``shares`` are ``[B, K]`` shares of each subcarrier's budget."""

    def __init__(self, group: BoundGroup, response: Tensor, analog: tuple[Tensor, Tensor]) -> None:
        self._group, self._response = group, response
        self._beams = Whitened.of(group.everyone.reflect_response(group.to_each(response)), *analog)
        self._effective = self._beams.by_group()

    def effective(self, shares: Tensor) -> Tensor:
        """What a ``DualUplink`` takes."""
        return self._effective * shares.sqrt()[:, :, None, None, None]

    def precoders(self, uplink: DualUplink) -> Tensor:
        """``[B, K, t, S]``, up to a scale."""
        return uplink.precoders()

    def under(self, precoders: Tensor, pace: float = 1.0) -> Self:
        """The same, while the TX sends these precoders. A ``pace`` below one goes only part of the way."""
        return self

    def outcome(self, uplink: DualUplink, shares: Tensor) -> tuple["Passive", Tensor]:
        """This downlink under the precoders of ``uplink``, and the users' ``[B, U]`` nats."""
        return self, uplink.nats.mean(1)

    def delivered(self, uplink: DualUplink, shares: Tensor) -> Tensor:
        """Those nats exactly. Short of an optimum, a user with several outputs gets more than that."""
        return _nats(uplink.effective, uplink.precoders())

    def watts(self, shares: Tensor) -> Tensor:
        """``[B]``, all that is radiated."""
        return shares.sum(1) * self._group.amplitude.square()

    def hardware(self, shares: Tensor) -> tuple[Tensor, Whitened]:
        """``Design.irs``, and the channel between the beams under it."""
        return at_carrier(self._response, self._group.system), self._beams


class Amplified(Passive):
    """Under an active surface, whose coefficients are its response times a common gain.

    The gain is the one that is wanted, up to the limit that the precoders leave:

        limit**2 * (sum(shares * trace(F^H load F)) + noise) = budget

    Precoders that load the surface less leave it a higher limit, so they are regularised by ``I + price *
    load`` in place of ``I``. They depend on the gain in turn, and so start from a guess of what they draw.

    Args:
        log_gain: ``[B, 1]``, the logarithm of the wanted gain over the limit at the full power.
        load: ``[B, K, 2]``: the logarithms of the price and of that guess, for a ``load`` of trace one.
    """

    def __init__(
        self,
        group: BoundGroup,
        response: Tensor,
        analog: tuple[Tensor, Tensor],
        amplifiers: Amplifiers,
        log_gain: Tensor,
        load: Tensor,
    ) -> None:
        super().__init__(group.ideal(), response * 0, analog)
        self._group, self._response, self._amplifiers = group, response, amplifiers
        self._wanted, (self._price, self.drawn) = log_gain.double().exp(), load.double().exp().unbind(2)
        system, beams = group.system, self._beams
        sent = (group.incident(beams.tx_basis) * response[:, None, :, None]).to(linalg.WIDE)
        out = group.by_group(group.everyone.outgoing(beams.rx_basis)).transpose(1, 2).to(linalg.WIDE)
        self._reflected = (out.flatten(2, 3) @ sent).view_as(self._effective) / watts(system.noise_dbm) ** 0.5
        spill = out * response[:, None, None, None]
        self._noise = spill @ spill.mH * (amplifiers.noise_watts / watts(system.noise_dbm))
        self._trace = linalg.energy(sent.flatten(2))
        self._load = sent.mH @ sent * linalg.power_or_zero(self._trace, -1, 1e-100)[..., None, None]
        self._priced = linalg.noise_whitener(self._price[..., None, None] * self._load).mH
        self._idle = linalg.energy(response).double()[:, None] * (system.subcarriers * amplifiers.noise_watts)

    def effective(self, shares: Tensor) -> Tensor:
        # The precoders will have unit power, which is more than one under the regularisation.
        scale = (1 + self._price * self.drawn).sqrt()[..., None, None]
        return self._whitened(shares) @ (scale * self._priced)[:, :, None]

    def precoders(self, uplink: DualUplink) -> Tensor:
        return self._priced @ uplink.precoders()

    def under(self, precoders: Tensor, pace: float = 1.0) -> Self:
        other, precoders = copy(self), _at_unit_power(precoders)
        drawn = (precoders.conj() * (self._load @ precoders)).real.sum((2, 3)).clamp_min(1e-30)
        other.drawn = drawn if pace == 1 else drawn**pace * self.drawn ** (1 - pace)
        return other

    def outcome(self, uplink: DualUplink, shares: Tensor) -> tuple[Passive, Tensor]:
        precoders = _at_unit_power(self.precoders(uplink))
        other = self.under(precoders)
        return other, _nats(other._whitened(shares), precoders)

    def delivered(self, uplink: DualUplink, shares: Tensor) -> Tensor:
        return self.outcome(uplink, shares)[1]

    def watts(self, shares: Tensor) -> Tensor:
        return super().watts(shares) + (self._gain(shares).square() * self._arriving(shares))[:, 0]

    def hardware(self, shares: Tensor) -> tuple[Tensor, Whitened]:
        irs = self._response * self._gain(shares).to(self._group.amplitude.dtype)
        return irs, Whitened.of(self._group.reflect(irs), self._beams.precoder, self._beams.combiner)

    def _arriving(self, shares: Tensor | float) -> Tensor:
        """``[B, 1]`` watts that the surface would send at a gain of one."""
        return (shares * self._trace * self.drawn).sum(1, keepdim=True) + self._idle

    def _gain(self, shares: Tensor) -> Tensor:
        full, limit = (
            (self._amplifiers.watts / self._arriving(x)).sqrt().clamp_max(self._amplifiers.max_gain)
            for x in (1.0, shares)
        )
        return limit * (1 + (self._wanted * full / limit) ** -_KNEE) ** (-1 / _KNEE)

    def _whitened(self, shares: Tensor) -> Tensor:
        gain = self._gain(shares)[..., None, None, None]
        total = (self._effective + gain * self._reflected) * shares.sqrt()[:, :, None, None, None]
        return linalg.noise_whitener(gain.square() * self._noise) @ total


def _nats(effective: Tensor, precoders: Tensor) -> Tensor:
    return rates_amid_interference((effective @ precoders[:, :, None]).transpose(1, 2)) * math.log(2)


def _at_unit_power(precoders: Tensor) -> Tensor:
    """Where there is nothing to send, the first beams take the power, as in ``to_budget``."""
    power = linalg.energy(precoders.flatten(2))[..., None, None]
    idle = linalg.eye_like(precoders) * min(precoders.shape[2:]) ** -0.5
    return (precoders * linalg.power_or_zero(power, -0.5)).where(power > 0, idle)
