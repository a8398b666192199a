"""The base class of the models that first estimate the channel."""

from typing import Any

import torch
from torch import Tensor

from ..channels.sample_context import fresh_noise
from ..channels.sounder import Link
from ..numerics import checks
from ..numerics.linalg import power_or_zero
from ..numerics.precision import full_precision
from ..physics.cascade import estimation_error
from ..physics.channel import first_tensor
from ..physics.groups import Channels, MultiUserChannel, single_users
from ..physics.rate import spectral_efficiency
from ..physics.system import System
from ..pilots.memory import cascade_values
from .converged import Converged
from .multiuser import MultiUserRefiner
from .pilot_model import PilotModel, link_for, measures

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
