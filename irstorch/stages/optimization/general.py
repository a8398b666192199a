"""The general optimiser: from designs for the ideal surface to a local optimum of any problem."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...physics.binding import absorbed, bind
from ...physics.design import AnyDesign
from ...physics.objectives.proportional_fair import ProportionalFair
from ...physics.objectives.sum_rate import SumRate
from ...physics.surfaces.base import is_plain
from ..per_channel import Best, best_of, ranked
from .adam import State, adam
from .ascent import search_grid, toward_grid
from .ground import Ground, from_each, ground_of, ideal_optima, leveled, quick_starts, turned
from .group_point import GroupPhases, GroupPoint, Task
from .jumps import anneal, jump
from .point import Phases, Point
from .problem import Problem

# Common phases by which the best ideal design is turned. A real surface is better at some phases than at
# others.
_TURNS, _QUICK_TURNS = 12, 4
# Jumps from each start; then in each round Adam's steps, and how many of the best take them.
_FIRST_JUMPS, _ROUNDS = 4, ((12, 6), (30, 3))
_QUICK_JUMPS = 2  # of the learned model
# Of the two rounds of annealing. One user does best with none, and users who interfere need some.
_STIFFNESSES = (0.0, 0.25)
_LAST_PACE = 0.3  # of the steps that follow a search among discrete settings, which has little left to mend
# By how much the further starts lower the noise, and their steps.
_HEATS_DB, _TEMPERED_STEPS = (15, 5, -5), 12


@torch.no_grad()
def converge(problem: Problem, steps: int, starts: int, known: AnyDesign | None = None) -> Tensor:
    """The best vector of a search from many starts, which the hardware can take.

    Args:
        known: A good design for this problem, as one more start.
    """
    ground = ground_of(problem)
    ideal = ideal_optima(problem, ground.free, steps, starts)
    vectors = [
        ground.start(problem, x) for x in (*turned(problem, ideal[0], min(starts, _TURNS)), *ideal[1:])
    ]
    vectors += [] if known is None else [problem.start_from(known)]
    vectors += _tempered(problem, ground, min(steps, _TEMPERED_STEPS))
    pool = from_each(problem, vectors, jump, min(steps, _FIRST_JUMPS))
    for length, count in _ROUNDS:
        pool = from_each(problem, ranked(pool, count), adam, min(steps, length))
    best = jump(problem, problem.centred(leveled(problem, best_of(pool).at)), min(steps, _FIRST_JUMPS))
    best = adam(problem, best.at, 2 * steps)
    if not (discrete := problem.discrete_parts(best.at)):
        return best.at
    candidates = [best.at]
    if "surface" in discrete:  # with few states, the best may lie far from that optimum
        others = (ground.start(problem, x) for x in turned(problem, ideal[0], starts))
        candidates += ranked((anneal(problem, vector, min(steps, _FIRST_JUMPS)) for vector in others), 2)
    return best_of(
        _settled(problem, vector, steps // (1 + bool(n))) for n, vector in enumerate(candidates)
    ).at


def refine(problem: Problem, steps: int, move: Callable[[State], Tensor] = State.move) -> Tensor:
    """A few steps from one start. The result is differentiable in ``move``, through all later steps."""
    with torch.no_grad():
        ground = ground_of(problem)
        starts = (
            ground.start(problem, x)
            for phases in quick_starts(problem, ground.free)
            for x in turned(problem, phases, _QUICK_TURNS)
        )
        start = jump(problem, best_of(Best(x, problem.value(x)) for x in starts).at, _QUICK_JUMPS).at
    end = adam(problem, problem.centred(start), steps, move=move).at
    if not problem.discrete_parts(end):
        return end
    with torch.no_grad():
        settled = _settled(problem, end.detach(), steps).at
    return settled + (end - end.detach())


def _tempered(problem: Problem, ground: Ground, steps: int) -> Iterator[Tensor]:
    """Quick designs for other noise levels. They have other numbers of streams, which no gradient changes."""
    system, objective = problem.system, ProportionalFair() if problem.operation.equal_rates else SumRate()
    if (
        is_plain(system) and not problem.operation.saves_power
    ):  # the ideal surface's own search has tried that
        return
    power = system.power_dbm + 10 * ground.share.log10()
    for heat_db in _HEATS_DB:
        other = replace(system, power_dbm=power, noise_dbm=max(system.noise_dbm - heat_db, -300))
        easier = Problem(bind(problem.channel, other), objective)
        parts = problem.parts(problem.start_from(easier.design(refine(easier, steps))))
        yield problem.centred(parts._replace(**ground.levels).joined())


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
