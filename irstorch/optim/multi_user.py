"""The searches for several users on the ideal surface: successive halving among selections of users."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.draws import Streams
from ..numerics.per_channel import Best, ranked
from ..stages.gradient.iterate import is_quantized, phase_bits
from ..stages.gradient.multi_user_point import MultiUserPhases, MultiUserPoint
from .multistart import Round, for_each_start, multistart
from .problem import Problem
from .starts.irs_patterns import UserPatterns
from .starts.zero_forcing import Selection, all_users, zero_forcing_design, zero_forcing_phases
from .steps.ascent import MOMENTUM, SHORT_MOMENTUM, ascend, search_grid, toward_grid


class Config(NamedTuple):
    """All were set on validation groups. A user who is preferred or selected has the weight one."""

    pattern_steps: int = 4  # of each user's own digital ascent
    other_irs_weight: float = 0.1  # beside a preferred user, each one's share of the IRS
    other_power: float = 0.3  # and factor on the power
    uniform_power: float = 0.1  # and the power that all share
    unselected_irs_weight: float = 0.02
    unselected_power: float = 1e-3  # enough for an ascent to revive that user
    short_ascent: int = 50  # up to so many steps, less momentum is better
    few_users: int = 4  # more users, several antennas or subcarriers, and grids all have more local optima
    few_phases: int = 400  # with fewer, a step costs little beside a call, so a quick search is twice as long
    optimum_steps: int = 24  # of each start for another search
    rounding_steps: int = 3  # on the baseband, which rounding has left behind


class Budget(NamedTuple):
    """The steps of the three rounds of a search, and how many starts enter the second."""

    first_steps: int
    second_starts: int
    second_steps: int
    last_steps: int
    closed_form: bool = False  # the design of ``ZeroForcing`` is one more start


CONFIG = Config()


def search(problem: Problem, steps: int, starts: int) -> MultiUserPoint:
    """Return the best that a search from ``starts`` selections finds. It is never below ``ZeroForcing``."""
    patterns = UserPatterns(problem.group, CONFIG.pattern_steps)
    budget = Budget(min(steps, 16), 4, min(steps, 32), steps, closed_form=True)
    return _search(problem, patterns, _many_selections(patterns, starts), budget)


def quick_search(problem: Problem, length: int) -> MultiUserPoint:
    """Return the best of a search from a few selections, with two to four ``length`` steps from each."""
    system, users = problem.system, problem.group.users
    patterns = UserPatterns(problem.group, CONFIG.pattern_steps)
    simple = system.rx_elements * system.subcarriers == 1 and users <= min(system.tx_chains, CONFIG.few_users)
    if simple and not is_quantized(system):
        length *= 1 + (system.irs_elements + system.tx_elements * system.tx_chains < CONFIG.few_phases)
        budget = Budget(2 * length, 1, 0, 8 * length)
        return _search(problem, patterns, _few_selections(patterns, 2, [2]), budget)
    selections = _few_selections(patterns, CONFIG.few_users, (1, 2, (users + 1) // 2, system.tx_chains))
    return _search(problem, patterns, selections, Budget(4 * length, 3, 4 * length, 8 * length))


def local_optima(problem: Problem, steps: int, starts: int) -> list[Best[MultiUserPhases]]:
    """Return the ends of short ascents from ``ZeroForcing`` and from ``starts`` selections of users."""
    selections = _many_selections(UserPatterns(problem.group, CONFIG.pattern_steps), starts)
    phases = [zero_forcing_design(problem).latent, *for_each_start(problem, selections, zero_forcing_phases)]
    return multistart(problem, phases, Round(_improve, min(steps, CONFIG.optimum_steps)))


def _search(
    problem: Problem, patterns: UserPatterns, chosen: list[Selection], budget: Budget
) -> MultiUserPoint:
    """Search with continuous phases, and then on any grid from where that ended."""
    free = problem.on(problem.group.continuous()) if is_quantized(problem.system) else problem
    best, first = _rounds(free, [], chosen, budget)
    if free is not problem:
        # Rounding may favour other users than continuous phases do, or one user alone.
        ends = [_toward_grid(problem, end) for end in (best, *ranked(first, 2 * budget.second_starts))]
        masks = patterns.top_users_and_all(budget.second_starts)
        alone = [Selection(patterns.combined(mask), mask, torch.zeros_like(mask[:, 0])) for mask in masks]
        best, _ = _rounds(problem, [best, *ends], alone, budget)
    return problem.point(best)


def _rounds(
    problem: Problem, starts: list[MultiUserPhases], selections: list[Selection], budget: Budget
) -> tuple[MultiUserPhases, list[Best[MultiUserPhases]]]:
    """Return the result of the last round, and those of the first."""
    starts = [*starts, zero_forcing_design(problem).latent] if budget.closed_form else starts
    starts = starts + for_each_start(problem, selections, zero_forcing_phases)
    first = multistart(problem, starts, Round(_improve, budget.first_steps))
    later = (Round(_improve, steps) for steps in (budget.second_steps, budget.last_steps) if steps)
    return multistart(problem, ranked(first, budget.second_starts), *later)[0].at, first


def _improve(problem: Problem, start: MultiUserPhases, steps: int) -> Best[MultiUserPhases]:
    point = problem.point(start)
    if is_quantized(problem.system):
        return point.best().after(search_grid(point.with_baseband_steps(CONFIG.rounding_steps), steps))
    return ascend(point, steps, SHORT_MOMENTUM if steps <= CONFIG.short_ascent else MOMENTUM)


def _few_selections(patterns: UserPatterns, preferred: int, sizes: Iterable[int]) -> list[Selection]:
    """Return all users; only the top users, for each of these sizes; and each of the very first preferred."""
    users = patterns.group.users
    masks = patterns.top_users(users)
    tops = [torch.stack(masks[:size]).sum(0) for size in sorted(set(sizes)) if size < users]
    subsets = [_subset(patterns, top + CONFIG.unselected_irs_weight, top) for top in tops]
    return [all_users(patterns), *subsets, *(_preferring(patterns, mask) for mask in masks[:preferred])]


def _many_selections(patterns: UserPatterns, count: int) -> list[Selection]:
    """Return :func:`_few_selections` as far as ``count`` allows, and then subsets and shares at random."""
    users = patterns.group.users
    selections = _few_selections(patterns, count // 2, range(1, (count + 1) // 2))
    by_rank = torch.stack(patterns.top_users(users), 2)  # so that the users' order does not matter
    numbers = torch.arange(count - len(selections), device=by_rank.device)
    for index, draw in enumerate(Streams.numbered(numbers, "converged").uniform("users", 3, users)):
        share, power, turn = (by_rank @ draw.T.to(by_rank.dtype)).unbind(2)
        if index % 2:  # about half of the users, and never none
            share = power = (share >= share.mean(1, keepdim=True)).to(share.dtype)
        weights = (share.square() + CONFIG.unselected_irs_weight) * linalg.cis(2 * math.pi * turn)
        selections.append(_subset(patterns, weights, power**4))
    return selections


def _preferring(patterns: UserPatterns, mask: Tensor) -> Selection:
    uniform = torch.full_like(mask[:, 0], CONFIG.uniform_power)
    return Selection(patterns.combined(mask + CONFIG.other_irs_weight), mask + CONFIG.other_power, uniform)


def _subset(patterns: UserPatterns, irs_weights: Tensor, powers: Tensor) -> Selection:
    irs = patterns.combined(irs_weights)
    return Selection(irs, powers + CONFIG.unselected_power, torch.ones_like(powers[:, 0]))


def _toward_grid(problem: Problem, phases: MultiUserPhases) -> MultiUserPhases:
    """Rotate continuous phases so that rounding loses least. The baseband undoes the combiners' rotations."""
    irs, precoder, combiner = map(toward_grid, phases, phase_bits(problem.system))
    turns = linalg.cis(phases.combiner - combiner)[:, :1].unflatten(2, (problem.group.users, -1, 1))
    return MultiUserPhases(irs, precoder, combiner, phases.baseband * turns)
