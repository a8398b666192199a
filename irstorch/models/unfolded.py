"""The unrolled refinement."""

from collections import deque
from collections.abc import Iterator

import torch

from ..numerics import checks
from ..physics.binding import ChannelLike, bind
from ..physics.bound import BoundChannel
from ..physics.channel import map_tensors
from ..physics.design import Design
from ..physics.system import System
from ..stages.ascent import Phases, Point, design_from_phases, phase_bits
from .phase_update import PhaseUpdate
from .refiner import Refiner


class UnfoldedRefiner(Refiner):
    """A few ascent steps on the IRS and analog phases, each corrected by a network.

    Untrained, it takes the closed-form steps. Each channel keeps its best step, so the result is never
    below ``Subspace`` or the expert.

    Args:
        steps: Ascent steps.
        hidden: Width of the network.
        hedge: Allow for angle errors in the channel given. The best step on an estimate need not be the
            best on the truth, so a hedging model keeps its last.
    """

    def __init__(self, steps: int = 5, hidden: int = 16, hedge: bool = False) -> None:
        super().__init__(hedge)
        self.steps = checks.integer("steps", steps, 1, 1000)
        self.update = PhaseUpdate(hidden, self.steps)
        self.arguments = {"steps": steps, "hidden": hidden, "hedge": hedge}

    def design(self, bound: BoundChannel) -> Design:
        return design_from_phases(*deque(self._ascend(bound), maxlen=1)[0])

    def trajectory(self, channel: ChannelLike, system: System) -> list[Design]:
        """The design before the first step and after each one."""
        return [design_from_phases(*state) for state in self._ascend(bind(channel, system))]

    def _ascend(self, bound: BoundChannel) -> Iterator[tuple[BoundChannel, Phases]]:
        point, move = self.start(bound), None
        best, best_rate = point.latent, point.rate
        yield point.bound, best
        on_grid = any(phase_bits(bound.system))
        for step in range(self.steps):
            # Surrogate gradients explode when chained, so on a grid each step answers for itself.
            if on_grid and move:
                point, move = point.detached(), map_tensors(move, torch.Tensor.detach)
            slopes = point.slopes()
            move = point.step(slopes).plus(self.update(point, slopes, move, step))
            point = Point(point.bound, point.phases.plus(move))
            best = point.latent.where((point.rate > best_rate) | self.hedge, best)
            best_rate = torch.maximum(point.rate, best_rate)
            yield point.bound, best
