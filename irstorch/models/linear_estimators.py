"""The field's baselines: a linear estimate of the cascaded channel, and then a design for it."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..channels.sources import ChannelSource
from ..numerics.notices import warn
from ..physics.binding import check
from ..physics.cascade import from_cascade
from ..physics.channel import map_tensors
from ..physics.groups import Channels, MultiUserChannel
from ..physics.system import System
from ..pilots import linear
from ..pilots.receiver import PilotReceiver
from ..pilots.uplink import PerUserLink
from .estimator import Estimator
from .pilot_model import measures

# Training users: twenty for each element of the published setting, and fewer where each costs much.
_MOST_USERS, _MOST_PRODUCTS = 2000, 2e9


class _Linear(Estimator):
    """Fixed probes: DFT codebooks at both ends, and DFT or random patterns at the IRS."""

    def __init__(self, slots: int = 16, symbols: int = 64, steps: int = 30) -> None:
        super().__init__(slots, symbols, steps=steps)

    @measures
    def estimate(self, link: Link) -> Any:
        """A ``DenseChannel``, or groups of them. In MIMO each element's cascade is cut to rank one."""
        each = PerUserLink(link) if hasattr(link, "users") else None
        receiver = PilotReceiver(each or link)
        if receiver.feedback != "coherent":
            raise ValueError(
                f"{type(self).__name__} needs coherent feedback, and this link has {receiver.feedback}"
            )
        channel = from_cascade(self._cascade(list(linear.sound(receiver)), link.system)).to(dtype=link.dtype)
        return MultiUserChannel(map_tensors(channel, each.by_group), each.weights) if each else channel

    def _cascade(self, blocks: list[linear.Block], system: System) -> Tensor:
        raise NotImplementedError


class LeastSquares(_Linear):
    """The cascaded channel that fits the pilots best. It needs ``1 + M`` slots for each block of beams.

    With fewer it gives the answer of least norm, and a warning.
    """

    def _cascade(self, blocks: list[linear.Block], system: System) -> Tensor:
        unknowns = (1 + system.irs_elements) * system.rx_elements * system.tx_elements
        if not blocks[0].received.is_meta:
            ranks = (
                torch.linalg.matrix_rank(own.patterns, rtol=1e-5) * own.received[0, 0, ..., 0].numel()
                for own in blocks
            )
            if (known := int(sum(ranks))) < unknowns:
                warn(
                    f"LeastSquares has {known:,} measurements of {unknowns:,} unknowns, "
                    "and gives the least-norm answer"
                )
        return linear.to_antennas([(block, linear.least_squares(block)) for block in blocks], system)


class LMMSE(_Linear):
    """The linear estimate of least mean squared error, under the statistics of training channels.

    Each pair of beams has a mean and powers of its own, and all share one covariance between the elements.

    Args:
        training: Channels or groups. Evaluation and training give it those of their source's training split.
            With none it takes every unknown to be equally strong, and warns.
    """

    def __init__(
        self, slots: int = 16, symbols: int = 64, training: Channels | None = None, steps: int = 30
    ) -> None:
        super().__init__(slots, symbols, steps)
        if not isinstance(training, Channels | None):
            raise ValueError(f"training must be one of irstorch's channels, got {type(training).__name__}")
        self.channels = training
        self._statistics: dict[str, linear.Statistics] = {}

    def fitted_to(self, source: ChannelSource, system: System) -> Self:
        """With the training split of ``source``, unless it has training channels."""
        if self.channels is not None:
            return self
        each = system.subcarriers * system.irs_elements**2 * (system.tx_elements + system.rx_elements)
        users = min(_MOST_USERS, max(system.irs_elements, int(_MOST_PRODUCTS / each)))
        count = min(max(1, users // (source.users or 1)), source.size("train") or users)
        other = copy(self)
        other.channels, other._statistics = (
            source.sized_for(system).snapshots().draw("train", torch.arange(count))[0],
            {},
        )
        return other

    def _cascade(self, blocks: list[linear.Block], system: System) -> Tensor:
        like = blocks[0].received
        if self.channels is None:
            warn("LMMSE has no training channels, so all unknowns count as equally strong; give training=")
            return linear.to_antennas([(block, linear.shrunk(block)) for block in blocks], system)
        plain = replace(system, power_dbm=0.0)
        if (key := repr(plain)) not in self._statistics:
            check(self.channels, plain)
            with torch.inference_mode(False), torch.no_grad():
                self._statistics[key] = linear.statistics_of(self.channels, plain)
        statistics = map_tensors(self._statistics[key], lambda x: x.to(like.device))
        estimates = [(block, linear.lmmse(block, statistics)) for block in blocks]
        return linear.to_antennas(estimates, system, statistics.mean)
