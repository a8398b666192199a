"""The baseline with random IRS phases."""

import math

import torch
from torch import Tensor

from ..channels.sample_context import current, for_users
from ..numerics import checks, draws
from ..optim.projection import Projection
from ..physics.binding import Bound
from ..physics.bound_group import BoundGroup
from ..stages.phases import irs_from_phases
from .fixed_irs import FixedIRS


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
