"""The rate under the exact baseband, and its gradient in the phase shifters, in closed form.

Autograd is not used, so that models built on this run under inference mode.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg, native
from ...physics.bound import TotalChannel
from ...physics.rate import water_filled_rate
from ..baseband.whitening import Whitened
from ..phases import quantize

FLOOR = 1e-15
_ANCHOR = 0.25  # keeps an element with next to no gradient where it is


class Slope(NamedTuple):
    """What the rate says about each phase of one part of a design. All have the part's shape.

    Attributes:
        step: Radians to the best phase under a local model of the rate.
        pull: The gradient over its curvature, turned so that the imaginary part points along the phase.
        weight: How much of the power passes through this phase's beam, from 0 to about 1.
    """

    step: Tensor
    pull: Tensor
    weight: Tensor


Slopes = tuple[Slope, Slope, Slope]


class Analysis(NamedTuple):
    """One user's analog beams under an IRS, in PyTorch.

    Attributes:
        gains, left: The effective channel's squared singular values and left vectors.
        rate: ``[B]`` bit/s/Hz, ``sum(log2(1 + shares * gains))`` under water-filling.
    """

    beams: Whitened
    gains: Tensor
    left: Tensor
    rate: Tensor

    @classmethod
    def of(cls, total: TotalChannel, precoder: Tensor, combiner: Tensor) -> "Analysis":
        beams = Whitened.of(total, precoder, combiner)
        gains, left = linalg.leading_eigen(linalg.gram(beams.effective.mH), total.bound.system.streams)
        gains = gains.to(total.bound.amplitude.dtype)
        return cls(beams, gains, left.to(beams.effective.dtype), water_filled_rate(gains))

    def gradients(self, total: TotalChannel) -> tuple[list[Tensor], list[Tensor]]:
        """See ``Point.gradients``."""
        beams, shares = self.beams, linalg.water_fill(self.gains)
        # The baseband is optimal, so its own change adds nothing to first order.
        weights = (shares / (1 + shares * self.gains))[..., None, :]
        gradients, loads = beams.pull_back(total, (self.left * weights) @ (self.left.mH @ beams.effective))
        whites = beams.tx_white, beams.rx_white
        return gradients, [white @ load @ white.mH for white, load in zip(whites, loads, strict=True)]

    def slopes(self, total: TotalChannel, damping: Tensor) -> Slopes:
        gradients, curvatures = self.gradients(total)
        precoder, combiner = (
            beam_slope(*arguments, total.bound.system.analog_bits, damping.reshape(-1, 1, 1))
            for arguments in zip(self.beams[:2], gradients[1:], curvatures, strict=True)
        )
        tx_load, rx_load = (c.diagonal(dim1=1, dim2=2).real.amax(1, keepdim=True) for c in curvatures)
        return (
            irs_slope(total.irs, gradients[0], tx_load + rx_load, damping.reshape(-1, 1)),
            precoder,
            combiner,
        )


def exact_rate(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> Tensor:
    """``[B]`` bit/s/Hz under the best baseband for these analog beams."""
    rate = native_rate(total, [precoder, combiner])
    return Analysis.of(total, precoder, combiner).rate if rate is None else rate


def native_rate(total: TotalChannel, beams: list[Tensor]) -> Tensor | None:
    found = total.kernel(
        "point", beams, [native.real()], False, reference=lambda *own: [Analysis.of(*own).rate]
    )
    return found[0] if found else None


def native_slopes(total: TotalChannel, beams: list[Tensor], damping: Tensor) -> Slopes | None:
    def reference(own: TotalChannel, precoder: Tensor, combiner: Tensor, damping: Tensor) -> list[Tensor]:
        analysis = Analysis.of(own, precoder, combiner)
        irs, *ends = analysis.slopes(own, damping)
        rows = (part for end in ends for part in (end.step.mT, end.pull.mT, end.weight.mT[..., :1]))
        return [analysis.rate, irs.step, irs.pull, irs.weight[:, :1], *rows]

    outputs = [native.real(), *slope_rows(total.irs, *beams)]
    found = total.kernel("point", [*beams, damping], outputs, True, reference=reference)
    return slopes_from_rows(found[1:]) if found else None


def slope_rows(irs: Tensor, *beams: Tensor) -> list[native.Output]:
    """The slopes of these parts as a kernel holds them: one chain a row, and one weight for each."""
    outputs = []
    for *rows, length in (irs.shape[1:], *(x.mT.shape[1:] for x in beams)):
        outputs += [native.real(*rows, length), native.complex_(*rows, length), native.real(*rows, 1)]
    return outputs


def slopes_from_rows(found: Sequence[Tensor]) -> Slopes:
    irs, *ends = (Slope(found[n], found[n + 1], found[n + 2].expand_as(found[n])) for n in (0, 3, 6))
    return irs, Slope(*(x.mT for x in ends[0])), Slope(*(x.mT for x in ends[1]))


def irs_slope(irs: Tensor, gradient: Tensor, load: Tensor, damping: Tensor) -> Slope:
    """Each element turns to the phase of its gradient, at unit mean power, plus an anchor at its own."""
    pull = irs.conj() * gradient
    size = linalg.power_or_zero(linalg.abs2(pull).mean(1, keepdim=True), 0.5)
    pull = pull * (size + FLOOR).reciprocal()
    weight = size * irs.shape[1]
    weight = weight / (weight + load + FLOOR)
    return Slope(linalg.angle(pull + (_ANCHOR + damping)), pull, weight.expand_as(irs))


def beam_slope(
    beams: Tensor, gradient: Tensor, curvature: Tensor, bits: int | None, damping: Tensor
) -> Slope:
    """Each chain's best phases under the quadratic model of ``Point.gradients``."""
    diagonal = curvature.diagonal(dim1=1, dim2=2).real[..., None]
    top = diagonal.amax(1, keepdim=True) + FLOOR
    scale = (diagonal + 1e-3 * top).reciprocal()
    # One chain a row, with entries of modulus one.
    root = math.sqrt(beams.shape[1])
    rows, force = beams.mT.contiguous() * root, gradient.mT.contiguous() * (scale * root)
    coupling, pull = curvature.mT * scale, rows.conj() * force
    # Chains move one after another, each allowing for the moves before it.
    steps: list[Tensor] = []
    moves: list[Tensor] = []
    for chain, row in enumerate(rows.unbind(1)):
        left = force[:, chain]
        for earlier, move in enumerate(moves):
            left = left - coupling[:, chain, earlier, None] * move
        steps.append(linalg.angle(row.conj() * left + (1 + damping[:, 0])))
        if chain + 1 < rows.shape[1]:
            moves.append(row * (linalg.cis(quantize(steps[-1], bits)) - 1))
    return Slope(torch.stack(steps, 1).mT, pull.mT, (diagonal / top).mT.expand_as(beams))
