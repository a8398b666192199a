"""The rate of one user under the best baseband for given analog beams, and its gradient."""

from typing import NamedTuple

from torch import Tensor

from ...numerics import accelerated, leading_eigen, linalg
from ...physics import TotalChannel, water_filled_rate
from .whitening import Whitened


class Modes(NamedTuple):
    """The channel between the whitened analog beams, with its squared singular values and left vectors."""

    beams: Whitened
    gains: Tensor
    left: Tensor

    @classmethod
    def of(cls, total: TotalChannel, precoder: Tensor, combiner: Tensor) -> "Modes":
        beams = Whitened.of(total, precoder, combiner)
        gains, left = leading_eigen(linalg.gram(beams.effective.mH), total.bound.system.streams)
        return cls(beams, gains.to(total.bound.amplitude.dtype), left.to(beams.effective.dtype))

    def gradients(self, total: TotalChannel) -> tuple[list[Tensor], list[Tensor]]:
        """Return what ``Point.gradients`` does.

        The baseband is optimal, so its own change adds nothing to first order. With the water-filling shares
        ``p``, the gradient in the effective channel ``G`` is ``U diag(p / (1 + p gains)) U^H G``.
        """
        beams, shares = self.beams, linalg.water_fill(self.gains)
        weights = (shares / (1 + shares * self.gains))[..., None, :]
        gradients, loads = beams.pull_back(total, (self.left * weights) @ (self.left.mH @ beams.effective))
        whites = beams.tx_white, beams.rx_white
        return gradients, [white @ load @ white.mH for white, load in zip(whites, loads, strict=True)]


@accelerated
def exact_rate(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> tuple[Tensor, Modes | None]:
    """Return ``[B]`` bit/s/Hz under the best baseband for these beams, and the modes if they were kept."""
    modes = Modes.of(total, precoder, combiner)
    return water_filled_rate(modes.gains), modes
