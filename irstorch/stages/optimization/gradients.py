"""The rate under the exact baseband, and its gradient in the phase shifters, in closed form.

Autograd is not used, so that models built on this run under inference mode.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg, native
from ...physics.bound import TotalChannel
from ...physics.rate import water_filled_rate
from ..phases import quantize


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


class Analysis:
    """An IRS and analog beams, in PyTorch.

    Attributes:
        rate: ``[B]`` bit/s/Hz.
    """

    def __init__(self, total: TotalChannel, precoder: Tensor, combiner: Tensor) -> None:
        self.total, self.bound, self._beams = total, total.bound, [precoder, combiner]
        self._white = [linalg.whitener(beams) for beams in self._beams]
        self._bases = [beams @ white for beams, white in zip(self._beams, self._white, strict=True)]
        self._effective = total.effective(*self._bases)
        gains, left = linalg.leading_eigen(linalg.gram(self._effective.mH), self.bound.system.streams)
        self._gains, self._left = gains.to(self.bound.amplitude.dtype), left.to(self._effective.dtype)
        self.rate = water_filled_rate(self._gains)

    def merged(self, other: "Analysis", total: TotalChannel, pick: Callable[..., Tensor]) -> "Analysis":
        """What ``pick(mine, theirs)`` makes of two, under the like mix of their channels."""
        merged = copy(self)
        merged.total = total
        for name in ("rate", "_effective", "_gains", "_left"):
            setattr(merged, name, pick(getattr(self, name), getattr(other, name)))
        for name in ("_beams", "_white", "_bases"):
            setattr(merged, name, list(map(pick, getattr(self, name), getattr(other, name))))
        return merged

    def gradients(self) -> tuple[list[Tensor], list[Tensor]]:
        """See ``Point.gradients``."""
        shares = linalg.water_fill(self._gains)
        # The baseband is optimal, so its own change adds nothing to first order.
        weights = (shares / (1 + shares * self._gains))[..., None, :]
        inner = (self._left * weights) @ (self._left.mH @ self._effective)
        irs, *outer = self.total.pull_back(self._bases[0], self._bases[1], inner)
        loads = ((self._effective.mH @ inner).sum(1), (self._effective @ inner.mH).sum(1))
        beams, curvatures = [], []
        for gradient, load, basis, white in zip(outer, loads, self._bases, self._white, strict=True):
            beams.append((gradient - basis @ load) @ white.mH)  # a move within the span changes nothing
            curvatures.append(white @ load @ white.mH)
        return [irs, *beams], curvatures

    def slopes(self, damping: Tensor) -> Slopes:
        gradients, curvatures = self.gradients()
        bits = self.bound.system.analog_bits
        precoder, combiner = (
            beam_slope(*arguments, bits, damping.reshape(-1, 1, 1))
            for arguments in zip(self._beams, gradients[1:], curvatures, strict=True)
        )
        tx_load, rx_load = (c.diagonal(dim1=1, dim2=2).real.amax(1, keepdim=True) for c in curvatures)
        load = tx_load + rx_load
        return irs_slope(self.total.irs, gradients[0], load, damping.reshape(-1, 1)), precoder, combiner


def native_rate(total: TotalChannel, beams: list[Tensor]) -> Tensor | None:
    found = total.kernel("point", beams, [native.real()], False, reference=lambda *own: [Analysis(*own).rate])
    return found[0] if found else None


def native_slopes(total: TotalChannel, beams: list[Tensor], damping: Tensor) -> Slopes | None:
    """The kernel holds one chain a row, and one weight for each."""

    def reference(own: TotalChannel, precoder: Tensor, combiner: Tensor, damping: Tensor) -> list[Tensor]:
        analysis = Analysis(own, precoder, combiner)
        irs, *ends = analysis.slopes(damping)
        rows = (part for end in ends for part in (end.step.mT, end.pull.mT, end.weight.mT[..., :1]))
        return [analysis.rate, irs.step, irs.pull, irs.weight[:, :1], *rows]

    outputs = [native.real()]
    for *rows, length in (total.irs.shape[1:], *(x.mT.shape[1:] for x in beams)):
        outputs += [native.real(*rows, length), native.complex_(*rows, length), native.real(*rows, 1)]
    found = total.kernel("point", [*beams, damping], outputs, True, reference=reference)
    if not found:
        return None
    irs, *ends = (Slope(found[n], found[n + 1], found[n + 2].expand_as(found[n])) for n in (1, 4, 7))
    return irs, Slope(*(x.mT for x in ends[0])), Slope(*(x.mT for x in ends[1]))


_FLOOR = 1e-15


def irs_slope(irs: Tensor, gradient: Tensor, load: Tensor, damping: Tensor) -> Slope:
    pull = irs.conj() * gradient
    size = linalg.power_or_zero(linalg.abs2(pull).mean(1, keepdim=True), 0.5)
    pull = pull * (size + _FLOOR).reciprocal()
    weight = size * irs.shape[1]
    weight = weight / (weight + load + _FLOOR)
    return Slope(linalg.angle(pull + (0.25 + damping)), pull, weight.expand_as(irs))


def beam_slope(
    beams: Tensor, gradient: Tensor, curvature: Tensor, bits: int | None, damping: Tensor
) -> Slope:
    diagonal = curvature.diagonal(dim1=1, dim2=2).real[..., None]
    top = diagonal.amax(1, keepdim=True) + _FLOOR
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
