"""Running statistics of a site: its TX-IRS link, its gains' phases, and its direct link's power."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from ...numerics import abs2, cis, linalg
from ...physics import BoundChannel, Channel, Paths, System
from ...pilots import Prior, angles_of, steady_paths

_PATHS, _SAMPLES = 6, 32  # that are kept, and that a fit looks at
_STEADY = 0.5  # the share of the energy that the paths must explain, for a site to have one such link


class SiteTI(nn.Module):
    """The strongest TX-IRS paths, as direction cosines, so that they serve arrays of any size.

    Attributes:
        explained: The share of the last batch's energy in them; zero before training.
    """

    gains: Tensor
    departures: Tensor
    arrivals: Tensor
    explained: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("gains", "departures", "arrivals"):
            self.register_buffer(name, torch.zeros(_PATHS, 2))
        self.register_buffer("explained", torch.tensor(0.0))

    @torch.no_grad()
    def observe(self, bound: BoundChannel) -> None:
        system, channel = bound.system, bound.channel.take(slice(_SAMPLES))
        if isinstance(channel, Channel):
            channel = channel.dense(replace(system, subcarriers=1, power_dbm=0.0))
        matrices = channel.ti.flatten(0, -3) if channel.ti.ndim < 4 else channel.ti[:, 0]
        gains, departures, arrivals, explained = steady_paths(matrices, system.tx, system.irs, _PATHS)
        self.gains.copy_(torch.view_as_real(gains))
        self.departures.copy_(departures / system.spacing)
        self.arrivals.copy_(arrivals / linalg.vector(system.irs_pitch, arrivals))
        self.explained.copy_(explained)

    @property
    def steady(self) -> Tensor:
        return self.explained >= _STEADY

    def expected(self, system: System) -> Paths | None:
        """The paths as ``ProbeHistory`` takes them, if the site has steady ones."""
        if self.explained.is_meta or not self.steady:
            return None
        # Their delays are not kept, so in OFDM only the first is of use.
        count = _PATHS if system.subcarriers == 1 else 1
        gain = torch.view_as_complex(self.gains)[None, :count]
        frequencies = (
            self.departures * system.spacing,
            self.arrivals * linalg.vector(system.irs_pitch, self.arrivals),
        )
        ends = (angles_of(x[None, :count]) for x in frequencies)
        return Paths(gain, *next(ends), *next(ends), torch.zeros_like(gain.real))


_MEMORY = 30  # batches
_LEAST_CORRELATION = 0.5  # a smaller correlation is chance, or too little to count on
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
        steady = sums[place] * ((sums[place].abs() > _LEAST_CORRELATION) & ~other_site)[:, None]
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
