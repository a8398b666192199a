"""The downlink between fixed analog beams, as it depends on the power that the TX spends."""

import math
from typing import Self

from torch import Tensor

from ...physics.bound_group import BoundGroup
from ...physics.rate import rates_amid_interference
from ...physics.surfaces.base import at_carrier
from ...stages.baseband.precoding import DualUplink
from ...stages.baseband.whitening import Whitened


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
