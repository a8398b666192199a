"""A test for phase drift on a link that claims to be coherent: repeat a strong probe, and compare.

With ``c = y1^H y2`` of the two results, twice ``|c| - Re(c)`` is chi-squared with one degree of freedom on a
coherent link, and grows as ``|c|`` times the squared phase rotation on any other.
"""

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.notices import warn

_SLOTS_FOR_ONE_REPEAT = 6  # the fewest slots. Only a user with a high SNR spends a slot on the test.
_SLOTS_FOR_TWO_REPEATS = 16
_LEAST_SNR = 16.0  # energy above the noise's; the rotation is then known to 14 degrees
_HARMLESS = 0.003  # in squared radians. A rotation of a few degrees is no drift, at any SNR.
_THRESHOLD = 4.0  # a false alarm rate of 1 in 200, and a false alarm costs little


class DriftCheck:
    """Repeats a probe halfway through a budget, and again near its end.

    Attributes:
        coherent: ``[B]``, false where a repeated probe came back with another phase.
    """

    def __init__(self, slots: int, like: Tensor) -> None:
        self._due = {slots // 2} if slots >= _SLOTS_FOR_ONE_REPEAT else set()
        self._due |= {3} if slots >= _SLOTS_FOR_TWO_REPEATS else set()
        self.coherent = torch.ones_like(like, dtype=torch.bool)
        self._score, self._count = like.new_zeros(()), like.new_zeros(())

    def due(self, received: list[Tensor], left: int) -> bool:
        return left in self._due and len(received) > 1

    def choose(self, received: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The ``[B]`` earlier slot that would show a drift best, and whether it is worth repeating."""
        earlier = torch.stack(received, 1).detach().flatten(2)
        noise = earlier.shape[2]
        excess = linalg.energy(earlier) - noise - 2 * noise**0.5
        age = torch.arange(len(received), 0, -1, device=earlier.device)
        slot = (excess.clamp_max(1 / _HARMLESS) * age).where(excess > _LEAST_SNR, -1).argmax(1)
        return slot, (excess.amax(1) > _LEAST_SNR) & self.coherent

    def compare(self, first: Tensor, again: Tensor, repeated: Tensor) -> None:
        product = (first.conj() * again).detach().flatten(1).sum(1)
        score = 2 * (product.angle() / 2).sin().square() * product.abs() / (1 + _HARMLESS * product.abs())
        score = score.where(repeated, 0)
        self.coherent = self.coherent & (score < _THRESHOLD)
        self._score, self._count = self._score + score.sum(), self._count + repeated.sum()

    def report(self) -> None:
        """Warn if the batch's test statistics lie far above 1/2, their mean on a coherent link."""
        if not self._score.is_meta and self._score > 0.6 * self._count + 4 * self._count.sqrt() + 7:
            warn(
                "this link claims to be coherent, but a repeated probe came back with another phase. The "
                'loss of coherence costs rate; say feedback="incoherent" (pilots.feedback=incoherent)'
            )
