"""The learned design for several users."""

from typing import Any

import torch
from torch import Tensor

from ..numerics import checks, linalg
from ..numerics.notices import warn
from ..numerics.transforms import tracked
from ..physics.bound_group import BoundGroup
from ..physics.channel import map_tensors
from ..physics.design import MultiUserDesign
from ..physics.objectives.base import Objective
from ..physics.objectives.loss import objective_of
from ..physics.objectives.proportional_fair import ProportionalFair
from ..physics.objectives.sum_rate import SumRate
from ..stages.baseband.zero_forcing import zero_forcing_point
from ..stages.optimization.ascent import ascend, search_grid
from ..stages.optimization.gradients import Slopes
from ..stages.optimization.group_point import GroupPhases, GroupPoint, Task, UndampedPoint
from ..stages.optimization.group_search import (
    AIMING_STEPS,
    SHORT_MOMENTUM,
    Effort,
    few_selections,
    led_by,
    search_group,
)
from ..stages.optimization.point import Phases, phase_bits
from ..stages.per_channel import Best, add, best_of
from ..stages.reflection.sharing import Aims
from .base import GroupModel
from .layers.across_users import AcrossUsers
from .layers.phase_update import PhaseUpdate

# The search's effort in units of search_steps, and the most users for whom it can be simple. More users,
# several antennas or subcarriers, and grids all settle more slowly, and have more local optima.
_SIMPLE, _HARD, _FEW_USERS = Effort(2, 1, 0, 8), Effort(4, 3, 4, 8), 4
_FEW_PHASES = 400  # with fewer, a step costs little beside a call, so a simple search is twice as long
# What the weights without a search were trained with: the users that the IRS is tried on, and the passes
# over the powers at the start.
_LEADERS, _POWER_PASSES = 3, 2
_OBJECTIVES: dict[type, str] = {SumRate: "sum_rate", ProportionalFair: "proportional_fair"}


class MultiUserRefiner(GroupModel):
    """A short search for whom to serve, then a few ascent steps that networks correct.

    Its networks see one user at a time beside a summary of all, so it treats the users alike in any order,
    and one set of weights serves any number of them and any array sizes. Untrained, it is a plain ascent.
    Each group keeps its best step, so training cannot take it below the result of the search.

    Args:
        steps: Corrected steps.
        hidden: Width of the networks.
        objective: ``"sum_rate"`` or ``"proportional_fair"``.
        search_steps: The unit of the search's length. It takes two to four of them from each start, and has
            no gradient. With 0 a network sets the start and no step is guarded, as in ``multiuser_v1``.
    """

    _native_values_per_phase = 12
    search_steps = 0  # for a whole model that was pickled before this argument

    def __init__(
        self,
        steps: int = 10,
        hidden: int = 16,
        objective: str | Objective = "sum_rate",
        search_steps: int = 4,
    ) -> None:
        super().__init__()
        self.steps, self.objective = checks.integer("steps", steps, 1, 1000), closed_form_objective(objective)
        self.search_steps = checks.integer("search_steps", search_steps, 0, 1000)
        self.update = PhaseUpdate(hidden, steps)
        self.opening = None if search_steps else _opening(hidden)
        self.powers = AcrossUsers(7, 2 * hidden, 3)
        self.arguments: dict[str, Any] = {
            "steps": steps,
            "hidden": hidden,
            "objective": self.objective,
            "search_steps": search_steps,
        }

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        weights = group.weights.detach()  # only their ratios count, but the networks see the weighted rate
        group = BoundGroup(
            group.everyone, weights * linalg.power_or_zero(weights.mean(1, keepdim=True), -1), group.system
        )
        fair = closed_form_objective(self.objective) == "proportional_fair"
        task = Task(group, fair, guarded=bool(self.search_steps))
        if self.opening is not None:
            return self._without_search(task, self.opening)
        point = UndampedPoint(task, self._searched(task._replace(group=group.detached())))
        return point.at(ascend(point, self.steps, SHORT_MOMENTUM, self._corrected).at).design()

    def _searched(self, task: Task) -> GroupPhases:
        system, users, aims = task.group.system, task.group.users, Aims(task.group, AIMING_STEPS)
        simple = system.rx_elements * system.subcarriers == 1 and users <= min(system.tx_chains, _FEW_USERS)
        if simple and not any(phase_bits(system)):
            cheap = system.irs_elements + system.tx_elements * system.tx_chains < _FEW_PHASES
            selections, effort = few_selections(aims, 2, [2]), _SIMPLE.times(1 + cheap)
        else:
            sizes = 1, 2, (users + 1) // 2, system.tx_chains
            selections, effort = few_selections(aims, _FEW_USERS, sizes), _HARD
        return search_group(task, aims, selections, effort.times(self.search_steps)).at

    def _without_search(self, task: Task, opening: AcrossUsers) -> MultiUserDesign:
        free = task._replace(group=task.group.continuous())
        aims = Aims(free.group, AIMING_STEPS)
        weights = aims.group.weights * linalg.power_or_zero(aims.group.weights.amax(1, keepdim=True), -1)
        levels = [snr.clamp_max(1e9).log1p() / 4 - 1 for snr in (aims.snr, aims.direct_snr)]
        chains = torch.full_like(weights, min(2, free.group.system.tx_chains / free.group.users) - 1)

        def start(mark: Tensor) -> GroupPoint:
            factors = (3 * opening(torch.stack([*levels, weights, mark, chains], 2))).exp()
            return zero_forcing_point(free, *led_by(aims, mark, *factors.unbind(2))).settled(_POWER_PASSES)

        with torch.no_grad():
            mark = best_of(Best(mark, ascend(start(mark), 1).value) for mark in aims.leaders(_LEADERS)).at
        point = start(mark)
        best = ascend(point, self.steps, SHORT_MOMENTUM, self._corrected)
        if any(phase_bits(task.group.system)):
            point = GroupPoint(task, best.at).settled(_POWER_PASSES)
            best = search_grid(point, self.steps)
        return point.at(best.at).design()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        if self.opening is None and f"{prefix}opening.out.bias" in state_dict:
            warn(
                "these weights were trained without a search, so the model's is dropped; pass search_steps=0"
            )
            self.opening = _opening(self.arguments["hidden"]).to(self.powers.out.bias)
            self.search_steps, self.arguments = 0, self.arguments | {"search_steps": 0}
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _corrected(
        self, point: GroupPoint, slopes: Slopes, move: GroupPhases, last: GroupPhases, step: int
    ) -> GroupPhases:
        """``move``, as the networks would have it. ``last`` is the momentum that it includes."""
        if any(phase_bits(point.bound.system)) and tracked(point.rate):
            # Surrogate gradients explode when chained, so on a grid each step answers for itself.
            point = point.at(map_tensors(point.latent, Tensor.detach))
            slopes = tuple(map_tensors(slope, Tensor.detach) for slope in slopes)  # type: ignore[assignment]
            move, last = (map_tensors(x, Tensor.detach) for x in (move, last))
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


def _opening(hidden: int) -> AcrossUsers:
    return AcrossUsers(5, 2 * hidden, 2)


def closed_form_objective(objective: str | Objective) -> str:
    """The name of one of the two objectives whose slopes ``MultiUserRefiner`` knows."""
    if (name := _OBJECTIVES.get(type(objective_of(objective)))) is None:
        raise ValueError(
            f"MultiUserRefiner takes sum_rate or proportional_fair; GeneralRefiner takes {objective!r}"
        )
    return name
