"""The general optimiser: from designs for the ideal surface to a local optimum of any problem."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import absorbed
from ...physics.objectives.sum_rate import SumRate
from ..baseband.water_filling import water_fill_modes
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
from .problem import Problem, joined, uplink_state
from .starts import finalists, group_finalists, scouted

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


@torch.no_grad()
def converge(problem: Problem, steps: int, starts: int) -> Tensor:
    """The best vector of a search from many starts, which the hardware can take."""
    ideal = _ideal_optima(problem, steps, starts)
    turned = _turned(problem, ideal[0], min(starts, _TURNS))
    pool = [
        jump(problem, problem.start(phases), min(steps, _FIRST_JUMPS)) for phases in (*turned, *ideal[1:])
    ]
    for length, count in _ROUNDS:
        pool = [adam(problem, vector, min(steps, length)) for vector in ranked(pool, count)]
    best = adam(problem, jump(problem, best_of(pool).at, min(steps, _FIRST_JUMPS)).at, 2 * steps)
    if not _discrete_parts(problem, best.at):
        return best.at
    candidates = [best.at]
    if "surface" in _discrete_parts(
        problem, best.at
    ):  # with few states, the best may lie far from that optimum
        others = map(problem.start, _turned(problem, ideal[0], starts))
        candidates += ranked((anneal(problem, vector, min(steps, _FIRST_JUMPS)) for vector in others), 2)
    return best_of(
        _settled(problem, vector, steps // (1 + bool(n))) for n, vector in enumerate(candidates)
    ).at


def refine(problem: Problem, steps: int, move: Callable[[State], Tensor] = State.move) -> Tensor:
    """A few steps from one start. The result is differentiable in ``move``, through all later steps."""
    with torch.no_grad():
        starts = (
            problem.start(x)
            for phases in _quick_starts(problem)
            for x in _turned(problem, phases, _QUICK_TURNS)
        )
        start = jump(problem, best_of(Best(x, problem.value(x)) for x in starts).at, _QUICK_JUMPS).at
    end = adam(problem, start, steps, move=move).at
    if not _discrete_parts(problem, end):
        return end
    with torch.no_grad():
        settled = _settled(problem, end.detach(), steps).at
    return settled + (end - end.detach())


def _ideal_optima(problem: Problem, steps: int, starts: int) -> list[GroupPhases]:
    """Good designs for the ideal surface, the best first."""
    free = problem.group.ideal().continuous()
    if free.users == 1:
        return [
            _with_uplink(Point(free.everyone, x)) for x in ranked(finalists(free.everyone, steps, starts), 4)
        ]
    each = [ranked(group_finalists(task, steps, starts), 4) for task in _tasks(problem)]
    return [phases for place in zip(*each, strict=True) for phases in place]


def _quick_starts(problem: Problem) -> list[GroupPhases]:
    free = problem.group.ideal().continuous()
    if free.users == 1:
        return [_with_uplink(scouted(free.everyone, _QUICK_SCOUT_STEPS))]
    aims = Aims(free)
    leader, everyone = aims.leaders(1)
    starts = [ascend(zero_forcing_point(Task(free), aims.shared(leader)), _LEADER_STEPS, _QUICK_MOMENTUM).at]
    for task in _tasks(problem):
        starts.append(
            ascend(
                zero_forcing_point(task, aims.shared(everyone), spare=1), _SHARED_STEPS, _QUICK_MOMENTUM
            ).at
        )
    return starts


def _tasks(problem: Problem) -> list[Task]:
    """The sum rate starves some users, so any other objective also starts from a design that serves all."""
    free = problem.group.ideal().continuous()
    return [Task(free, fair) for fair in ((False,) if type(problem.objective) is SumRate else (True, False))]


def _with_uplink(point: Point) -> GroupPhases:
    """One user's phases, with the uplink precoder that has the water-filled rate."""
    system = point.bound.system
    beams = Whitened.of(point.total, *(beams_from_phases(x, system) for x in point.latent[1:]))
    send, receive = water_fill_modes(beams.effective, system.streams)
    return GroupPhases(*point.latent, (receive * linalg.abs2(send).sum(2, keepdim=True).sqrt())[:, :, None])


def _turned(problem: Problem, phases: GroupPhases, count: int) -> Iterable[GroupPhases]:
    count = 1 if problem.system.surface is None and problem.system.irs_bits is None else count
    return [phases._replace(irs=phases.irs + 2 * math.pi * turn / count) for turn in range(count)]


def _discrete_parts(problem: Problem, vector: Tensor) -> set[str]:
    settings = problem.parts(vector).surface
    surface = set() if problem.surface.rounded(settings, problem.system) is settings else {"surface"}
    return surface | ({"precoder", "combiner"} if problem.system.analog_bits else set())


def _settled(problem: Problem, vector: Tensor, steps: int) -> Best[Tensor]:
    """Round, and then search the discrete parts in turn with steps on the others."""
    held, parts, bits = _discrete_parts(problem, vector), problem.parts(vector), problem.system.analog_bits
    parts = parts._replace(
        precoder=toward_grid(parts.precoder, bits), combiner=toward_grid(parts.combiner, bits)
    )
    relaxed, vector = joined(parts), problem.rounded(joined(parts))
    best, share = Best(vector, problem.value(vector)), max(1, steps // 4)
    for turn, stiffness in enumerate(_STIFFNESSES):
        if "surface" in held:
            best = best.after(anneal(problem, best.at if turn else relaxed, 2 * share, stiffness))
            best = jump(problem, best.at, min(share, _FIRST_JUMPS))
        best = best.after(_with_searched_beams(problem, best.at, 2 * share)) if bits else best
        best = adam(problem, best.at, share, _LAST_PACE, held)
    return best


def _with_searched_beams(problem: Problem, vector: Tensor, steps: int) -> Best[Tensor]:
    """The closed-form walk on the analog grid under this surface, which goes by the rates alone."""
    parts, direct = problem.parts(vector), absorbed(problem.group, problem.design(vector).irs)
    phases = Phases(parts.precoder.new_zeros(len(vector), 1), parts.precoder, parts.combiner)
    if direct.users == 1:
        found: Phases | GroupPhases = search_grid(Point(direct.everyone, phases), steps).at
    else:
        task = Task(direct, fair=type(problem.objective) is not SumRate)
        found = search_grid(GroupPoint(task, GroupPhases(*phases, uplink_state(parts))), steps).at
    vector = problem.rounded(joined(parts._replace(precoder=found.precoder, combiner=found.combiner)))
    return Best(vector, problem.value(vector))
