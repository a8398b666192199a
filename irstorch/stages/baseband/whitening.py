"""The channel between orthonormalised analog beams, on which every exact baseband works."""

from typing import NamedTuple

from torch import Tensor

from ...numerics import linalg, whitener
from ...physics import TotalChannel


class Whitened(NamedTuple):
    """``effective[k] = rx_basis^H H[k] tx_basis``, where ``basis = beams @ white`` has orthonormal columns.

    The RX's parts and ``effective`` have a row for each user, group after group. The TX's have one for each
    group. On an active surface, ``noise_white[k]`` multiplies ``effective[k]``, so that its noise is white.
    """

    precoder: Tensor
    combiner: Tensor
    tx_white: Tensor
    rx_white: Tensor
    tx_basis: Tensor
    rx_basis: Tensor
    effective: Tensor
    noise_white: Tensor | None = None

    @classmethod
    def of(cls, total: TotalChannel, precoder: Tensor, combiner: Tensor) -> "Whitened":
        tx_white, rx_white = whitener(precoder), whitener(combiner)
        tx_basis, rx_basis = precoder @ tx_white, combiner @ rx_white
        effective = total.effective(_for_each_user(tx_basis, combiner), rx_basis)
        if (noise_white := total.noise_whitener(rx_basis)) is not None:
            effective = noise_white @ effective
        return cls(precoder, combiner, tx_white, rx_white, tx_basis, rx_basis, effective, noise_white)

    def baseband_combiner(self, receive: Tensor) -> Tensor:
        """``W_BB``, from ``[B, K, r, n]`` combiners for ``effective``."""
        receive = receive if self.noise_white is None else self.noise_white.mH @ receive
        return self.rx_white[:, None] @ receive

    def by_group(self) -> Tensor:
        """``effective`` as ``[B, K, U, r, t]``, in double precision."""
        return self.effective.unflatten(0, (len(self.precoder), -1)).transpose(1, 2).to(linalg.WIDE)

    def pull_back(self, total: TotalChannel, gradient: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Backpropagate a gradient in the conjugate of ``effective`` to the IRS, precoder and combiner.

        Returns:
            Those three, the first two summed over a group's users; and the load that it puts on each end's
            basis.
        """
        bases = _for_each_user(self.tx_basis, self.combiner), self.rx_basis
        irs, *outer = total.pull_back(*bases, gradient)
        loads = [(self.effective.mH @ gradient).sum(1), (self.effective @ gradient.mH).sum(1)]
        # A move within the span of the beams changes nothing that the baseband could not.
        tx, rx = (full - basis @ load for full, basis, load in zip(outer, bases, loads, strict=True))
        if len(self.combiner) != len(self.precoder):
            irs, tx = (x.unflatten(0, (len(self.precoder), -1)).sum(1) for x in (irs, tx))
        return [irs, tx @ self.tx_white.mH, rx @ self.rx_white.mH], loads


def _for_each_user(shared: Tensor, each: Tensor) -> Tensor:
    return shared if len(shared) == len(each) else shared.repeat_interleave(len(each) // len(shared), 0)
