"""A bound channel in which waves also pass from element to element.

The waves ``b`` that leave the elements solve ``b = Theta (H_ti x + H_ii b)``, so that

    H_total = H_tr + H_ir (I - Theta H_ii)^-1 Theta H_ti

If no wave can return to an element that it has left, as with surfaces in series, the inverse is the finite
sum of ``(Theta H_ii)^n`` over the number of hops ``n``, and no linear system is solved.
"""

from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.linalg import eye_like
from ..numerics.value_checks import require
from .bound import TotalChannel
from .bound_dense import BoundDense, scattered
from .channel import CoupledChannel, with_coupling, with_subcarrier_axis
from .core import Core, MatrixCore
from .passivity import Hops
from .surfaces.base import amplifiers_of, surface_of
from .system import System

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
