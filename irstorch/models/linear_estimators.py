"""The standard baselines, which estimate the cascaded channel linearly and then design for it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..channels.sources import ChannelSource
from ..numerics.notices import warn
from ..physics.binding import check
from ..physics.cascade import from_cascade
from ..physics.channel import map_tensors
from ..physics.groups import Channels, MultiUserChannel, group_size
from ..physics.system import System
from ..pilots import linear
from ..pilots.receiver import PilotReceiver
from ..pilots.uplink import PerUserLink
from .estimator import Estimator
from .fitted import FitsToSource
from .pilot_model import measures

# Training users: twenty for each element of the published setting, and fewer where each costs much.
_MOST_USERS, _MOST_PRODUCTS = 2000, 2e9


class _Linear(Estimator):
    """A linear estimator with fixed probes: DFT codebooks at both ends, DFT or random IRS patterns."""

    def __init__(self, slots: int = 16, symbols: int = 64, steps: int = 30) -> None:
        super().__init__(slots, symbols, steps=steps)

    @measures
    def estimate(self, link: Link) -> Any:
        """Estimate the cascaded channel. In MIMO, each element's estimate is truncated to rank one.

        Args:
            link: The :class:`Link` to measure, at most ``link.slots`` times. Its feedback must be coherent.

        Returns:
            A :class:`DenseChannel`, or a :class:`MultiUserChannel` of them if the link has ``users``.
        """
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
    """Estimates the cascaded channel by least squares (LS), and designs for the estimate.

    With the received pilots ``y = A h + n``, where ``h`` holds the direct and the cascaded channel:

        estimate = pinv(A) y

    The probes are fixed: DFT codebooks at both ends, and DFT or random patterns at the IRS. One slot measures
    a block of ``tx_chains * rx_chains`` beam pairs, and each block needs ``1 + M`` slots. With fewer, it
    returns the minimum-norm solution and warns. In MIMO, each element's estimate is truncated to rank one.

    Config name: ``ls``. It needs pilots with coherent feedback, and serves one user or a group.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        steps: The ``steps`` of :class:`Converged`, which designs for the estimate from ``1 + steps // 5``
            initial points.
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


class LMMSE(_Linear, FitsToSource):
    """Estimates the cascaded channel by linear minimum mean squared error (LMMSE), and designs for it.

    With the received pilots ``y = A h + n``, and the mean ``m`` and covariance ``C`` of training channels:

        estimate = m + C A^H (A C A^H + noise I)^-1 (y - A m)

    Each pair of beams has its own mean and powers, and all pairs share one covariance between the IRS
    elements. The probes and the rank-one truncation are those of :class:`LeastSquares`.

    Config name: ``lmmse``. It needs pilots with coherent feedback, and serves one user or a group.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        training: The channels or groups that give the statistics. With ``None``, evaluation and training use
            their source's training split. Without any, it assumes equal variance for all unknowns, and warns.
        steps: The ``steps`` of :class:`Converged`, which designs for the estimate from ``1 + steps // 5``
            initial points.
    """

    def __init__(
        self, slots: int = 16, symbols: int = 64, training: Channels | None = None, steps: int = 30
    ) -> None:
        super().__init__(slots, symbols, steps)
        self._train_on(training)

    def _training_samples(self, source: ChannelSource, system: System) -> int:
        each = system.subcarriers * system.irs_elements**2 * (system.tx_elements + system.rx_elements)
        users = min(_MOST_USERS, max(system.irs_elements, int(_MOST_PRODUCTS / each)))
        return max(1, users // group_size(source))

    def _cascade(self, blocks: list[linear.Block], system: System) -> Tensor:
        like = blocks[0].received
        if self.channels is None:
            warn("LMMSE has no training channels, so all unknowns count as equally strong; give training=")
            return linear.to_antennas([(block, linear.shrunk(block)) for block in blocks], system)
        plain = replace(system, power_dbm=0.0)
        if self._fit is None or self._fit[0] != repr(plain):
            check(self.channels, plain)
            with torch.inference_mode(False), torch.no_grad():
                self._fit = repr(plain), linear.statistics_of(self.channels, plain)
        statistics = map_tensors(self._fit[1], lambda x: x.to(like.device))
        estimates = [(block, linear.lmmse(block, statistics)) for block in blocks]
        return linear.to_antennas(estimates, system, statistics.mean)
