"""Phase shifters of finite resolution."""

import math

from torch import Tensor

from .linalg import angle, cis
from .tracing import tracked


def quantize(phases: Tensor, bits: int | None) -> Tensor:
    """Round phases to the nearest multiple of ``2 pi / 2**bits``, with a straight-through gradient.

    Args:
        phases: Phases in radians, of any shape.
        bits: The phase resolution; ``None`` returns ``phases`` unchanged.

    Returns:
        The quantised phases in radians, in ``[0, 2 pi)``, with the same shape.
    """
    if bits is None:
        return phases
    step = 2 * math.pi / 2**bits
    rounded = (phases.detach() / step).round().remainder(2**bits) * step
    return rounded + (phases - phases.detach()) if tracked(phases) else rounded


def phasors(phases: Tensor, bits: int | None) -> Tensor:
    """Return ``exp(1j * quantize(phases, bits))``, with a surrogate gradient on a grid."""
    if bits is None:
        return cis(phases)
    rounded = cis(quantize(phases.detach(), bits))
    if not tracked(phases):
        return rounded
    # The surrogate gradient runs along the chord between the two nearest grid points, and mostly where
    # the choice between them is close. A straight-through one never settles: on a grid point the rate's
    # gradient does not vanish, so it keeps pushing phases that are already right.
    step = 2 * math.pi / 2**bits
    cells = phases.detach() / step
    chord = cis((cells.floor() + 1) * step) - cis(cells.floor() * step)
    nearness = 0.001 + 10 * (math.pi * cells).sin() ** 64  # about one on average
    return rounded + chord * (nearness / step * (phases - phases.detach()))


def grid_distance(values: Tensor, bits: int) -> Tensor:
    """Return the radians from each phase to the nearest multiple of ``2 pi / 2**bits``."""
    step = 2 * math.pi / 2**bits
    return ((angle(values) + step / 2).remainder(step) - step / 2).abs()
