"""The link with a surface that nobody steers."""

import math

import torch
from torch import Tensor

from ..numerics import checks, draws
from ..optim.projection import Projection
from ..physics.binding import Bound
from ..physics.bound_group import BoundGroup
from ..physics.channel import fingerprint
from ..stages import irs_from_phases
from .fixed_irs import FixedIRS


class RandomIRS(FixedIRS):
    """Uniformly random IRS phases.

    Args:
        seed: With ``None``, every call draws from torch's global generator. With a number, a channel's
            phases depend on that number and its own gains alone, whatever batch or process it is in.
    """

    _projection = Projection(sees_coupling=True, steps=0)

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = None if seed is None else checks.integer("seed", seed, 0)

    def irs(self, bound: Bound) -> Tensor:
        return irs_from_phases(2 * math.pi * self._uniforms(bound).to(bound.amplitude.dtype), bound.system)

    def _uniforms(self, bound: Bound) -> Tensor:
        elements, device = bound.system.irs_elements, bound.amplitude.device
        if self.seed is None:
            return torch.rand(bound.samples, elements, device=device)
        if isinstance(bound, BoundGroup):
            state = bound.by_group(fingerprint(bound.everyone.channel)).sum(1)
        else:
            state = fingerprint(bound.channel)
        counters = state[:, None] + torch.arange(elements, device=device)
        return draws.to_uniform(draws.mix(counters, draws.key_of("random_irs", self.seed)))
