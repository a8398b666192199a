"""The searches for any problem: from designs for its surrogate to a local optimum, by autograd."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..numerics import Best, Streams, best_of, ranked
from ..physics import AnyDesign, ProportionalFair, SumRate, absorbed, bind, is_plain, unbound
from ..stages import MultiUserPhases, Phases
from .driver import Round, multistart
from .forward.variables import Variables
from .problem import Problem
from .steps.adam import State, adam
from .steps.ascent import search_grid, toward_grid
from .steps.coordinate_search import anneal, coordinate_search, local_search
from .steps.lbfgs import lbfgs
from .surrogate import Surrogate, with_best_levels
from .tuning import Stage


@torch.no_grad()
def search(problem: Problem, steps: int, starts: int, known: AnyDesign | None = None) -> Variables:
    """Return the best variables that the hardware can take, of a search from many starts.

    Args:
        known: A good design for this problem, as one more start.
    """
    surrogate, tuning = Surrogate(problem), problem.tuning
    few = min(steps, tuning.coordinate_steps)
    first, *others = surrogate.local_optima(steps, starts)
    pool = [*surrogate.rotated_starts(first, min(starts, tuning.rotations)), *map(surrogate.start, others)]
    pool += surrogate.linearized_starts(starts)
    if known is not None:
        pool.append(problem.by_instance(problem.forward.from_design(known)))
    pool += _at_other_snrs(problem, surrogate, min(steps, tuning.offset_steps))
    plan = tuning.adam_rounds if surrogate.is_close else tuning.long_adam_rounds
    first_round = Round(_centered(coordinate_search), few)
    best = best_of(multistart(problem, pool, first_round, *_adam_rounds(plan, steps)))
    # Lone users compete among themselves, as they settle sooner and would crowd out the other starts.
    if designs := surrogate.single_user_designs(min(starts, tuning.lone_users)):
        lone = [
            x for own in designs for x in surrogate.rotated_starts(own, min(starts, tuning.lone_rotations))
        ]
        best = best_of(
            [best, *multistart(problem, lone, first_round, *_adam_rounds([tuning.lone_round], steps))]
        )
    # The best selection of users may want another power than the first design did.
    best = coordinate_search(problem, problem.centered(with_best_levels(problem, best.at)), few)
    best = adam(problem, best.at, 2 * steps)
    if problem.bound.is_coupled and not problem.constraints:  # Adam crawls along a resonance
        best = lbfgs(problem, best.at, 3 * steps)
    if not (discrete := problem.discrete_parts(best.at)):
        return best.at
    results = [_discretized(problem, best.at, steps)]
    if "surface" in discrete:  # with few states, the best may lie far from the continuous optimum
        annealed = (anneal(problem, start, few) for start in surrogate.rotated_starts(first, starts))
        results += [_discretized(problem, start, steps // 2) for start in ranked(annealed, 2)]
        if not surrogate.is_close:
            pool = [*pool[-starts:], *(result.at for result in results)]
            found = multistart(problem, pool, Round(local_search, min(steps, tuning.local_steps)))
            results.append(_discretized(problem, best_of(found).at, steps // 2))
    return best_of(results).at


def quick_search(problem: Problem, steps: int, *moves: Callable[[State], Tensor]) -> Variables:
    """Return the end of a few steps from one start. It is differentiable in each move.

    Args:
        moves: Rules for Adam's steps, of which each channel keeps the best; by default the plain one.
    """
    with torch.no_grad():
        surrogate, tuning = Surrogate(problem), problem.tuning
        designs = surrogate.quick_designs()
        starts = [x for own in designs for x in surrogate.rotated_starts(own, tuning.quick_rotations)]
        starts += surrogate.linearized_starts(tuning.quick_rotations)
        start = best_of(map(problem.candidate, starts)).at
        start = coordinate_search(problem, start, tuning.quick_coordinate_steps).at
        if problem.constraints:  # the start ignores them, and some can be met only at a lower power
            start = with_best_levels(problem, adam(problem, problem.centered(start), steps).at)
    start = problem.centered(start)
    return best_of(_descended(problem, start, steps, move) for move in moves or [State.move]).at


def _descended(
    problem: Problem, start: Variables, steps: int, move: Callable[[State], Tensor]
) -> Best[Variables]:
    end = adam(problem, start, steps, move=move)
    if not problem.discrete_parts(end.at):
        return end
    with torch.no_grad():
        discrete = _discretized(problem, end.at.detached(), steps)
    return Best(discrete.at.with_gradient_of(end.at), discrete.value)


@torch.no_grad()
def shared_surface_search(problem: Problem, steps: int, starts: int) -> Variables:
    """Return the best variables for a problem with many scenarios.

    Half of the starts are surfaces that suit single scenarios, and the others are random.
    """
    surrogate, scenarios, tuning = Surrogate(problem), problem.scenarios, problem.tuning
    designs, pool = surrogate.quick_designs(), []
    streams = Streams.numbered(torch.arange(starts, device=designs[0].irs.device), "scenarios")
    for start, turns in enumerate(streams.uniform("irs", problem.system.irs_elements).to(designs[0].irs)):
        own = designs[start // 2 % len(designs)].irs[scenarios - 1 - start * scenarios // starts :: scenarios]
        irs = (2 * math.pi * turns).expand_as(own) if start % 2 else own
        # The last design serves all users, and an ascent drops those that it should.
        pool.append(surrogate.start(designs[-1]._replace(irs=irs.repeat_interleave(scenarios, 0))))
    best = best_of(multistart(problem, pool, *_adam_rounds(tuning.scenario_rounds, steps)))
    best = coordinate_search(problem, problem.centered(best.at), min(steps, tuning.coordinate_steps))
    end = adam(problem, best.at, steps).at
    return _discretized(problem, end, steps).at if problem.discrete_parts(end) else end


def _adam_rounds(plan: Iterable[Stage], steps: int) -> list[Round]:
    return [Round(_centered(adam), min(steps, length), count) for length, count in plan]


def _centered(
    step_rule: Callable[..., Best[Variables]],
) -> Callable[[Problem, Variables, int], Best[Variables]]:
    return lambda problem, start, steps: step_rule(problem, problem.centered(start), steps)


def _at_other_snrs(problem: Problem, surrogate: Surrogate, steps: int) -> Iterator[Variables]:
    """Yield quick designs for other noise levels, unless the surrogate's own search has tried as much."""
    system, objective = problem.system, ProportionalFair() if problem.forward.equal_rates else SumRate()
    if is_plain(system) and not problem.requirements.saves_power:
        return
    power = system.power_dbm + 10 * surrogate.share.log10()
    for offset_db in problem.tuning.snr_offsets_db:
        other = replace(system, power_dbm=power, noise_dbm=max(system.noise_dbm - offset_db, -300))
        bound = bind(unbound(problem.bound), other)
        easier = replace(problem, bound=bound, objective=objective, fixed={}, constraints=())
        design = easier.design(quick_search(easier, steps))
        yield surrogate.at_levels(problem.by_instance(problem.forward.from_design(design)))


