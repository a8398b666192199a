"""The link without its surface."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..physics.binding import Bound, ChannelLike, GroupLike
from ..physics.surfaces.base import irs_shape, is_plain
from ..physics.system import System
from .fixed_irs import FixedIRS


class NoIRS(FixedIRS):
    """No reflection."""

    def forward(self, channel: ChannelLike | GroupLike, system: System) -> Any:
        if is_plain(system):
            return super().forward(channel, system)
        ideal = channel.ideal() if isinstance(channel, Bound) else channel
        design = super().forward(ideal, getattr(ideal, "system", None) or replace(system, surface=None))
        return design._replace(irs=design.irs.new_zeros(channel.samples, *irs_shape(system)))

    def irs(self, bound: Bound) -> Tensor:
        return bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements)
