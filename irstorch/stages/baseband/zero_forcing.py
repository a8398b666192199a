"""Closed-form designs for groups of users, by regularised zero forcing."""

from torch import Tensor

from ...numerics import linalg
from ...physics.bound_group import BoundGroup
from ..analog.factorization import fit_phases
from ..optimization.group_point import GroupPhases, GroupPoint, Task, side_by_side
from ..per_channel import best_of
from ..phases import beams_from_phases, dft_phases, irs_from_phases
from ..reflection.sharing import Aims
from .precoding import weighted_water_fill

_POWER_PASSES = 6  # over the powers, which by then allow for the interference


def best_closed_form(task: Task) -> GroupPoint:
    """The IRS aimed at a leading user or at all; then, if it gains, without users too like others."""
    aims = Aims(task.group)
    points = (zero_forcing_point(task, aims.shared(mark)) for mark in aims.leaders())
    best = best_of(point.settled(_POWER_PASSES).best() for point in points)
    thinned = zero_forcing_point(task, best.at.irs, _distinctness(task.group, best.at.irs) ** 2, spare=0)
    return GroupPoint(task, best.after(thinned.settled(_POWER_PASSES).best()).at)


def zero_forcing_point(
    task: Task, irs: Tensor, favour: Tensor | float = 1.0, spare: Tensor | float = 0.02
) -> GroupPoint:
    """Each user's strongest modes under the ``[B, M]`` IRS phases, water-filled as if they did not interfere.

    The analog beams are fitted to those modes, and the baseband is regularised zero forcing.

    Args:
        favour: ``[B, U]`` factors on the users' powers.
        spare: The share of the power that is spread evenly, so that an ascent can still revive any stream;
            one, or ``[B]``.
    """
    group, system = task.group, task.group.system
    total = group.reflect(irs_from_phases(irs, system))
    right, gains, left = total.detached().modes(system.streams)
    right, left = linalg.with_fixed_phases(right), linalg.with_fixed_phases(left)
    by_stream = group.by_group(gains).transpose(1, 2).flatten(2)
    weights = group.weights.detach().repeat_interleave(system.streams, 1)[:, None].expand_as(by_stream)
    if task.fair:  # a user's first stream counts as much as any other's, however weak
        shares = weights * (group.by_group(gains / (gains[..., :1] + 1e-30))).transpose(1, 2).flatten(2)
        shares = shares * linalg.power_or_zero(shares.sum(2, keepdim=True), -1)
    else:
        shares = weighted_water_fill(by_stream, weights)
    spare = spare[:, None, None] if isinstance(spare, Tensor) else spare
    shares = (shares + spare / shares.shape[2] * (weights > 0).to(shares.dtype)).unflatten(
        2, (group.users, -1)
    )
    shares = shares * (favour[:, None, :, None] if isinstance(favour, Tensor) else favour)
    roots = linalg.power_or_zero(shares, 0.5)
    use = roots.detach().transpose(1, 2).flatten(0, 1)[:, :, None]
    sending = group.by_group(right * use).permute(0, 3, 1, 2, 4).flatten(2)
    hearing = (left * (use + 1e-3)).transpose(1, 2).flatten(2)
    combiner = _beams(hearing, system.rx_chains)
    beams = beams_from_phases(combiner, system)
    heard = group.by_group((beams @ linalg.whitener(beams)).mH[:, None] @ left).transpose(1, 2)
    analog = _beams(sending, system.tx_chains), side_by_side(combiner, group.users)
    return GroupPoint(task, GroupPhases(irs, *analog, heard * roots[:, :, :, None]), total)


def _distinctness(group: BoundGroup, irs: Tensor) -> Tensor:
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