def _discretized(problem: Problem, variables: Variables, steps: int) -> Best[Variables]:
    """Round, and then search the discrete fields in turn with Adam's steps on the others."""
    discrete, part = problem.discrete_parts(variables), max(1, steps // 4)
    rows, tuning, (tx, rx) = problem.by_scenario(variables), problem.tuning, problem.system.ends
    rows = rows._replace(
        precoder=toward_grid(rows.precoder, tx.bits), combiner=toward_grid(rows.combiner, rx.bits)
    )
    relaxed = problem.by_instance(rows)._replace(**problem.fixed)
    best = problem.candidate(problem.rounded(relaxed))
    # Beside its states, a surface with more than a phase has settings that are continuous.
    fixed = discrete if is_plain(problem.system) else discrete - {"surface"}
    for turn, weight in enumerate(tuning.annealing_weights):
        if "surface" in discrete:
            best = best.after(anneal(problem, best.at if turn else relaxed, 2 * part, weight))
            best = coordinate_search(problem, best.at, min(part, tuning.coordinate_steps), rounding=True)
        best = best.after(_with_searched_beams(problem, best.at, 2 * part)) if tx.bits or rx.bits else best
        rest = replace(problem, fixed={name: getattr(best.at, name) for name in (*problem.fixed, *fixed)})
        best = adam(rest, problem.centered(best.at), part, tuning.last_step_scale, rounding=fixed != discrete)
    return best


def _with_searched_beams(problem: Problem, variables: Variables, steps: int) -> Best[Variables]:
    """Run the closed-form search on the analog grid under this IRS. It goes by the rates alone."""
    objective = SumRate() if problem.requirements.alpha == 0 else ProportionalFair()
    direct = problem.plain(absorbed(problem.group, problem.design(variables).irs), objective)
    rows = problem.by_scenario(variables)
    phases = Phases(rows.precoder.new_zeros(len(rows.precoder), 1), rows.precoder, rows.combiner)
    start = phases if direct.group.users == 1 else MultiUserPhases(*phases, rows.uplink_state())
    found = search_grid(direct.point(start), steps).at
    rows = rows._replace(precoder=found.precoder, combiner=found.combiner)
    return problem.candidate(problem.rounded(problem.by_instance(rows)._replace(**problem.fixed)))
