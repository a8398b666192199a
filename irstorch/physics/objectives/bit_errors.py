"""The uncoded bit error rate."""

import math
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ...numerics import Streams, checks, linalg
from ..bound.binding import Bound
from ..bound.chunking import Footprint, in_chunks
from ..bound.multi_user import BoundGroup
from ..design import AnyDesign, Design, check_shapes, group_of_one
from ..propagation.channel import map_tensors
from ..propagation.groups import group_size, users_of
from ..rate import stream_gains
from ..system import System

_ORDERS = (4, 16, 64, 256, 1024)
_VECTORS = 256  # of symbols, over which the interference is averaged


@dataclass(frozen=True)
class BitErrorRate:
    """Measures the bit error rate (BER) of uncoded, Gray-coded square QAM behind a linear MMSE receiver.

    With the gains ``G`` from the streams to the combiner's outputs, over the noise, the receiver slices

        G^H (I + G G^H)^-1 (G symbols + noise),    each entry divided by its own stream's gain

    The noise is integrated exactly. The symbols of the other streams are enumerated where there are at most
    256 vectors of them, and otherwise averaged over 256 fixed vectors.

    The result is the mean over users, subcarriers and all ``system.streams`` streams. A stream without power
    has a BER of 0.5, so compare designs that give every stream some, such as those with the ``equal_power``
    or the ``gmd`` baseband. An instance is called as ``metric(design, channel, system)``, and returns ``[B]``
    values.

    Attributes:
        qam: The size of the constellation: 4, 16, 64, 256 or 1024.
    """

    qam: int = 16
    scale = "log"

    def __post_init__(self) -> None:
        if checks.integer("qam", self.qam) not in _ORDERS:
            raise ValueError(f"qam must be one of {', '.join(map(str, _ORDERS))}; got {self.qam}")

    def __call__(self, design: AnyDesign, channel: Any, system: System) -> Tensor:
        def score(rows: slice, bound: Bound) -> Tensor:
            check_shapes(design, system, channel.samples, users_of(channel))
            own = map_tensors(design, itemgetter(rows))
            gains = stream_gains(group_of_one(own) if isinstance(own, Design) else own, BoundGroup.of(bound))
            return self._of_gains(gains.to(linalg.WIDE)).to(bound.amplitude.dtype)

        values = 12 * _VECTORS * group_size(channel) * system.subcarriers * system.streams
        return in_chunks(score, channel, system, Footprint(tables=values))

    def _of_gains(self, gains: Tensor) -> Tensor:
        """Return the ``[B]`` BER for ``[B, U, K, Ns, U * Ns]`` gains."""
        users, side = gains.shape[1], math.isqrt(self.qam)
        own = gains.unflatten(4, (users, -1)).diagonal(dim1=1, dim2=4).movedim(4, 1)
        filters = linalg.normalized(
            torch.linalg.solve_ex(linalg.plus_identity(gains @ gains.mH), own).result.mH
        )
        # A symbol has an odd level on each axis. In these units the noise has a variance of 1/2 on each.
        filters = filters / math.sqrt(2 * (self.qam - 1) / 3)
        sent = _symbols(side, gains.shape[4], gains.device)
        levels = (2 * sent - (side - 1)).double()
        received = torch.view_as_real(filters @ gains @ torch.view_as_complex(levels))
        own_gain = linalg.diagonal(filters @ own)[..., None, None]
        sent = sent.unflatten(0, (users, 1, -1))

        errors = torch.zeros_like(received)
        for upper in range(1, side):  # each threshold, between two neighbouring levels
            outward = 2 * (sent < upper) - 1
            crossed = torch.erfc(outward * (own_gain * (2 * upper - side) - received)) / 2
            errors = errors + crossed * outward * (_wrong_bits(sent, upper) - _wrong_bits(sent, upper - 1))
        return errors.flatten(1).mean(1) / math.log2(side)


def _symbols(side: int, streams: int, device: torch.device) -> Tensor:
    """Return the ``[streams, vectors, 2]`` numbers of the levels, which are all equally frequent."""
    axes = torch.arange(2 * streams, device=device)
    if side ** (2 * streams) <= _VECTORS:
        numbers = torch.arange(side ** (2 * streams), device=device) // side ** axes[:, None]
    else:
        numbers = Streams.numbered(axes, "symbols").uniform("order", _VECTORS).argsort(1)
    return (numbers % side).unflatten(0, (streams, 2)).mT.contiguous()


def _wrong_bits(sent: Tensor, decided: int) -> Tensor:
    """Return the Hamming distance between the Gray codes of two levels."""
    differing = sent ^ (sent >> 1) ^ decided ^ (decided >> 1)
    return torch.stack([(differing >> bit) & 1 for bit in range(5)]).sum(0)
