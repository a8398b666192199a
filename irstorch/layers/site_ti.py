"""A site's learned TX-IRS link, which is the same for all of its users."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..numerics import linalg
from ..physics.bound import BoundChannel
from ..physics.channel import Channel
from ..physics.paths import Paths
from ..physics.system import System
from ..pilots.directions import angles_of
from ..pilots.ti_paths import steady_paths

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
