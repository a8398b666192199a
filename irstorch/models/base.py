"""What the models share."""

from typing import Any

from torch import Tensor, nn

from ..physics.binding import Bound, ChannelLike, GroupLike
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.chunking import in_chunks
from ..physics.design import Design, MultiUserDesign
from ..physics.rate import spectral_efficiency
from ..physics.system import System


class Model(nn.Module):
    """A module that binds the channel and passes it to :meth:`design`, in pieces where that is faster.

    Training and evaluation take any ``nn.Module`` that is called as ``model(channel, system)``.
    Subclassing this one is a convenience.
    """

    _values_per_phase = 2  # of working memory, which sets the size of the pieces
    _native_values_per_phase: int | None = None  # the same, for a model whose stages all have kernels

    def forward(self, channel: ChannelLike | GroupLike, system: System) -> Any:
        """A ``Design``, or for groups of users a ``MultiUserDesign``."""

        def design(_: slice, bound: Bound) -> Any:
            return self.design_group(bound) if isinstance(bound, BoundGroup) else self.design(bound)

        return in_chunks(design, channel, system, self._values_per_phase, self._native_values_per_phase)

    def rate(self, channel: ChannelLike | GroupLike, system: System) -> Tensor:
        """``spectral_efficiency(self(channel, system), channel, system)``, binding the channel only once."""

        def score(_: slice, bound: Bound) -> Tensor:
            return spectral_efficiency(self(bound, bound.system), bound, bound.system)

        return in_chunks(score, channel, system, self._values_per_phase, self._native_values_per_phase)

    def design(self, bound: BoundChannel) -> Design:
        """The design for each channel of ``bound``, under ``bound.system``."""
        raise NotImplementedError(f"{type(self).__name__} must define design(self, bound)")

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        """The design for each group of users. A model that does not define it serves only groups of one."""
        if group.users == 1:
            irs, precoder, send, combiner, receive = self.design(group.everyone)
            return MultiUserDesign(irs, precoder, send, combiner[:, None], receive[:, None])
        raise ValueError(
            f"{type(self).__name__} serves one user. These models serve groups: ZeroForcing, WMMSE, "
            "Converged, RandomIRS, NoIRS and MultiUserRefiner "
            "(model=[zero_forcing,wmmse,multiuser], for example)"
        )
