"""The learned design for several users."""

import torch
from torch import Tensor

from ..numerics import checks, linalg
from ..physics.bound_group import BoundGroup
from ..physics.design import MultiUserDesign
from ..physics.objectives.base import Objective
from ..physics.objectives.loss import objective_of
from ..physics.objectives.proportional_fair import ProportionalFair
from ..physics.objectives.sum_rate import SumRate
from ..stages.baseband.zero_forcing import zero_forcing_point
from ..stages.optimization.ascent import ascend, search_grid
from ..stages.optimization.gradients import Slopes
from ..stages.optimization.group_point import GroupPhases, GroupPoint, Task
from ..stages.optimization.point import Phases, phase_bits
from ..stages.per_channel import Best, add, best_of
from ..stages.reflection.sharing import Aims
from .base import GroupModel
from .layers.across_users import AcrossUsers
from .layers.phase_update import PhaseUpdate

# What the weights were trained with: the users that the IRS is tried on, the steps of each one's scout, the
# passes over the powers at the start, and the momentum.
_LEADERS, _AIMING_STEPS, _POWER_PASSES, _MOMENTUM = 3, 4, 2, 0.6
_OBJECTIVES: dict[type, str] = {SumRate: "sum_rate", ProportionalFair: "proportional_fair"}


class MultiUserRefiner(GroupModel):
    """Chooses whom the IRS serves first, then takes a few ascent steps that networks correct.

    Its networks see one user at a time beside a summary of all, so it treats the users alike in any order,
    and one set of weights serves any number of them and any array sizes. Untrained, it is a plain ascent.

    Args:
        steps: Ascent steps.
        hidden: Width of the networks.
        objective: ``"sum_rate"`` or ``"proportional_fair"``.
    """

    def __init__(self, steps: int = 10, hidden: int = 16, objective: str | Objective = "sum_rate") -> None:
        super().__init__()
        self.steps, self.objective = checks.integer("steps", steps, 1, 1000), closed_form_objective(objective)
        self.update = PhaseUpdate(hidden, steps)
        self.opening, self.powers = AcrossUsers(5, 2 * hidden, 2), AcrossUsers(7, 2 * hidden, 3)
        self.arguments = {"steps": steps, "hidden": hidden, "objective": self.objective}

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        weights = group.weights.detach()  # only their ratios count, but the networks see the weighted rate
        group = BoundGroup(
            group.everyone, weights * linalg.power_or_zero(weights.mean(1, keepdim=True), -1), group.system
        )
        task = Task(group.continuous(), fair=closed_form_objective(self.objective) == "proportional_fair")
        aims = Aims(task.group, _AIMING_STEPS)
        with torch.no_grad():
            marks = aims.leaders(_LEADERS)
            mark = best_of(Best(mark, ascend(self._start(task, aims, mark), 1).value) for mark in marks).at
        point = self._start(task, aims, mark)
        best = ascend(point, self.steps, _MOMENTUM, self._corrected)
        if any(phase_bits(group.system)):
            point = GroupPoint(task._replace(group=group), best.at).settled(_POWER_PASSES)
            best = search_grid(point, self.steps)
        return point.at(best.at).design()

    def _start(self, task: Task, aims: Aims, mark: Tensor) -> GroupPoint:
        weights = task.group.weights.detach()
        weights = weights * linalg.power_or_zero(weights.amax(1, keepdim=True), -1)
        levels = [snr.clamp_max(1e9).log1p() / 4 - 1 for snr in (aims.snr, aims.direct_snr)]
        chains = torch.full_like(mark, min(2, task.group.system.tx_chains / task.group.users) - 1)
        share, favour = self.opening(torch.stack([*levels, weights, mark, chains], 2)).unbind(2)
        irs = aims.shared((mark + 0.1) * (3 * share).exp())
        return zero_forcing_point(task, irs, (0.3 + mark) * (3 * favour).exp(), spare=0.1).settled(
            _POWER_PASSES
        )

    def _corrected(
        self, point: GroupPoint, slopes: Slopes, move: GroupPhases, last: GroupPhases, step: int
    ) -> GroupPhases:
        """``move``, as the networks would have it. ``last`` is the momentum that it includes."""
        change = self.update(point, slopes, Phases(*last[:3]), step)
        state, plain = point.latent.baseband, move.baseband - last.baseband
        power = linalg.abs2(state).sum((3, 4)).mean(1)
        growth, before = (
            (state.conj() * x).real.sum((3, 4)).mean(1) / (power + 1e-9) for x in (plain, last.baseband)
        )
        own = [
            point.user_rates.log1p() - 1,
            (power + 1e-12).sqrt(),
            (power + 1e-6).log() / 6,
            point.priorities,
        ]
        own += [(4 * growth).tanh(), (4 * before).tanh(), torch.full_like(power, 2 * step / self.steps - 1)]
        gates = self.powers(torch.stack([x.to(power.dtype) for x in own], 2))[:, None, :, None, None].unbind(
            5
        )
        extra = 2 * gates[0] * plain + gates[1] * last.baseband + gates[2] * state
        return add(move, GroupPhases(change.irs, change.precoder, change.combiner, extra))


def closed_form_objective(objective: str | Objective) -> str:
    """The name of one of the two objectives whose slopes ``MultiUserRefiner`` knows."""
    if (name := _OBJECTIVES.get(type(objective_of(objective)))) is None:
        raise ValueError(
            f"MultiUserRefiner takes sum_rate or proportional_fair; GeneralRefiner takes {objective!r}"
        )
    return name
