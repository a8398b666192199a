"""Sharing the IRS among several pairs of paths, or among several users."""

import math

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.bound import BoundChannel
from ...physics.bound_group import BoundGroup
from .digital_ascent import scout, steady_schedule

PAIRS = LEADERS = 4  # as many as the paper has streams
# Weights of the second, third and fourth pair: nearly even, but with no tie.
EVEN_SHARES = (0.9, 0.8, 0.7)


def share_pairs(pairs: Tensor, snr: Tensor, weights: Tensor) -> Tensor:
    """``[B, M]`` coefficients that share the IRS among the results of ``bound.strongest_pairs``.

    Args:
        weights: ``[B, pairs - 1]``, for each pair but the strongest, whose weight is one.
    """
    mixed = pairs[:, 0] + ((weights * (snr[:, 1:] > 0)).to(pairs.dtype)[:, None] @ pairs[:, 1:])[:, 0]
    return linalg.unit(mixed)


def even_mix(bound: BoundChannel) -> Tensor:
    """``[B, M]`` coefficients that give the strongest pairs of paths about equal shares."""
    pairs, snr = bound.strongest_pairs(PAIRS)
    return share_pairs(pairs, snr, linalg.vector(EVEN_SHARES, snr))


class Aims:
    """What the IRS could do for each user alone.

    Args:
        steps: Of a scout for each user, which brings the reflection into phase with the direct link. Without
            any, the IRS aligns the user's strongest pair of paths.

    Attributes:
        snr, direct_snr: ``[B, U]``, via the IRS when it is aimed at that user, and without it.
    """

    def __init__(self, group: BoundGroup, steps: int = 0) -> None:
        group = self.group = group.detached()
        pairs, self.snr = (group.by_group(part[:, 0]) for part in group.everyone.strongest_pairs(1))
        self.direct_snr, self._pairs = group.by_group(group.everyone.direct_snr()), pairs
        self._best = (self.snr.sqrt() + self.direct_snr.sqrt()).square().log1p()
        if steps:
            end = scout(group.everyone, pairs.flatten(0, 1), steady_schedule(steps, self.snr, momentum=0.3))
            self._pairs, self._best = group.by_group(end.total.irs), group.by_group(end.rate) * math.log(2)

    def shared(self, shares: Tensor) -> Tensor:
        """The ``[B, M]`` phases that share the surface among the users by ``[B, U]`` weights."""
        weights = (shares * (self.snr > 0)).to(self._pairs.dtype)
        return linalg.angle((weights[:, None] @ self._pairs)[:, 0])

    def leaders(self, count: int = LEADERS) -> list[Tensor]:
        """One-hot ``[B, U]`` marks of the users who gain most from the IRS, and then a mark of everyone."""
        gain = self.group.weights * (self._best - 0.5 * self.direct_snr.log1p())
        top = gain.topk(min(count, self.group.users)).indices
        marks = (top[..., None] == torch.arange(self.group.users, device=top.device)).to(gain.dtype)
        return [*marks.unbind(1), *[torch.ones_like(gain)] * (self.group.users > 1)]
