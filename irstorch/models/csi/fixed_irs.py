"""The baselines that do not optimise the IRS: random phases, and no IRS at all."""

from functools import partial

from ...numerics import checks, to_complex
from ...optim import for_group
from ...physics import BoundChannel, BoundGroup, Design, MultiUserDesign
from ...stages import design_for, random_irs
from .two_stage import TwoStage


class FixedIRS(TwoStage):
    """Beams and baseband for an IRS that ignores the channel.

    They are the expert's on paths, and those of ``Subspace`` on matrices. For groups, they are optimised.
    """

    def design(self, bound: BoundChannel) -> Design:
        return design_for(self._total(bound))

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        if group.users == 1:
            return super().design_group(group)
        return for_group(group, self.irs(group).to(to_complex(group.amplitude.dtype)))


class RandomIRS(FixedIRS):
    """Draws uniformly random IRS phases, and designs the beams and the baseband for them.

    The beams and the baseband are those of :class:`Expert` on paths, and those of :class:`Subspace` on
    matrices. For a group they are optimised.

    Config name: ``random_irs``. It needs CSI, as paths or matrices, and serves one user or a group.

    Args:
        seed: The seed of the phases. In an evaluation they also follow from the source's seed, the sample's
            index and the frame. Elsewhere, with ``None``, every call draws from PyTorch's global generator,
            and with an integer a channel gets the same phases in any batch.
    """

    def __init__(self, seed: int | None = None) -> None:
        seed = None if seed is None else checks.integer("seed", seed, 0)
        super().__init__(partial(random_irs, seed=seed), baseband="paper")
        self._is_random = seed is not None


class NoIRS(FixedIRS):
    """Designs the beams and the baseband for the direct link alone, as a baseline without an IRS.

    ``design.irs`` is all zero. The beams and the baseband are those of :class:`Expert` on paths, and those of
    :class:`Subspace` on matrices. For a group they are optimised.

    Config name: ``no_irs``. It needs CSI, as paths or matrices, and serves one user or a group.
    """

    def __init__(self) -> None:
        super().__init__("off", baseband="paper")
