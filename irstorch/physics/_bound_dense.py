"""A bound channel made of three matrices."""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from ..numerics import fast_path, linalg, native
from ..numerics.subspaces import row_space
from ..numerics.transforms import derived
from .aperture import Aperture
from .bound import BoundChannel
from .channel import DenseChannel
from .core import Core
from .system import System

_KEPT_WAYS = 4  # into and out of the IRS, which is as many as any model asks for
# The kernels pay within either of these limits. Past both, PyTorch's products are large enough to be as fast.
_FEW_ANTENNAS, _FEW_VALUES = 4, 1 << 16


class BoundDense(BoundChannel):
    has_paths = False
    channel: DenseChannel

    def __init__(self, channel: DenseChannel, system: System) -> None:
        dtype = torch.promote_types(channel.tr.dtype, torch.complex64)
        tr, ti, ir = ((matrix[:, None] if matrix.ndim == 3 else matrix).to(dtype) for matrix in channel)
        super().__init__(system, tr)
        self.channel = channel._replace(tr=tr, ti=ti, ir=ir)
        scale = self._scale[:, None, None, None]
        self.tx_aperture = self.rx_aperture = Aperture()
        self._tr, self._ti, self._ir = tr * scale, ti * scale, ir
        if self._kernels_serve():
            self._ir = ir.clone()  # they read it later, when the caller may have changed it
            self.given = self._given()

    def strongest_pairs(self, count: int) -> tuple[Tensor, Tensor]:
        ways = self._ways if count <= _KEPT_WAYS else self._strongest_ways(count)
        into_power, into, out_power, out = (x[..., :count] for x in ways)
        pairs = (out * into.conj()).mT
        # The first element is the phase reference, as in an array response.
        phases = linalg.angle(pairs * pairs[..., :1].conj())
        snr = into_power * out_power * (pairs.abs().sum(-1) / self.system.subcarriers).square()
        return linalg.cis(phases), snr

    @derived
    def _ways(self) -> tuple[Tensor, ...]:
        return self._strongest_ways(_KEPT_WAYS)

    def _strongest_ways(self, count: int) -> tuple[Tensor, ...]:
        return *row_space(self._ti.mH.flatten(1, 2), count), *row_space(self._ir.flatten(1, 2), count)

    def direct_snr(self) -> Tensor:
        return linalg.energy(self._tr.flatten(1)) / self.system.subcarriers

    def incident(self, precoder: Tensor) -> Tensor:
        return linalg.right_product(self._ti, precoder)

    def outgoing(self, combiner: Tensor) -> Tensor:
        return combiner.mH[:, None] @ self._ir

    def with_reflection(self, factor: Tensor) -> Self:
        other = copy(self)
        other._ir = self._ir * factor
        vars(other).pop("_ways", None)
        other.channel = self.channel._replace(ir=other._ir)
        other.given = other._given() if self.given and other._kernels_serve() else None
        return other

    def _kernels_serve(self) -> bool:
        pays = self.system.rx_elements <= _FEW_ANTENNAS or self._values() <= _FEW_VALUES
        return pays and fast_path.serves_channel(self.channel, self.system.power_dbm, self._values())

    def _values(self) -> int:
        """About how many the largest kernel holds for one channel."""
        system = self.system
        antennas, chains = system.tx_elements + system.rx_elements, max(system.tx_chains, system.rx_chains)
        each = antennas * (system.irs_elements + 3 * chains) + 6 * system.tx_elements * system.rx_elements
        return system.subcarriers * each + (12 + 2 * system.rx_elements) * system.irs_elements

    def _given(self) -> native.Given:
        return self._given_with(self._values(), [], [self._tr, self._ti, self._ir])

    def _core(self, irs: Tensor) -> Core:
        return _DenseCore(self, irs)

    def _matrix_under(self, response: Tensor) -> Tensor:
        return (self._tr + (self._ir * response[:, :, None]) @ self._ti).transpose(1, 2)

    def _matrix_under_blocks(self, blocks: Tensor) -> Tensor:
        scattered = linalg.block_product(blocks, self._ti.transpose(1, 2).flatten(2))
        return (
            self._tr + self._ir @ scattered.unflatten(2, (-1, self._ti.shape[3])).transpose(1, 2)
        ).transpose(1, 2)


class _DenseCore(Core):
    """Beams pass through the three links in turn, which costs less than forming their sum."""

    def __init__(self, bound: BoundDense, irs: Tensor) -> None:
        self._bound, self._irs = bound, irs

    def matrix(self) -> Tensor:
        return self._bound._matrix_under(self._irs[:, None])

    def apply(self, weights: Tensor) -> Tensor:
        bound = self._bound
        if (
            bound._ir.shape[2] < weights.shape[2]
        ):  # with few RX antennas, their rows are cheaper than the beams
            return linalg.right_product(self.matrix().transpose(1, 2), weights).movedim(1, 3)
        reflected = linalg.right_product(bound._ti, weights) * self._irs[:, None, :, None]
        return (linalg.right_product(bound._tr, weights) + bound._ir @ reflected).movedim(1, 3)

    def adjoint(self, weights: Tensor) -> Tensor:
        return self._back(weights)[1]

    def pull_back(self, weights: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        outgoing, back = self._back(gradient)
        return (outgoing * linalg.right_product(self._bound._ti, weights)).sum((1, 3)).conj(), back

    def _back(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The conjugate of what reaches the IRS on the way back, and the adjoint itself."""
        bound, gradient = self._bound, gradient.movedim(3, 1).conj().resolve_conj()
        outgoing = bound._ir.mT @ gradient
        reflected = (outgoing * self._irs[:, None, :, None]).flatten(1, 2)
        back = bound._tr.flatten(1, 2).mT @ gradient.flatten(1, 2) + bound._ti.flatten(1, 2).mT @ reflected
        return outgoing, back.conj()
