"""Learned statistics of a site's gains: whether their phase is deterministic, and the direct link's power."""

import math

import torch
from torch import Tensor, nn

from ..numerics import linalg
from ..numerics.linalg import abs2, cis
from ..physics.bound import BoundChannel
from ..physics.paths import Paths
from ..physics.system import System
from ..pilots.routes import Prior

_MEMORY = 30  # batches
_STEADY = 0.5  # a smaller correlation is chance, or too little to count on
_LEAST_REST = 0.05  # of a gain's power: what the grid and the other paths always leave uncertain
_USUAL_DIRECT = 10.0  # what an untrained model takes a direct link to read as, in units of the noise


class SiteGains(nn.Module):
    """Running means over the training users.

    In many simulations a line of sight has no phase of its own, so that its gain follows from its direction.
    The phase then counts from a corner, an edge or the middle of the surface: nine places, which are all
    tried.

    Attributes:
        sums, power: The ``[3, 3, 2]`` mean gain under each, and its mean square, over the typical gain.
        log_direct: Of the mean power between one antenna at each end.
    """

    sums: Tensor
    power: Tensor
    log_direct: Tensor
    seen: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sums", torch.zeros(3, 3, 2))
        for name in ("power", "log_direct", "seen"):
            self.register_buffer(name, torch.tensor(0.0))

    @torch.no_grad()
    def observe(self, bound: BoundChannel, departure: Tensor, gain: Tensor) -> None:
        """Take in a batch, with its ``[B, 2]`` departures from the IRS and ``[B]`` gains over the typical."""
        self.seen += 1
        rate, tr = self.seen.reciprocal().clamp_min(1 / _MEMORY), bound.channel.tr
        gain = gain / gain.abs().clamp_min(3) * 3  # so that no outlier decides
        turned = (gain[:, None] * _turns(departure, bound.system).conj()).mean(0)
        self.sums.lerp_(torch.view_as_real(turned).view_as(self.sums).to(rate), rate)
        self.power.lerp_(abs2(gain).mean().to(rate), rate)
        direct = linalg.energy(tr.gain) if isinstance(tr, Paths) else abs2(tr).flatten(1).mean(1)
        mean = direct.where(direct > 0, 1).log().sum() / (direct > 0).sum().clamp_min(1)
        self.log_direct.lerp_(mean.to(rate), rate * (direct > 0).any())

    def direct_power(self, scale: Tensor, other_site: Tensor) -> Tensor:
        """``[B]``, in units of the noise, where a gain of one reads as ``scale``."""
        learned = (self.log_direct.to(scale) + 2 * scale.log()).clamp_max(20).exp()
        return learned.masked_fill(other_site | (self.seen == 0), _USUAL_DIRECT)

    def with_mean(self, prior: Prior, system: System, other_site: Tensor) -> Prior:
        """``prior``, with the steady part of its gain set apart."""
        sums = torch.view_as_complex(self.sums).flatten() * (self.power + 1e-12).rsqrt()
        place = sums.abs().argmax(0, keepdim=True)
        steady = sums[place] * ((sums[place].abs() > _STEADY) & ~other_site)[:, None]
        rest = (1 - abs2(steady)).clamp_min(_LEAST_REST)

        def mean(at: Tensor) -> Tensor:
            turn = _turns(at, system)[..., place][..., 0]
            return (steady * rest.rsqrt()).to(turn.dtype) * turn

        return prior._replace(log_gain=lambda at: prior.log_gain(at) + rest.log().to(at.dtype), mean=mean)


def _turns(departure: Tensor, system: System) -> Tensor:
    """``[..., 9]``: the phasor that a gain has, when its own phase is zero at each of the places."""
    steps = torch.arange(3, device=departure.device).to(departure.dtype) / 2
    places = torch.cartesian_prod(*(steps * (side - 1) for side in system.irs))
    return cis(2 * math.pi * departure @ places.T)
