"""What the models that first estimate the channel share."""

from typing import Any

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..numerics import checks, linalg
from ..numerics.precision import full_precision
from ..physics.cascade import estimation_error
from ..physics.channel import first_tensor
from ..physics.groups import Channels, MultiUserChannel, single_users
from ..physics.rate import spectral_efficiency
from ..physics.system import System
from ..pilots.memory import cascade_values
from .converged import Converged
from .multiuser import MultiUserRefiner
from .pilot_model import PilotModel, fresh_noise, link_for, measures

_STEPS_FOR_A_START = 5
_TRAINING_STEPS = 3  # of the ascent that the rate's gradient passes through


class Estimator(PilotModel):
    """Estimates the channel from pilots, and designs as if that were the truth. Define :meth:`estimate`.

    Args:
        train_on: ``"error"``, the normalised mean squared error of the cascaded channel; or ``"rate"``, which
            passes through a few steps of plain ascent on the estimate.
        steps: Of ``Converged``, which designs for the estimate.
    """

    def __init__(self, slots: int = 16, symbols: int = 64, train_on: str = "error", steps: int = 30) -> None:
        super().__init__(slots, symbols)
        if train_on not in ("error", "rate"):
            raise ValueError(f"train_on must be error or rate, got {train_on!r}")
        self.train_on, self.steps = train_on, checks.integer("steps", steps)

    def estimate(self, link: Link) -> Any:
        """Measure at most ``link.slots`` times, for a channel; of a link with ``users``, a group's.

        Only the product of the two hops counts, so each user may have an ``H_ti`` of its own.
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
        with fresh_noise():
            link = link_for(self, channel, system)
        estimate, like = self.estimate(link), first_tensor(single_users(channel)).real
        if self.train_on == "error":
            error, energy = estimation_error(estimate, channel, system)
            return (error.sum() * linalg.power_or_zero(energy.sum(), -1)).to(like.dtype)
        with torch.random.fork_rng(devices=()):
            ascent = MultiUserRefiner(_TRAINING_STEPS).to(like).requires_grad_(False).eval()
        if isinstance(channel, MultiUserChannel) and not isinstance(estimate, MultiUserChannel):
            channel = channel.flat()
        return -spectral_efficiency(ascent(estimate, system), channel, system).mean()
