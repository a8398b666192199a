"""A bound channel made of three matrices."""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.acceleration import kernels_serve
from ..numerics.linalg import block_product, cis, right_product
from ..numerics.subspaces import row_space
from ..numerics.transforms import derived
from .aperture import Aperture
from .bound import BoundChannel
from .channel import DenseChannel, with_subcarrier_axis
from .core import Core
from .system import System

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
