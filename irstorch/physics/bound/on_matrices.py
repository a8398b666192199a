"""Bound channels that are made of matrices, without and with waves that pass from element to element.

Under coupling, the waves ``b`` that leave the elements solve ``b = Theta (H_ti x + H_ii b)``, so that

    H_total = H_tr + H_ir (I - Theta H_ii)^-1 Theta H_ti

If no wave can return to an element that it has left, as with surfaces in series, the inverse is the finite
sum of ``(Theta H_ii)^n`` over the number of hops ``n``, and no linear system is solved.
"""

from copy import copy
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import (
    block_product,
    cis,
    derived,
    eye_like,
    kernels_serve,
    linalg,
    require,
    right_product,
    row_space,
)
from ..propagation.channel import CoupledChannel, DenseChannel, with_coupling, with_subcarrier_axis
from ..propagation.coupling import Hops
from ..surfaces.base import amplifiers_of, surface_of
from ..system import System
from .factors import Aperture, Core, MatrixCore
from .single_user import BoundChannel, TotalChannel

_KEPT_WAYS = 4  # into and out of the IRS, which is as many as any model asks for


class BoundDense(BoundChannel):
    """``tr``, ``ti`` and ``ir`` are the ``[B, K, rows, columns]`` links, the first two in units of SNR."""

    has_paths = False
    channel: DenseChannel

    def __init__(self, channel: DenseChannel, system: System) -> None:
        dtype = torch.promote_types(channel.tr.dtype, torch.complex64)
        tr, ti, ir = (with_subcarrier_axis(matrix).to(dtype) for matrix in channel)
        super().__init__(system, tr)
        self.channel = channel._replace(tr=tr, ti=ti, ir=ir)
        scale = self.gain_scale[:, None, None, None]
        self.tx_aperture = self.rx_aperture = Aperture()
        self.tr, self.ti, self.ir = tr * scale, ti * scale, ir
        if kernels_serve(self.channel, system):
            self.suits_kernels, self.ir = True, ir.clone()

    def strongest_pairs(self, count: int) -> tuple[Tensor, Tensor]:
        ways = self._ways if count <= _KEPT_WAYS else self._strongest_ways(count)
        into_power, into, out_power, out = (x[..., :count] for x in ways)
        pairs = (out * into.conj()).mT
        # The first element is the phase reference, as in an array response.
        phases = linalg.angle(pairs * pairs[..., :1].conj())
        snr = into_power * out_power * (pairs.abs().sum(-1) / self.system.subcarriers).square()
        return cis(phases), snr

    @derived
    def _ways(self) -> tuple[Tensor, ...]:
        return self._strongest_ways(_KEPT_WAYS)

    def _strongest_ways(self, count: int) -> tuple[Tensor, ...]:
        return *row_space(self.ti.mH.flatten(1, 2), count), *row_space(self.ir.flatten(1, 2), count)

    def direct_snr(self) -> Tensor:
        return linalg.energy(self.tr.flatten(1)) / self.system.subcarriers

    def incident(self, precoder: Tensor) -> Tensor:
        return right_product(self.ti, precoder)

    def outgoing(self, combiner: Tensor) -> Tensor:
        return combiner.mH[:, None] @ self.ir

    def with_reflection(self, factor: Tensor) -> Self:
        other = copy(self)
        other.ir, other.given = self.ir * factor, None
        vars(other).pop("_ways", None)
        other.channel = self.channel._replace(ir=other.ir)
        other.suits_kernels = self.suits_kernels and kernels_serve(other.channel, self.system)
        return other

    def _core(self, irs: Tensor) -> Core:
        return _DenseCore(self, irs)

    def _matrix_under(self, response: Tensor) -> Tensor:
        return (self.tr + (self.ir * response[:, :, None]) @ self.ti).transpose(1, 2)

    def _matrix_under_blocks(self, blocks: Tensor) -> Tensor:
        return (self.tr + self.ir @ scattered(blocks, self.ti)).transpose(1, 2)


def scattered(blocks: Tensor, link: Tensor) -> Tensor:
    """``blockdiag(blocks) @ link[k]``, for a ``[B, K, M, n]`` link."""
    product = block_product(blocks, link.transpose(1, 2).flatten(2))
    return product.unflatten(2, (-1, link.shape[3])).transpose(1, 2)


