"""The baselines that do not optimise the IRS: random phases, and no IRS at all."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...channels import current, for_users
from ...numerics import checks, draws, to_complex
from ...optim import Projection, for_group
from ...physics import Bound, BoundChannel, BoundGroup, Design, MultiUserDesign, irs_shape
from ...stages import design_for, irs_from_phases
from ..base import Model


class FixedIRS(Model):
    """Beams and baseband for the IRS that :meth:`irs` gives.

    They are the expert's on paths, and those of ``Subspace`` on matrices. For groups, they are optimised.
    """

    def irs(self, bound: Bound) -> Tensor:
        raise NotImplementedError

    def design(self, bound: BoundChannel) -> Design:
        return design_for(bound.reflect(self.irs(bound)))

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

    _projection = Projection(sees_coupling=True, steps=0)

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = None if seed is None else checks.integer("seed", seed, 0)

    @property
    def _is_random(self) -> bool:  # type: ignore[override]
        return self.seed is not None

    def irs(self, bound: Bound) -> Tensor:
        return irs_from_phases(2 * math.pi * self._uniforms(bound).to(bound.amplitude.dtype), bound.system)

    def _uniforms(self, bound: Bound) -> Tensor:
        elements, device = bound.system.irs_elements, bound.amplitude.device
        if self.seed is None and current(bound.samples) is None:
            return torch.rand(bound.samples, elements, device=device)
        group = BoundGroup.of(bound)
        state = for_users(group.everyone.channel, group.users)[0][:: group.users]
        counters = draws.mix(state)[:, None] + torch.arange(elements, device=device)
        return draws.to_uniform(draws.mix(counters, draws.key_of("random_irs", self.seed)))


def _switched_off(design_for: Callable[[Bound], Any], bound: Bound) -> Any:
    design = design_for(bound.ideal())
    return design._replace(irs=design.irs.new_zeros(bound.samples, *irs_shape(bound.system)))


class NoIRS(FixedIRS):
    """Designs the beams and the baseband for the direct link alone, as a baseline without an IRS.

    ``design.irs`` is all zero. The beams and the baseband are those of :class:`Expert` on paths, and those of
    :class:`Subspace` on matrices. For a group they are optimised.

    Config name: ``no_irs``. It needs CSI, as paths or matrices, and serves one user or a group.
    """

    _projection = staticmethod(_switched_off)

    def irs(self, bound: Bound) -> Tensor:
        return bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements)
