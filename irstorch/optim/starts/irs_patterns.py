"""IRS patterns that share the surface among several pairs of paths, or among several users."""

import math

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics import BoundChannel, BoundGroup
from .digital_ascent import default_schedule, digital_ascent

PAIRS = 4  # as many as the paper has streams
EVEN_SHARES = (0.9, 0.8, 0.7)  # weights of the second, third and fourth pair: nearly even, but with no tie


def share_pairs(pairs: Tensor, snr: Tensor, weights: Tensor) -> Tensor:
    """Return ``[B, M]`` coefficients that share the IRS among the results of ``bound.strongest_pairs``.

    Args:
        weights: ``[B, pairs - 1]``, for each pair but the strongest, whose weight is one.
    """
    mixed = pairs[:, 0] + ((weights * (snr[:, 1:] > 0)).to(pairs.dtype)[:, None] @ pairs[:, 1:])[:, 0]
    return linalg.unit(mixed)


def even_mix(bound: BoundChannel) -> Tensor:
    """Return ``[B, M]`` coefficients that give the strongest pairs of paths about equal shares."""
    pairs, snr = bound.strongest_pairs(PAIRS)
    return share_pairs(pairs, snr, linalg.vector(EVEN_SHARES, snr))


class UserPatterns:
    """The IRS pattern that is best for each user alone.

    Args:
        steps: Of a digital ascent for each user, which brings the reflection into phase with the direct link.
            Without any, the IRS aligns the user's strongest pair of paths.

    Attributes:
        snr, direct_snr: ``[B, U]``, via the IRS under that user's pattern, and without it.
    """

    def __init__(self, group: BoundGroup, steps: int = 0) -> None:
        group = self.group = group.detached()
        pairs, self.snr = (group.by_group(part[:, 0]) for part in group.everyone.strongest_pairs(1))
        self.direct_snr, self._patterns = group.by_group(group.everyone.direct_snr()), pairs
        self._nats = (self.snr.sqrt() + self.direct_snr.sqrt()).square().log1p()
        if steps:
            schedule = default_schedule(steps, self.snr, momentum=0.3)
            end = digital_ascent(group.everyone, pairs.flatten(0, 1), schedule)
            self._patterns, self._nats = group.by_group(end.total.irs), group.by_group(end.rate) * math.log(2)

    def combined(self, shares: Tensor) -> Tensor:
        """Return the ``[B, M]`` phases of the sum of the users' patterns, under ``[B, U]`` weights."""
        weights = (shares * (self.snr > 0)).to(self._patterns.dtype)
        return linalg.angle((weights[:, None] @ self._patterns)[:, 0])

    def top_users(self, count: int) -> list[Tensor]:
        """Return one-hot ``[B, U]`` masks of the users who gain most from the IRS, the best first."""
        gain = self.group.weights * (self._nats - 0.5 * self.direct_snr.log1p())
        top = gain.topk(min(count, self.group.users)).indices
        masks = top[..., None] == torch.arange(self.group.users, device=top.device)
        return list(masks.to(gain.dtype).unbind(1))

    def top_users_and_all(self, count: int) -> list[Tensor]:
        """Return :meth:`top_users`, and for several users a mask of all."""
        return self.top_users(count) + [torch.ones_like(self.snr)] * (self.group.users > 1)
