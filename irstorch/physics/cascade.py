"""The cascaded channel. Pilots identify only this, since a factor may move from one hop to the other."""

import torch
from torch import Tensor

from ..numerics import leading_eigen, linalg, power_or_zero
from .bound.binding import check
from .propagation.channel import Channel, DenseChannel, reached, with_subcarrier_axis
from .propagation.groups import Channels, group_size, single_users
from .system import System


def as_matrices(channel: Channels, system: System) -> DenseChannel:
    """Every user's three ``[B, K, rows, columns]`` matrices, in double precision."""
    users = reached(single_users(channel), system)
    matrices = users.dense(system) if isinstance(users, Channel) else users
    return DenseChannel(*(with_subcarrier_axis(x).to(linalg.WIDE) for x in matrices[:3]))


def estimation_error(estimate: Channels, truth: Channels, system: System) -> tuple[Tensor, Tensor]:
    """The ``[B]`` squared error, and the truth's energy, in ``H_tr`` and each ``H_ir[:, m] H_ti[m]``.

    Their ratio is also the normalised mean squared error of the total channel under random IRS phases.
    """
    check(estimate, system)
    if (estimate.samples, group_size(estimate)) != (truth.samples, group_size(truth)):
        raise ValueError("an estimate must have the samples and the users of its link")
    mine, real = as_matrices(estimate, system), as_matrices(truth, system)

    def product(a: DenseChannel, b: DenseChannel) -> Tensor:
        hops = (a.ir.conj() * b.ir).sum(2) * (a.ti.conj() * b.ti).sum(3)
        each = hops.sum((1, 2)) + (a.tr.conj() * b.tr).sum((1, 2, 3))
        return each.real.view(truth.samples, -1).sum(1)

    energy = product(real, real)
    return (product(mine, mine) - 2 * product(mine, real) + energy).clamp_min(0), energy


def from_cascade(cascade: Tensor) -> DenseChannel:
    """``[B, K, 1 + M, Nr, Nt]``, the direct link first, to matrices, with one mode for each element."""
    direct, each = cascade[:, :, 0], cascade[:, :, 1:]
    if each.shape[4] == 1:
        return DenseChannel(direct, torch.ones_like(each[..., 0, :]), each[..., 0].mT)
    size = power_or_zero(each.detach().abs().amax((3, 4), keepdim=True), -1)
    left = leading_eigen(linalg.gram((each * size).mH), 1)[1].to(each.dtype)
    return DenseChannel(direct, (left.mH @ each)[..., 0, :], left[..., 0].mT)
