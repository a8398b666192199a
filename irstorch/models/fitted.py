"""The base class of the pilot baselines that take their statistics from training channels."""

from typing import Any, Self

import torch
from torch import nn

from ..channels.sources import ChannelSource
from ..channels.training_users import fingerprints_of, record_training_users
from ..numerics.settings import copy_with
from ..physics.groups import Channels
from ..physics.system import System


class FitsToSource(nn.Module):
    """Keeps training channels. Without its own, evaluation and training give it those of their source."""

    channels: Channels | None
    _fit: Any = None  # what it has worked out from them, with the system for which it did

    def _train_on(self, training: Channels | None) -> None:
        if not isinstance(training, Channels | None):
            raise ValueError(f"training must be one of irstorch's channels, got {type(training).__name__}")
        self.channels = training
        if training is not None:
            record_training_users(self, fingerprints_of(training))

    @property
    def learns_from_source(self) -> bool:
        """Whether evaluation fits it to the source's training split, for want of ``training`` channels."""
        return self.channels is None

    def fitted_to(self, source: ChannelSource, system: System) -> Self:
        """Return a copy that is fitted to a source, or itself if it has training channels.

        Args:
            source: The channel source whose training split is used.
            system: The system for which the channels are drawn.
        """
        if self.channels is not None:
            return self
        count = self._training_samples(source, system)
        index = torch.arange(min(count, source.size("train") or count))
        return copy_with(
            self, channels=source.sized_for(system).snapshots().draw("train", index)[0], _fit=None
        )

    def _training_samples(self, source: ChannelSource, system: System) -> int:
        return 512
