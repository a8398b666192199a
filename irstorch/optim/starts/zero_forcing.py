"""Closed-form multi-user designs, by regularised zero forcing for a selection of the users."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import best_of, diagonal, linalg, power_or_zero, take_rows, whitener, with_fixed_phases
from ...physics import End
from ...stages import (
    MultiUserPhases,
    MultiUserPoint,
    dft_phases,
    fit_phases,
    irs_from_phases,
    side_by_side,
    weighted_water_fill,
)
from ..problem import Problem
from .irs_patterns import UserPatterns

_TOP_USERS = 4  # that the IRS is aimed at in turn
# On the baseband alone, so that the powers allow for the interference. The steps drop a user only slowly.
_FIRST_STEPS = 5
_LATER_STEPS = 8


class Selection(NamedTuple):
    """Whom a start serves.

    Attributes:
        irs: ``[B, M]`` phases.
        power_factors: ``[B, U]``, on the users' water-filled powers.
        uniform_power: ``[B]``, the share that is spread evenly, so that an ascent can still revive any
            stream.
    """

    irs: Tensor
    power_factors: Tensor | float = 1.0
    uniform_power: Tensor | float = 0.02


def all_users(patterns: UserPatterns) -> Selection:
    """All users share the IRS and have power on all streams. An ascent drops those that interfere."""
    ones = torch.ones_like(patterns.snr)
    return Selection(patterns.combined(ones), ones, ones[:, 0])


def only_users(patterns: UserPatterns, mask: Tensor) -> Selection:
    """The users of a ``[B, U]`` mask share the IRS and all the power."""
    return Selection(patterns.combined(mask), mask, torch.zeros_like(mask[:, 0]))


def zero_forcing_design(problem: Problem) -> MultiUserPoint:
    """Return the best of the IRS aimed at one user or at all; then, if it gains, without correlated users."""
    patterns = UserPatterns(problem.group)
    masks = patterns.top_users_and_all(_TOP_USERS)
    points = (zero_forcing_point(problem, Selection(patterns.combined(mask))) for mask in masks)
    best = problem.point(_best_after(points, _FIRST_STEPS))
    orthogonal = zero_forcing_point(problem, Selection(best.latent.irs, _orthogonality(best) ** 2, 0))
    return problem.point(_best_after([best, orthogonal], _LATER_STEPS))


def zero_forcing_phases(problem: Problem, selection: Selection) -> MultiUserPhases:
    return zero_forcing_point(problem, selection).latent


def zero_forcing_point(problem: Problem, selection: Selection) -> MultiUserPoint:
    """Return analog beams for each user's strongest modes, water-filled as if they did not interfere."""
    (irs, factors, uniform), group, system = selection, problem.group, problem.system
    total = group.reflect(irs_from_phases(irs, system))
    right, gains, left = total.detached().modes(system.streams)
    right, left = with_fixed_phases(right), with_fixed_phases(left)
    by_stream = group.by_group(gains).transpose(1, 2).flatten(2)
    weights = group.weights.detach().repeat_interleave(system.streams, 1)[:, None].expand_as(by_stream)
    if problem.requirements.alpha == 1:  # a user's first stream counts as much as any other's, however weak
        shares = weights * (group.by_group(gains / (gains[..., :1] + 1e-30))).transpose(1, 2).flatten(2)
        shares = shares * power_or_zero(shares.sum(2, keepdim=True), -1)
    else:
        shares = weighted_water_fill(by_stream, weights)
    uniform = uniform[:, None, None] if isinstance(uniform, Tensor) else uniform
    shares = shares + uniform / shares.shape[2] * (weights > 0).to(shares.dtype)
    factors = factors[:, None, :, None] if isinstance(factors, Tensor) else factors
    roots = power_or_zero(shares.unflatten(2, (group.users, -1)) * factors, 0.5)
    use = roots.detach().transpose(1, 2).flatten(0, 1)[:, :, None]
    precoder = _beams(group.by_group(right * use).permute(0, 3, 1, 2, 4).flatten(2), system.tx_end)
    combiner = _beams((left * (use + 1e-3)).transpose(1, 2).flatten(2), system.rx_end)
    beams = system.rx_end.beamformer(combiner)
    uplink = group.by_group((beams @ whitener(beams)).mH[:, None] @ left).transpose(1, 2)
    combiner, uplink = side_by_side(combiner, group.users), uplink * roots[:, :, :, None]
    point = problem.point(MultiUserPhases(irs, precoder, combiner, uplink))
    point.total = total
    return point


def _best_after(points: Iterable[MultiUserPoint], steps: int) -> MultiUserPhases:
    return best_of(point.with_baseband_steps(steps).best() for point in points).at


def _orthogonality(point: MultiUserPoint) -> Tensor:
    """Return the ``[B, U]`` share of each user's best TX beam that is orthogonal to stronger users'."""
    (right, gains, _), group = point.total.modes(1), point.bound
    strength = group.weights * group.by_group(gains[:, 0, 0]).log1p()
    order = strength.argsort(dim=1, descending=True, stable=True)
    root = linalg.root(linalg.gram(take_rows(group.by_group(right[:, 0, :, 0]), order).mT), 1e-8)
    return diagonal(root).square().to(gains.dtype).gather(1, order.argsort(1))


def _beams(target: Tensor, end: End) -> Tensor:
    if end.chains < end.antennas:
        return fit_phases(target, end)
    return dft_phases(target.new_empty(end.chains, end.chains)).expand(len(target), -1, -1)
