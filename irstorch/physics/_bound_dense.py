"""A bound channel made of three matrices."""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from ..numerics import linalg
from .aperture import Aperture
from .bound import BoundChannel, Core, row_space
from .channel import DenseChannel
from .system import System


class BoundDense(BoundChannel):
    has_paths = False

    def __init__(self, channel: DenseChannel, system: System) -> None:
        dtype = torch.promote_types(channel.tr.dtype, torch.complex64)
        tr, ti, ir = ((matrix[:, None] if matrix.ndim == 3 else matrix).to(dtype) for matrix in channel)
        super().__init__(system, tr)
        scale = self._scale[:, None, None, None]
        self.tx_aperture = self.rx_aperture = Aperture()
        self._tr, self._ti, self._ir = tr * scale, ti * scale, ir

    def strongest_pairs(self, count: int) -> tuple[Tensor, Tensor]:
        into_power, into = row_space(self._ti.mH.flatten(1, 2), count)
        out_power, out = row_space(self._ir.flatten(1, 2), count)
        pairs = (out * into.conj()).mT
        # The first element is the phase reference, as in an array response.
        phases = linalg.angle(pairs * pairs[..., :1].conj())
        snr = into_power * out_power * (pairs.abs().sum(-1) / self.system.subcarriers).square()
        return linalg.cis(phases), snr

    def with_reflection(self, factor: Tensor) -> Self:
        other = copy(self)
        other._ir = self._ir * factor
        return other

    def _core(self, irs: Tensor) -> Core:
        return _DenseCore(self, self._tr + (self._ir * irs[:, None, None]) @ self._ti)


class _DenseCore(Core):
    def __init__(self, bound: BoundDense, total: Tensor) -> None:
        self._bound, self._total = bound, total

    def matrix(self) -> Tensor:
        return self._total.transpose(1, 2)

    def apply(self, weights: Tensor) -> Tensor:
        return linalg.right_product(self._total, weights).movedim(1, 3)

    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        gradient = gradient.movedim(3, 1)
        incoming = linalg.right_product(self._bound._ti, weights)
        irs = ((self._bound._ir.mH @ gradient) * incoming.conj()).sum((1, 3))
        return irs, self._total.flatten(1, 2).mH @ gradient.flatten(1, 2)
