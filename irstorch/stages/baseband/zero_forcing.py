"""Closed-form designs for groups of users."""

import math

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.bound_group import BoundGroup
from ..analog.factorization import fit_phases
from ..optimization.group_point import GroupPhases, GroupPoint, Task
from ..phases import dft_phases, irs_from_phases
from ..reflection.digital_ascent import scout, steady_schedule
from .precoding import weighted_water_fill

LEADERS = 4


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


def zero_forcing_point(
    task: Task, irs: Tensor, favour: Tensor | float = 1.0, spare: float = 0.02
) -> GroupPoint:
    """Each user's strongest modes under the ``[B, M]`` IRS phases, water-filled as if they did not interfere.

    The analog beams are fitted to those modes, and the baseband is regularised zero forcing.

    Args:
        favour: ``[B, U]`` factors on the users' powers.
        spare: The share of the power that is spread evenly, so that an ascent can still revive any stream.
    """
    group, system = task.group, task.group.system
    total = task.total or group.reflect(irs_from_phases(irs, system))
    right, gains, left = total.detached().modes(system.streams)
    right, left = linalg.with_fixed_phases(right), linalg.with_fixed_phases(left)
    by_stream = group.by_group(gains).transpose(1, 2).flatten(2)
    weights = group.weights.detach().repeat_interleave(system.streams, 1)[:, None].expand_as(by_stream)
    if task.fair:  # a user's first stream counts as much as any other's, however weak
        shares = weights * (group.by_group(gains / (gains[..., :1] + 1e-30))).transpose(1, 2).flatten(2)
        shares = shares * linalg.power_or_zero(shares.sum(2, keepdim=True), -1)
    else:
        shares = weighted_water_fill(by_stream, weights)
    shares = (shares + spare / shares.shape[2] * (weights > 0).to(shares.dtype)).unflatten(
        2, (group.users, -1)
    )
    shares = shares * (favour[:, None, :, None] if isinstance(favour, Tensor) else favour)
    roots = linalg.power_or_zero(shares, 0.5)
    use = roots.detach().transpose(1, 2).flatten(0, 1)[:, :, None]
    sending = group.by_group(right * use).permute(0, 3, 1, 2, 4).flatten(2)
    hearing = (left * (use + 1e-3)).transpose(1, 2).flatten(2)
    combiner = group.by_group(_beams(hearing, system.rx_chains)).transpose(1, 2).flatten(2)
    blank = left.new_zeros(group.samples, system.subcarriers, group.users, system.rx_chains, system.streams)
    point = GroupPoint(task, GroupPhases(irs, _beams(sending, system.tx_chains), combiner, blank), total)
    return point.with_baseband(point.hear(left) * roots[:, :, :, None])


def distinctness(group: BoundGroup, irs: Tensor) -> Tensor:
    """``[B, U]``: the share of each user's strongest TX beam that lies beside those of the stronger users."""
    right, gains, _ = group.reflect(irs_from_phases(irs, group.system)).modes(1)
    order = (group.weights * group.by_group(gains[:, 0, 0]).log1p()).argsort(
        dim=1, descending=True, stable=True
    )
    root = linalg.root(linalg.gram(linalg.take_rows(group.by_group(right[:, 0, :, 0]), order).mT), 1e-8)
    return root.diagonal(dim1=1, dim2=2).real.square().to(irs.dtype).gather(1, order.argsort(1))


def _beams(target: Tensor, chains: int) -> Tensor:
    if chains < target.shape[1]:
        return fit_phases(target, chains)
    return dft_phases(target.new_empty(chains, chains)).expand(len(target), -1, -1)
