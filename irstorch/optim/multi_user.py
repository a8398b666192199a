"""The searches for several users on the ideal surface: successive halving among selections of users."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import Best, Streams, cis, ranked
from ..stages import MultiUserPhases, MultiUserPoint, is_quantized, phase_bits
from .driver import Round, for_each_start, multistart
from .problem import Problem
from .starts.irs_patterns import UserPatterns
from .starts.zero_forcing import Selection, all_users, only_users, zero_forcing_design, zero_forcing_phases
from .steps.ascent import MOMENTUM, SHORT_MOMENTUM, ascend, search_grid, toward_grid


class Budget(NamedTuple):
    """The steps of the three rounds of a search, and how many starts enter the second."""

    first_steps: int
    second_starts: int
    second_steps: int
    last_steps: int
    closed_form: bool = False  # the design of ``ZeroForcing`` is one more start


def search(problem: Problem, steps: int, starts: int) -> MultiUserPoint:
    """Return the best that a search from ``starts`` selections finds. It is never below ``ZeroForcing``."""
    selections = _Selections(problem)
    budget = Budget(min(steps, 16), 4, min(steps, 32), steps, closed_form=True)
    return _search(problem, selections, selections.many(starts), budget)


def quick_search(problem: Problem, length: int) -> MultiUserPoint:
    """Return the best of a search from a few selections, with two to four ``length`` steps from each."""
    system, users, tuning = problem.system, problem.group.users, problem.tuning
    selections = _Selections(problem)
    simple = system.rx_elements * system.subcarriers == 1 and users <= min(system.tx_chains, tuning.few_users)
    if simple and not is_quantized(system):
        if system.irs_elements + system.tx_elements * system.tx_chains < tuning.few_phases:
            length *= 2
        budget = Budget(2 * length, 1, 0, 8 * length)
        return _search(problem, selections, selections.few(2, [2]), budget)
    chosen = selections.few(tuning.few_users, (1, 2, (users + 1) // 2, system.tx_chains))
    return _search(problem, selections, chosen, Budget(4 * length, 3, 4 * length, 8 * length))


def local_optima(problem: Problem, steps: int, starts: int) -> list[Best[MultiUserPhases]]:
    """Return the ends of short ascents from ``ZeroForcing`` and from ``starts`` selections of users."""
    selections = _Selections(problem).many(starts)
    phases = [zero_forcing_design(problem).latent, *for_each_start(problem, selections, zero_forcing_phases)]
    return multistart(problem, phases, Round(_improve, min(steps, problem.tuning.optimum_steps)))


def _search(
    problem: Problem, patterns: UserPatterns, chosen: list[Selection], budget: Budget
) -> MultiUserPoint:
    """Search with continuous phases, and then on any grid from where that ended."""
    free = problem.on(problem.group.continuous()) if is_quantized(problem.system) else problem
    best, first = _rounds(free, [], chosen, budget)
    if free is not problem:
        # Rounding may favour other users than continuous phases do, or one user alone.
        ends = [_toward_grid(problem, end) for end in (best, *ranked(first, 2 * budget.second_starts))]
        alone = [only_users(patterns, mask) for mask in patterns.top_users_and_all(budget.second_starts)]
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
        return point.best().after(
            search_grid(point.with_baseband_steps(problem.tuning.rounding_steps), steps)
        )
    return ascend(point, steps, SHORT_MOMENTUM if steps <= problem.tuning.short_ascent else MOMENTUM)


class _Selections(UserPatterns):
    """Makes the initial selections of users."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.group, problem.tuning.pattern_steps)
        self._tuning = problem.tuning

    def few(self, preferred: int, sizes: Iterable[int]) -> list[Selection]:
        """Return all users; only the top users, for each of these sizes; and each of the first preferred."""
        masks = self.top_users(self.group.users)
        tops = [sum(masks[1:size], masks[0]) for size in sorted(set(sizes)) if size < len(masks)]
        subsets = [self._subset(top + self._tuning.unselected_irs_weight, top) for top in tops]
        return [all_users(self), *subsets, *map(self._preferring, masks[:preferred])]

    def many(self, count: int) -> list[Selection]:
        """Return :meth:`few` as far as ``count`` allows, and then subsets and shares at random."""
        users, selections = self.group.users, self.few(count // 2, range(1, (count + 1) // 2))
        by_rank = torch.stack(self.top_users(users), 2)  # so that the users' order does not matter
        numbers = torch.arange(count - len(selections), device=by_rank.device)
        for index, draw in enumerate(Streams.numbered(numbers, "converged").uniform("users", 3, users)):
            share, power, turn = (by_rank @ draw.T.to(by_rank.dtype)).unbind(2)
            if index % 2:  # about half of the users, and never none
                share = power = (share >= share.mean(1, keepdim=True)).to(share.dtype)
            weights = (share.square() + self._tuning.unselected_irs_weight) * cis(2 * math.pi * turn)
            selections.append(self._subset(weights, power**4))
        return selections

    def _preferring(self, mask: Tensor) -> Selection:
        tuning = self._tuning
        uniform = torch.full_like(mask[:, 0], tuning.uniform_power)
        return Selection(self.combined(mask + tuning.other_irs_weight), mask + tuning.other_power, uniform)

    def _subset(self, irs_weights: Tensor, powers: Tensor) -> Selection:
        powers = powers + self._tuning.unselected_power
        return Selection(self.combined(irs_weights), powers, torch.ones_like(powers[:, 0]))


def _toward_grid(problem: Problem, phases: MultiUserPhases) -> MultiUserPhases:
    """Rotate continuous phases so that rounding loses least. The baseband undoes the combiners' rotations."""
    irs, precoder, combiner = map(toward_grid, phases, phase_bits(problem.system))
    turns = cis(phases.combiner - combiner)[:, :1].unflatten(2, (problem.group.users, -1, 1))
    return MultiUserPhases(irs, precoder, combiner, phases.baseband * turns)
