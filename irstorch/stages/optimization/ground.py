"""Where the general optimiser starts: designs for the ideal stand-in, at a power and a gain that suit."""

import math
from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.bound_group import BoundGroup
from ...physics.objectives.sum_rate import SumRate
from ...physics.power import radiated_watts
from ...physics.surfaces.base import amplifiers_of, is_plain
from ..baseband.water_filling import water_filled_state
from ..baseband.whitening import Whitened
from ..baseband.zero_forcing import zero_forcing_point
from ..per_channel import Best, best_of, ranked
from ..phases import beams_from_phases
from ..reflection.sharing import Aims
from .ascent import ascend
from .group_point import GroupPhases, Task
from .group_search import everyone, group_finalists
from .point import Point
from .problem import Problem
from .stand_in import stand_in
from .starts import finalists, scouted
from .variables import Variables

# What the learned model spends on its start. A design that serves all users takes longest to settle.
_QUICK_SCOUT_STEPS, _LEADER_STEPS, _SHARED_STEPS, _QUICK_MOMENTUM = 10, 4, 18, 0.5
# Of the logarithms of the power and of an active surface's gain: the changes that a start tries.
_POWER_CHANGES, _GAIN_CHANGES = (-1.5, -3, -5, -7, -10, -14), (2, -2, -4, -6, -8, -11)


class Ground(NamedTuple):
    """Where the starts come from.

    Attributes:
        free: The stand-in, with continuous phases, at about the power and the gain that are best.
        levels: Those two, as parts of a vector.
        share: ``[B]``, of the TX's budget.
    """

    free: BoundGroup
    levels: dict[str, Tensor]
    share: Tensor

    def start(self, problem: Problem, phases: GroupPhases) -> Tensor:
        return problem.centred(problem.parts(problem.start(phases))._replace(**self.levels).joined())


def ground_of(problem: Problem) -> Ground:
    """The best surface at the full power may be a poor one at the power that the objective prefers."""
    group, active = problem.group, amplifiers_of(problem.system) is not None
    if problem.operation.equal_rates:
        group = BoundGroup(group.everyone, torch.ones_like(group.weights), group.system)
    free = stand_in(group).continuous()
    names = ["log_power"] * problem.operation.saves_power + ["log_gain"] * active
    if not names:
        return Ground(free, {}, torch.ones_like(group.amplitude))
    vector = problem.centred(problem.start(_closed_form(free, problem.operation.equal_rates)))
    parts = problem.parts(leveled(problem, vector))
    design = problem.design(parts.joined())
    gain = linalg.abs2(design.irs).mean(1).sqrt() if active else None
    share = radiated_watts(design).to(group.amplitude) / (
        problem.system.subcarriers * group.amplitude.square()
    )
    return Ground(
        stand_in(group, gain, share).continuous(),
        {x: getattr(parts, x) for x in names},
        share,
    )


def leveled(problem: Problem, vector: Tensor) -> Tensor:
    """The same point, at the best of a few powers and gains. A target sets the power by itself."""

    def best(*choices: Variables) -> Tensor:
        return best_of(from_each(problem, [vector, *map(Variables.joined, choices)], _as_it_is, 0)).at

    if problem.operation.saves_power and not problem.operation.equal_rates:
        parts = problem.parts(vector)
        vector = best(*(parts._replace(log_power=parts.log_power + x) for x in _POWER_CHANGES))
    if (parts := problem.parts(vector)).log_gain.numel():
        # Where a high gain drowns the direct link, nothing has told on which side of it the reflection lies.
        opposite = problem.surface.nearest(
            -problem.surface.response(parts.surface, problem.system), problem.system
        )
        changes = product((parts.surface, opposite), _GAIN_CHANGES)
        vector = best(*(parts._replace(surface=own, log_gain=parts.log_gain + x) for own, x in changes))
    return vector


def _as_it_is(problem: Problem, vector: Tensor, steps: int) -> Best[Tensor]:
    return Best(vector, problem.value(vector))


def from_each(
    problem: Problem,
    vectors: list[Tensor],
    search: Callable[[Problem, Tensor, int], Best[Tensor]],
    steps: int,
) -> list[Best[Tensor]]:
    if (together := problem.repeated(len(vectors))) is None:
        return [search(problem, problem.centred(vector), steps) for vector in vectors]
    found = search(together, together.centred(torch.cat(vectors)), steps)
    return [Best(*parts) for parts in zip(*(x.chunk(len(vectors)) for x in found), strict=True)]


def _closed_form(free: BoundGroup, fair: bool) -> GroupPhases:
    if free.users == 1:
        return _with_uplink(scouted(free.everyone, _LEADER_STEPS))
    return ascend(zero_forcing_point(Task(free, fair), *everyone(Aims(free))), _LEADER_STEPS).at


def ideal_optima(problem: Problem, free: BoundGroup, steps: int, starts: int) -> list[GroupPhases]:
    """Good designs for the ideal surface, the best first."""
    if free.users == 1:
        return [
            _with_uplink(Point(free.everyone, x)) for x in ranked(finalists(free.everyone, steps, starts), 4)
        ]
    each = [
        ranked(group_finalists(task._replace(guarded=True), steps, starts), 4)
        for task in _tasks(problem, free)
    ]
    return [phases for place in zip(*each, strict=True) for phases in place]


def quick_starts(problem: Problem, free: BoundGroup) -> list[GroupPhases]:
    if free.users == 1:
        return [_with_uplink(scouted(free.everyone, _QUICK_SCOUT_STEPS))]
    aims = Aims(free)
    leader = aims.leaders(1)[0]
    starts = [ascend(zero_forcing_point(Task(free), aims.shared(leader)), _LEADER_STEPS, _QUICK_MOMENTUM).at]
    for task in _tasks(problem, free):
        point = zero_forcing_point(task, *everyone(aims))
        starts.append(ascend(point, _SHARED_STEPS, _QUICK_MOMENTUM).at)
    return starts


def _tasks(problem: Problem, free: BoundGroup) -> list[Task]:
    """The sum rate starves some users, so any other objective also starts from a design that serves all."""
    if type(problem.objective) is SumRate:
        return [Task(free)]
    fair = Task(free, fair=True)
    return [fair] if problem.operation.equal_rates else [fair, Task(free)]


def _with_uplink(point: Point) -> GroupPhases:
    """One user's phases, with the uplink precoder that has the water-filled rate."""
    system = point.bound.system
    beams = Whitened.of(point.total, *(beams_from_phases(x, system) for x in point.latent[1:]))
    return GroupPhases(*point.latent, water_filled_state(beams.effective, system.streams))


def turned(problem: Problem, phases: GroupPhases, count: int) -> Iterable[GroupPhases]:
    any_phase = problem.system.surface is None or not is_plain(problem.system)
    count = 1 if any_phase and problem.system.irs_bits is None else count
    return [phases._replace(irs=phases.irs + 2 * math.pi * turn / count) for turn in range(count)]
