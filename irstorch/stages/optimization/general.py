"""The general optimiser: from designs for the ideal surface to a local optimum of any problem."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import absorbed, bind
from ...physics.bound_group import BoundGroup
from ...physics.design import AnyDesign
from ...physics.objectives.proportional_fair import ProportionalFair
from ...physics.objectives.sum_rate import SumRate
from ...physics.power import radiated_watts
from ...physics.surfaces.base import amplifiers_of, is_plain
from ..baseband.water_filling import water_filled_state
from ..baseband.whitening import Whitened
from ..baseband.zero_forcing import zero_forcing_point
from ..per_channel import Best, best_of, ranked
from ..phases import beams_from_phases
from ..reflection.sharing import Aims
from .adam import State, adam
from .ascent import ascend, search_grid, toward_grid
from .group_point import GroupPhases, GroupPoint, Task
from .jumps import anneal, jump
from .point import Phases, Point
from .problem import Problem
from .stand_in import stand_in
from .starts import finalists, group_finalists, scouted
from .variables import Variables

# Common phases by which the best ideal design is turned. A real surface is better at some phases than at
# others.
_TURNS, _QUICK_TURNS = 12, 4
# Jumps from each start; then in each round Adam's steps, and how many of the best take them.
_FIRST_JUMPS, _ROUNDS = 4, ((12, 6), (30, 3))
# What the learned model spends on its start. A design that serves all users takes longest to settle.
_QUICK_JUMPS, _QUICK_SCOUT_STEPS, _LEADER_STEPS, _SHARED_STEPS, _QUICK_MOMENTUM = 2, 10, 4, 18, 0.5
# Of the two rounds of annealing. One user does best with none, and users who interfere need some.
_STIFFNESSES = (0.0, 0.25)
_LAST_PACE = 0.3  # of the steps that follow a search among discrete settings, which has little left to mend
# Of the logarithms of the power and of an active surface's gain: the changes that a start tries.
_POWER_CHANGES, _GAIN_CHANGES = (-1.5, -3, -5, -7, -10, -14), (2, -2, -4, -6, -8, -11)
# By how much the further starts lower the noise, and their steps.
_HEATS_DB, _TEMPERED_STEPS = (15, 5, -5), 12


class _Ground(NamedTuple):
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


@torch.no_grad()
def converge(problem: Problem, steps: int, starts: int, known: AnyDesign | None = None) -> Tensor:
    """The best vector of a search from many starts, which the hardware can take.

    Args:
        known: A good design for this problem, as one more start.
    """
    ground = _ground(problem)
    ideal = _ideal_optima(problem, ground.free, steps, starts)
    vectors = [
        ground.start(problem, x) for x in (*_turned(problem, ideal[0], min(starts, _TURNS)), *ideal[1:])
    ]
    vectors += [] if known is None else [problem.start_from(known)]
    vectors += _tempered(problem, ground, min(steps, _TEMPERED_STEPS))
    pool = _from_each(problem, vectors, jump, min(steps, _FIRST_JUMPS))
    for length, count in _ROUNDS:
        pool = _from_each(problem, ranked(pool, count), adam, min(steps, length))
    best = jump(problem, problem.centred(_leveled(problem, best_of(pool).at)), min(steps, _FIRST_JUMPS))
    best = adam(problem, best.at, 2 * steps)
    if not (discrete := problem.discrete_parts(best.at)):
        return best.at
    candidates = [best.at]
    if "surface" in discrete:  # with few states, the best may lie far from that optimum
        others = (ground.start(problem, x) for x in _turned(problem, ideal[0], starts))
        candidates += ranked((anneal(problem, vector, min(steps, _FIRST_JUMPS)) for vector in others), 2)
    return best_of(
        _settled(problem, vector, steps // (1 + bool(n))) for n, vector in enumerate(candidates)
    ).at


def refine(problem: Problem, steps: int, move: Callable[[State], Tensor] = State.move) -> Tensor:
    """A few steps from one start. The result is differentiable in ``move``, through all later steps."""
    with torch.no_grad():
        ground = _ground(problem)
        starts = (
            ground.start(problem, x)
            for phases in _quick_starts(problem, ground.free)
            for x in _turned(problem, phases, _QUICK_TURNS)
        )
        start = jump(problem, best_of(Best(x, problem.value(x)) for x in starts).at, _QUICK_JUMPS).at
    end = adam(problem, problem.centred(start), steps, move=move).at
    if not problem.discrete_parts(end):
        return end
    with torch.no_grad():
        settled = _settled(problem, end.detach(), steps).at
    return settled + (end - end.detach())


def _from_each(
    problem: Problem,
    vectors: list[Tensor],
    search: Callable[[Problem, Tensor, int], Best[Tensor]],
    steps: int,
) -> list[Best[Tensor]]:
    if (together := problem.repeated(len(vectors))) is None:
        return [search(problem, problem.centred(vector), steps) for vector in vectors]
    found = search(together, together.centred(torch.cat(vectors)), steps)
    return [Best(*parts) for parts in zip(*(x.chunk(len(vectors)) for x in found), strict=True)]


def _ground(problem: Problem) -> _Ground:
    """The best surface at the full power may be a poor one at the power that the objective prefers."""
    group, active = problem.group, amplifiers_of(problem.system) is not None
    if problem.equal_rates:
        group = BoundGroup(group.everyone, torch.ones_like(group.weights), group.system)
    free = stand_in(group).continuous()
    names = ["log_power"] * problem.saves_power + ["log_gain"] * active
    if not names:
        return _Ground(free, {}, torch.ones_like(group.amplitude))
    vector = problem.centred(problem.start(_closed_form(free, problem.equal_rates)))
    parts = problem.parts(_leveled(problem, vector))
    design = problem.design(parts.joined())
    gain = linalg.abs2(design.irs).mean(1).sqrt() if active else None
    share = radiated_watts(design).to(group.amplitude) / (
        problem.system.subcarriers * group.amplitude.square()
    )
    return _Ground(
        stand_in(group, gain, share).continuous(),
        {x: getattr(parts, x) for x in names},
        share,
    )


def _leveled(problem: Problem, vector: Tensor) -> Tensor:
    """The same point, at the best of a few powers and gains. A target sets the power by itself."""

    def best(*choices: Variables) -> Tensor:
        return best_of(_from_each(problem, [vector, *map(Variables.joined, choices)], _as_it_is, 0)).at

    if problem.saves_power and not problem.equal_rates:
        parts = problem.parts(vector)
        vector = best(*(parts._replace(log_power=parts.log_power + x) for x in _POWER_CHANGES))
    if (parts := problem.parts(vector)).log_gain.numel():
        # Where a high gain drowns the direct link, nothing has told on which side of it the reflection lies.
        turned = problem.surface.nearest(
            -problem.surface.response(parts.surface, problem.system), problem.system
        )
        changes = product((parts.surface, turned), _GAIN_CHANGES)
        vector = best(*(parts._replace(surface=own, log_gain=parts.log_gain + x) for own, x in changes))
    return vector


def _as_it_is(problem: Problem, vector: Tensor, steps: int) -> Best[Tensor]:
    return Best(vector, problem.value(vector))


def _tempered(problem: Problem, ground: _Ground, steps: int) -> Iterator[Tensor]:
    """Quick designs for other noise levels. They have other numbers of streams, which no gradient changes."""
    system, objective = problem.system, ProportionalFair() if problem.equal_rates else SumRate()
    if is_plain(system) and not problem.saves_power:  # the ideal surface's own search has tried that
        return
    power = system.power_dbm + 10 * ground.share.log10()
    for heat_db in _HEATS_DB:
        other = replace(system, power_dbm=power, noise_dbm=max(system.noise_dbm - heat_db, -300))
        easier = Problem(bind(problem.channel, other), objective)
        parts = problem.parts(problem.start_from(easier.design(refine(easier, steps))))
        yield problem.centred(parts._replace(**ground.levels).joined())


def _closed_form(free: BoundGroup, fair: bool) -> GroupPhases:
    if free.users == 1:
        return _with_uplink(scouted(free.everyone, _LEADER_STEPS))
    aims = Aims(free)
    return ascend(
        zero_forcing_point(Task(free, fair), aims.shared(aims.leaders(1)[1]), spare=1), _LEADER_STEPS
    ).at


def _ideal_optima(problem: Problem, free: BoundGroup, steps: int, starts: int) -> list[GroupPhases]:
    """Good designs for the ideal surface, the best first."""
    if free.users == 1:
        return [
            _with_uplink(Point(free.everyone, x)) for x in ranked(finalists(free.everyone, steps, starts), 4)
        ]
    each = [ranked(group_finalists(task, steps, starts), 4) for task in _tasks(problem, free)]
    return [phases for place in zip(*each, strict=True) for phases in place]


def _quick_starts(problem: Problem, free: BoundGroup) -> list[GroupPhases]:
    if free.users == 1:
        return [_with_uplink(scouted(free.everyone, _QUICK_SCOUT_STEPS))]
    aims = Aims(free)
    leader, everyone = aims.leaders(1)
    starts = [ascend(zero_forcing_point(Task(free), aims.shared(leader)), _LEADER_STEPS, _QUICK_MOMENTUM).at]
    for task in _tasks(problem, free):
        point = zero_forcing_point(task, aims.shared(everyone), spare=1)
        starts.append(ascend(point, _SHARED_STEPS, _QUICK_MOMENTUM).at)
    return starts


def _tasks(problem: Problem, free: BoundGroup) -> list[Task]:
    """The sum rate starves some users, so any other objective also starts from a design that serves all."""
    fairs = (
        (False,) if type(problem.objective) is SumRate else (True,) if problem.equal_rates else (True, False)
    )
    return [Task(free, fair) for fair in fairs]


def _with_uplink(point: Point) -> GroupPhases:
    """One user's phases, with the uplink precoder that has the water-filled rate."""
    system = point.bound.system
    beams = Whitened.of(point.total, *(beams_from_phases(x, system) for x in point.latent[1:]))
    return GroupPhases(*point.latent, water_filled_state(beams.effective, system.streams))