class _DenseCore(Core):
    """Beams pass through the three links in turn, which costs less than forming their sum."""

    def __init__(self, bound: BoundDense, irs: Tensor) -> None:
        self._bound, self._irs = bound, irs

    def matrix(self) -> Tensor:
        return self._bound._matrix_under(self._irs[:, None])

    def apply(self, weights: Tensor) -> Tensor:
        bound = self._bound
        if (
            bound.ir.shape[2] < weights.shape[2]
        ):  # with few RX antennas, their rows are cheaper than the beams
            return right_product(self.matrix().transpose(1, 2), weights).movedim(1, 3)
        reflected = right_product(bound.ti, weights) * self._irs[:, None, :, None]
        return (right_product(bound.tr, weights) + bound.ir @ reflected).movedim(1, 3)

    def adjoint(self, weights: Tensor) -> Tensor:
        return self._back(weights)[1]

    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        outgoing, back = self._back(gradient)
        return (outgoing * right_product(self._bound.ti, weights)).sum((1, 3)).conj(), back

    def _back(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The conjugate of what reaches the IRS on the way back, and the adjoint itself."""
        bound, gradient = self._bound, gradient.movedim(3, 1).conj().resolve_conj()
        outgoing = bound.ir.mT @ gradient
        reflected = (outgoing * self._irs[:, None, :, None]).flatten(1, 2)
        back = bound.tr.flatten(1, 2).mT @ gradient.flatten(1, 2) + bound.ti.flatten(1, 2).mT @ reflected
        return outgoing, back.conj()


# A resonance magnifies rounding errors as much as it does the waves. These keep them near 0.1%.
_LARGEST_RESONANCE = {torch.complex64: 1e4, torch.complex128: 1e12}


class BoundCoupled(BoundDense):
    """The links of ``BoundDense``, and the ``[B, K or 1, M, M]`` channel ``ii``.

    Args:
        hops: What ``checked_hops`` says of ``ii``.
    """

    is_coupled = True

    def __init__(self, channel: CoupledChannel, system: System, hops: Hops | None) -> None:
        if amplifiers_of(system) is not None or surface_of(system).two_sided:
            raise ValueError(
                f"a CoupledChannel needs a passive surface with one side, which "
                f"{type(system.surface).__name__} is not"
            )
        super().__init__(with_coupling(channel, None), system)
        self.ii = with_subcarrier_axis(channel.ii).to(self.tr.dtype)
        self.channel, self.suits_kernels, self._hops = with_coupling(self.channel, self.ii), False, hops

    def reflect_response(self, response: Tensor) -> TotalChannel:
        total = super().reflect_response(response)
        total.flat = False
        return total

    def linearized(self, irs: Tensor | None = None) -> BoundDense:
        channel = with_coupling(self.channel, None)
        if irs is None:
            return BoundDense(channel, self.system)
        ir = self._with_all_hops(channel.ir, irs[:, None])
        ti = self._with_all_hops(channel.ti.mT, irs[:, None], transposed=True).mT
        tr = channel.tr + (ir * irs[:, None, None]) @ (channel.ti - ti)
        return BoundDense(channel._replace(tr=tr, ti=ti, ir=ir), self.system)

    def _rebuilt(self, channel: Any, system: System) -> Self:
        return type(self)(channel, system, self._hops)

    def _core(self, irs: Tensor) -> Core:
        return MatrixCore(self._matrix_under(irs[:, None]))

    def _matrix_under(self, response: Tensor) -> Tensor:
        outgoing = self._with_all_hops(self.ir, response)
        return (self.tr + (outgoing * response[:, :, None]) @ self.ti).transpose(1, 2)

    def _matrix_under_blocks(self, blocks: Tensor) -> Tensor:
        return (
            self.tr + _solved(self.ir, scattered(blocks, self.ii)) @ scattered(blocks, self.ti)
        ).transpose(1, 2)

    def _with_all_hops(self, rows: Tensor, response: Tensor, transposed: bool = False) -> Tensor:
        """Return ``rows (I - diag(response) ii)^-1``, for ``[B, K, n, M]`` and ``[B, K or 1, M]``."""
        ii = self.ii.mT if transposed else self.ii
        if self._hops is None:
            return _solved(rows, response[..., None] * ii)
        hops, receivers, senders = self._hops
        inner, outer = (senders, receivers) if transposed else (receivers, senders)
        result, block = rows, ii[:, :, inner, outer]
        for _ in range(hops):
            passed = _stacked((result * response[:, :, None])[..., inner], block) @ block
            result = rows + pad(passed, (outer.start, rows.shape[3] - outer.stop)).view_as(rows)
        return result


def _stacked(rows: Tensor, matrices: Tensor) -> Tensor:
    """Put the rows of all subcarriers in one matrix, if they share one of ``matrices``."""
    return rows.flatten(1, 2)[:, None] if matrices.shape[1] == 1 else rows


def _solved(rows: Tensor, loop: Tensor) -> Tensor:
    """Return ``rows (I - loop)^-1``, and raise if that system is singular at this precision."""
    given = _stacked(rows, loop)
    result = torch.linalg.solve_ex(eye_like(loop) - loop, given, left=False).result
    before, after = (x.detach().abs().amax((2, 3)) for x in (given, result))
    has_nan = ~(before + loop.detach().sum((2, 3)).abs()).isfinite()  # which is passed on, as elsewhere
    require(
        ((after <= _LARGEST_RESONANCE[rows.dtype] * before) | has_nan).all(),
        lambda: (
            "I - diag(irs) H_ii is singular at this precision: the elements resonate with next to no loss. "
            "Check H_ii, or give it some loss; dtype=float64 allows sharper resonances"
        ),
    )
    return result.reshape(rows.shape)
