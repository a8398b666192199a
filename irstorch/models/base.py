"""What the models share."""

import torch
from torch import Tensor, nn

from ..physics.binding import ChannelLike
from ..physics.bound import BoundChannel
from ..physics.channel import concatenate
from ..physics.chunking import bound_chunks
from ..physics.design import Design
from ..physics.rate import spectral_efficiency
from ..physics.system import System


class Model(nn.Module):
    """A module that binds the channel and passes it to :meth:`design`, in pieces where that is faster.

    Training and evaluation take any ``nn.Module`` that is called as ``model(channel, system)``.
    Subclassing this one is a convenience.
    """

    _values_per_phase = 2  # of working memory, which sets the size of the pieces

    def forward(self, channel: ChannelLike, system: System) -> Design:
        pieces = bound_chunks(channel, system, self._values_per_phase)
        return concatenate([self.design(bound) for _, bound in pieces])

    def rate(self, channel: ChannelLike, system: System) -> Tensor:
        """``spectral_efficiency(self(channel, system), channel, system)``, binding the channel only once."""
        pieces = (bound for _, bound in bound_chunks(channel, system, self._values_per_phase))
        return torch.cat(
            [spectral_efficiency(self(bound, bound.system), bound, bound.system) for bound in pieces]
        )

    def design(self, bound: BoundChannel) -> Design:
        """The design for each channel of ``bound``, under ``bound.system``."""
        raise NotImplementedError(f"{type(self).__name__} must define design(self, bound)")
