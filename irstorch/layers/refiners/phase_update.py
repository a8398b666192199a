"""The learned phase update inside the refiners."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...numerics import checks, constant, full_precision, to_complex
from ...stages import Iterate, Phases, Slope, Slopes, is_quantized, phase_bits
from .gated_update import Perceptron, gated_change


class PhaseUpdate(nn.Module):
    """Maps the gradient of the rate to a learned update of each phase shifter.

    It is the network inside ``ResidualRefiner``, ``UnfoldedRefiner`` and ``MultiUserRefiner``. Two small
    perceptrons, one for the IRS and one for the analog beams, receive scale-free features of each phase
    shifter, so one set of weights serves any system size. They output the weights (gates) of a few candidate
    updates. The outputs are zero before training.

    Args:
        hidden: The width of each perceptron, from 1 to 4,096.
        steps: The number of unfolded iterations, each of which gets its own bias.

    Attributes:
        dither: The standard deviation of the noise on quantised phases in training mode, in quantisation
            steps. Without it, training leaves phases on the rounding boundaries, where the surrogate gradient
            balances, and the rate decays.
    """

    dither = 0.0

    def __init__(self, hidden: int = 16, steps: int = 1) -> None:
        super().__init__()
        checks.integer("hidden", hidden, 1, 4096)
        self.irs, self.beams = _Gates(hidden, steps, extra=2), _Gates(hidden, steps, extra=0)

    @full_precision()
    def forward(
        self, point: Iterate[Any], slopes: Slopes, previous: Phases | None = None, step: int = 0
    ) -> Phases:
        """Compute the update of every phase.

        Args:
            point: The current iterate, such as a ``stages.Point``.
            slopes: Its gradients and steps, from ``point.slopes()``.
            previous: The previous update in radians, or ``None`` at the first iteration.
            step: The index of the iteration, from 0 to ``steps - 1``.

        Returns:
            The changes in radians, as ``Phases`` of shapes ``[B, M]``, ``[B, Nt, Nt_RF]`` and
            ``[B, Nr, Nr_RF]``.
        """
        system, level = point.bound.system, point.rate.log1p() - 2
        before = previous or Phases(*map(torch.zeros_like, point.phases[:3]))
        errors = point.rounding() if is_quantized(system) else (None,) * 3
        irs, precoder, combiner = zip(slopes, before, errors, strict=True)
        change = Phases(
            self.irs(*irs, level, step, system.irs_bits, _defocus(system.irs, level)),
            self.beams(*precoder, level, step, system.analog_bits),
            self.beams(*combiner, level, step, system.analog_bits),
        )
        if not (self.training and self.dither):
            return change
        cells = (2 * math.pi / 2**bits if bits else 0 for bits in phase_bits(system))
        return change.plus(
            Phases(*(self.dither * cell * torch.randn_like(x) for x, cell in zip(change, cells, strict=True)))
        )


class _Gates(nn.Module):
    def __init__(self, hidden: int, steps: int, extra: int) -> None:
        super().__init__()
        self.own, self.shared = nn.Linear(5, hidden, bias=False), nn.Linear(8, hidden)
        self.out = nn.Linear(hidden, 4 + extra)
        self.step_bias = nn.Parameter(torch.zeros(steps, hidden))
        nn.init.zeros_(self.shared.weight[:, -1])  # the grid means nothing to a model that never met one
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(
        self,
        slope: Slope,
        previous: Tensor,
        error: Tensor | None,
        level: Tensor,
        index: int,
        bits: int | None,
        patterns: Tensor | None = None,
    ) -> Tensor:
        def rows(x: Tensor) -> Tensor:
            """``[B, groups, elements]`` at the weights' precision; a group is a beam or the surface."""
            return (x[:, None] if x.ndim == 2 else x.mT).to(to_complex(kind) if x.is_complex() else kind)

        kind, coarse = self.step_bias.dtype, 0.0 if bits is None else math.pi / 2**bits
        moves = (
            rows(slope.step).contiguous(),
            rows(previous).contiguous(),
            None if error is None else rows(error),
        )
        facts = pad(level[:, None], (0, 1), value=coarse).to(kind)
        bias = self.shared.bias + self.step_bias[index]
        perceptron = Perceptron(self.own.weight, self.shared.weight, bias, self.out.weight, self.out.bias)
        patterns = None if patterns is None else patterns.to(kind)
        change = gated_change(moves, rows(slope.pull), rows(slope.weight), facts, perceptron, patterns)
        return (change[:, 0] if slope.step.ndim == 2 else change.mT).to(slope.step.dtype)


@constant
def _defocus(shape: tuple[int, int], like: Tensor) -> Tensor:
    """``[2, M]`` quadratic phases that widen the IRS's beam, which pays when angles are uncertain."""
    axes = ((torch.arange(side, device=like.device, dtype=like.dtype) * 2 + 1) / side - 1 for side in shape)
    squares = torch.stack(torch.meshgrid(*axes, indexing="ij")).square().flatten(1)
    return squares - squares.mean(1, keepdim=True)
