"""The models that first estimate the channel, and the two linear baselines among them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...channels import ChannelSource, Link, fresh_noise
from ...numerics import checks, full_precision, power_or_zero, warn
from ...physics import (
    Channels,
    MultiUserChannel,
    System,
    check,
    estimation_error,
    first_tensor,
    from_cascade,
    group_size,
    map_tensors,
    single_users,
    spectral_efficiency,
)
from ...pilots import PerUserLink, PilotReceiver, cascade_values, linear
from ..csi.converged import Converged
from ..pilot_model import FitsToSource, PilotModel, link_for, measures
from ..refiners.multiuser import MultiUserRefiner

_STEPS_FOR_A_START = 5
_TRAINING_STEPS = 3  # of the ascent that the rate's gradient passes through


class Estimator(PilotModel):
    """Base class of the models that estimate the channel from pilots, and then design for the estimate.

    A subclass defines :meth:`estimate`. :class:`Converged` then treats the estimate as perfect CSI.
    Evaluation adds the column ``nmse_db``: the squared error of the direct link and of each element's
    cascaded channel, summed over all channels and divided by their energy.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        train_on: The training loss. ``"error"`` is the normalised mean squared error (NMSE) of the cascaded
            channel. ``"rate"`` is minus the rate, differentiated through a few steps of gradient ascent on
            the estimate.
        steps: The ``steps`` of :class:`Converged`, which designs for the estimate from ``1 + steps // 5``
            initial points.
    """

    def __init__(self, slots: int = 16, symbols: int = 64, train_on: str = "error", steps: int = 30) -> None:
        super().__init__(slots, symbols)
        if train_on not in ("error", "rate"):
            raise ValueError(f"train_on must be error or rate, got {train_on!r}")
        self.train_on, self.steps = train_on, checks.integer("steps", steps)

    def estimate(self, link: Link) -> Any:
        """Estimate the channel from pilots. A subclass defines this method.

        Only the product of the two hops matters, so each user may have its own ``H_ti``.

        Args:
            link: The :class:`Link` to measure, at most ``link.slots`` times.

        Returns:
            A batch of ``link.samples`` channels, or a :class:`MultiUserChannel` if the link has ``users``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, link)")

    @measures
    def acquire(self, link: Link) -> Any:
        return Converged(self.steps, 1 + self.steps // _STEPS_FOR_A_START)(self.estimate(link), link.system)

    def _table_values(self, channel: Channels, system: System) -> float:
        """The estimate, the received pilots, and the starts of the design."""
        received = 6 * self.slots * system.subcarriers * system.rx_chains * system.tx_chains
        starts = 3 * (1 + self.steps // _STEPS_FOR_A_START) * system.irs_elements
        return cascade_values(system) + received + starts

    @full_precision()
    def training_loss(self, channel: Channels, system: System) -> Tensor:
        """Compute the loss that ``train_on`` selects, with new pilot noise in each call.

        Args:
            channel: A batch of true channels or groups.
            system: The arrays, the transmit power and the noise.

        Returns:
            A scalar, which is the batch's NMSE (linear) or minus its mean rate in bit/s/Hz.
        """
        with fresh_noise():
            link = link_for(self, channel, system)
        estimate, like = self.estimate(link), first_tensor(single_users(channel)).real
        if self.train_on == "error":
            error, energy = estimation_error(estimate, channel, system)
            return (error.sum() * power_or_zero(energy.sum(), -1)).to(like.dtype)
        with torch.random.fork_rng(devices=()):
            ascent = MultiUserRefiner(_TRAINING_STEPS).to(like).requires_grad_(False).eval()
        if isinstance(channel, MultiUserChannel) and not isinstance(estimate, MultiUserChannel):
            channel = channel.flat()
        return -spectral_efficiency(ascent(estimate, system), channel, system).mean()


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