def _turned(problem: Problem, phases: GroupPhases, count: int) -> Iterable[GroupPhases]:
    any_phase = problem.system.surface is None or not is_plain(problem.system)
    count = 1 if any_phase and problem.system.irs_bits is None else count
    return [phases._replace(irs=phases.irs + 2 * math.pi * turn / count) for turn in range(count)]


def _settled(problem: Problem, vector: Tensor, steps: int) -> Best[Tensor]:
    """Round, and then search the discrete parts in turn with steps on the others."""
    held, parts, bits = problem.discrete_parts(vector), problem.parts(vector), problem.system.analog_bits
    parts = parts._replace(
        precoder=toward_grid(parts.precoder, bits), combiner=toward_grid(parts.combiner, bits)
    )
    relaxed, vector = parts.joined(), problem.rounded(parts.joined())
    best, share = Best(vector, problem.value(vector)), max(1, steps // 4)
    for turn, stiffness in enumerate(_STIFFNESSES):
        if "surface" in held:
            best = best.after(anneal(problem, best.at if turn else relaxed, 2 * share, stiffness))
            best = jump(problem, best.at, min(share, _FIRST_JUMPS), exact=True)
        best = best.after(_with_searched_beams(problem, best.at, 2 * share)) if bits else best
        # Beside its states, a surface with more than a phase has settings that are continuous.
        fixed = held if is_plain(problem.system) else held - {"surface"}
        best = adam(problem, problem.centred(best.at), share, _LAST_PACE, fixed, exact=fixed != held)
    return best


def _with_searched_beams(problem: Problem, vector: Tensor, steps: int) -> Best[Tensor]:
    """The closed-form walk on the analog grid under this surface, which goes by the rates alone."""
    parts, direct = problem.parts(vector), absorbed(problem.group, problem.design(vector).irs)
    phases = Phases(parts.precoder.new_zeros(len(vector), 1), parts.precoder, parts.combiner)
    if direct.users == 1:
        found: Phases | GroupPhases = search_grid(Point(direct.everyone, phases), steps).at
    else:
        task = Task(direct, fair=type(problem.objective) is not SumRate)
        found = search_grid(GroupPoint(task, GroupPhases(*phases, parts.uplink_state())), steps).at
    vector = problem.rounded(parts._replace(precoder=found.precoder, combiner=found.combiner).joined())
    return Best(vector, problem.value(vector))
