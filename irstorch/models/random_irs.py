"""The link with a surface that nobody steers."""

import math

import torch
from torch import Tensor

from ..numerics import checks, draws
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.channel import Channel
from ..physics.design import Design
from ..stages import irs_from_phases, water_filled_design
from ..stages.analog import select_projected_beams
from .base import Model


class RandomIRS(Model):
    """The expert's analog and baseband stages under uniformly random IRS phases.

    Args:
        seed: With ``None``, every call draws from torch's global generator. With a number, a channel's
            phases depend on that number and its own gains alone, whatever batch or process it is in.
    """

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = None if seed is None else checks.integer("seed", seed, 0)

    def design(self, bound: BoundChannel) -> Design:
        bound = require_paths(bound, "RandomIRS")
        phases = (
            2 * math.pi * self._uniforms(bound.channel, bound.system.irs_elements).to(bound.amplitude.dtype)
        )
        total = bound.reflect(irs_from_phases(phases, bound.system))
        return water_filled_design(total, *select_projected_beams(total))

    def _uniforms(self, channel: Channel, elements: int) -> Tensor:
        device = channel.tr.gain.device
        if self.seed is None:
            return torch.rand(channel.samples, elements, device=device)
        state = torch.zeros(channel.samples, dtype=torch.int64, device=device)
        for paths in channel:
            # The largest real part is blind to the paths' order, to padding and to the precision.
            state = draws.mix(state + paths.gain.detach().real.abs().amax(1).float().view(torch.int32))
        counters = state[:, None] + torch.arange(elements, device=device)
        return draws.to_uniform(draws.mix(counters, draws.key_of("random_irs", self.seed)))
