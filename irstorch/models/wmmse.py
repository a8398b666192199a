"""The reference design for several users, after Guo, Liang, Chen and Larsson (IEEE TWC 2020)."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..numerics import checks
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..stages.baseband.precoding import WeightedMMSE
from ..stages.baseband.zero_forcing import best_closed_form
from ..stages.optimization.ascent import improve
from ..stages.optimization.group_point import GroupPhases, GroupPoint, Task
from ..stages.optimization.group_search import SHORT_MOMENTUM
from .base import GroupModel


class WMMSE(GroupModel):
    """Weighted-MMSE updates of the precoder, in turn with gradient steps on the IRS and analog phases.

    It starts from ``ZeroForcing``, where its authors start from random phases, and keeps its best round.

    Args:
        steps: Rounds.
        accelerated: Extrapolate the phases, and solve for the precoder after they have moved. Otherwise both
            move at once. The phases then spoil the precoder's nulls, and from some 30 dB on they stall.
    """

    accelerated = False  # for a whole model that was pickled before this argument

    def __init__(self, steps: int = 100, accelerated: bool = True) -> None:
        super().__init__()
        self.steps, self.accelerated = checks.integer("steps", steps), checks.flag("accelerated", accelerated)

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        start = best_closed_form(Task(group.detached()))
        task = start.task._replace(precoding=WeightedMMSE, guarded=self.accelerated)
        phases = start.latent._replace(baseband=start.precoding.precoders())
        if self.accelerated:
            best = improve(_Following(task, phases), self.steps, SHORT_MOMENTUM)
        else:
            best = improve(GroupPoint(task, phases), self.steps)
        return GroupPoint(task, best.at).design()


class _Following(GroupPoint):
    """A point whose receivers and weights give the precoder for the next point's channel."""

    precoding: WeightedMMSE

    @cached_property
    def baseband_step(self) -> Tensor:
        return torch.zeros_like(self.latent.baseband)

    def at(self, phases: GroupPhases) -> Self:
        moved = super().at(phases)
        return moved.with_baseband(self.precoding.solved(self.priorities, moved.beams.by_group()))
