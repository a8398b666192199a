"""Starts for any problem: designs for a surrogate problem, which has the ideal surface and a closed form."""

import math
from dataclasses import replace
from itertools import product

import torch

from ..numerics import Best, Streams, best_of, cis, ranked
from ..physics import BoundGroup, ProportionalFair, SumRate, is_plain, radiated_watts, requirements_of
from ..stages import MultiUserPhases, Point, Whitened, analog_beams, water_filled_state
from . import multi_user, single_user
from .driver import for_each_start
from .forward.variables import Variables
from .problem import Problem
from .starts.irs_patterns import UserPatterns
from .starts.zero_forcing import Selection, all_users, only_users, zero_forcing_point
from .steps.ascent import MOMENTUM, ascend


class Surrogate:
    """The problem on the ideal surface with continuous phases, at about the power and the gain that are best.

    The best surface at the full power may be a poor one at the power that the objective prefers.

    Attributes:
        share: Of the TX's budget, for each scenario.
        is_close: It leaves out neither coupling nor constraints, so its best designs are near the real ones.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, forward, group = problem, problem.forward, problem.group
        self._tuning = problem.tuning
        if forward.equal_rates:
            group = BoundGroup(group.everyone, torch.ones_like(group.weights), group.system)
        self._group, self.share = forward.surrogate(group).continuous(), torch.ones_like(group.amplitude)
        self._levels: dict[str, torch.Tensor] = {}
        self.is_close = not (problem.bound.is_coupled or problem.constraints)
        # Any bound from above on a metric is met at a low power, where the best design seldom lies.
        wants_less = problem.requirements.by_rates or requirements_of(problem.objective).saves_power
        if forward.levels and (wants_less or "log_gain" in forward.levels):
            best = with_best_levels(problem, self.start(self._rough_design()))
            design = problem.design(best)
            budget = problem.system.subcarriers * group.amplitude.square()
            self.share = radiated_watts(design).to(budget) / budget
            self._group = forward.surrogate(group, design.irs, self.share).continuous()
            self._levels = {name: getattr(best, name) for name in forward.levels}

    def start(self, phases: MultiUserPhases) -> Variables:
        """Return the variables of the real problem for a design of this one."""
        return self.at_levels(self._problem.by_instance(self._problem.forward.from_ideal(phases)))

    def at_levels(self, variables: Variables) -> Variables:
        return self._problem.centered(variables._replace(**self._levels))

    def rotated_starts(self, phases: MultiUserPhases, count: int) -> list[Variables]:
        """Return starts under ``count`` common phases of the IRS, if the surface prefers some."""
        system = self._problem.system
        indifferent = (self._problem.bound.is_ideal or not is_plain(system)) and system.irs_bits is None
        count = 1 if indifferent else count
        return [self.start(phases._replace(irs=phases.irs + 2 * math.pi * n / count)) for n in range(count)]

    def linearized_starts(self, count: int) -> list[Variables]:
        """Return designs for the channel as linearised about ``count`` random surfaces, if it is not linear.

        The surrogate itself is linearised about zero, and misses every path with more than one reflection.
        """
        problem, like = self._problem, self._group.amplitude
        if not problem.bound.is_coupled:
            return []
        streams = Streams.numbered(torch.arange(count, device=like.device), "linearisation")
        turns = streams.uniform("irs", problem.system.irs_elements).to(like.dtype)

        def design_near(own: Problem, irs: torch.Tensor) -> MultiUserPhases:
            irs = irs.repeat_interleave(own.scenarios, 0)
            near = replace(own, bound=own.bound.linearized(irs).ideal(), fixed={})
            return Surrogate(near).quick_designs()[-1]

        surfaces = cis(2 * math.pi * turns)[:, None].expand(-1, len(like) // problem.scenarios, -1)
        return list(map(self.start, for_each_start(problem, list(surfaces), design_near)))

    def local_optima(self, steps: int, starts: int) -> list[MultiUserPhases]:
        """Return good designs from a thorough search, the best first."""
        if self._group.users == 1:
            own = self._problem.plain(self._group.everyone, SumRate())
            optima = ranked(single_user.local_optima(own, steps, starts), self._tuning.optima)
            return [_with_uplink(own.point(phases)) for phases in optima]
        each = [
            ranked(multi_user.local_optima(own, steps, starts), self._tuning.optima)
            for own in self._problems()
        ]
        return [phases for place in zip(*each, strict=True) for phases in place]

    def single_user_designs(self, count: int) -> list[MultiUserPhases]:
        """Return a design for each of the ``count`` top users alone, if serving one may be best.

        The users' order on the ideal surface need not be that on the real one.
        """
        if (
            self._group.users == 1
            or self._problem.forward.equal_rates
            or self._problem.requirements.alpha == 1
        ):
            return []
        patterns, own = UserPatterns(self._group, self._tuning.short_steps), self._with(SumRate())
        alone = [only_users(patterns, mask) for mask in patterns.top_users(count)]
        return for_each_start(own, alone, _ascended, self._tuning.short_steps)

    def quick_designs(self) -> list[MultiUserPhases]:
        """Return a few designs from short ascents."""
        if self._group.users == 1:
            return [_with_uplink(single_user.warm_start(self._group.everyone, self._tuning.warm_start_steps))]
        patterns = UserPatterns(self._group)
        top = Selection(patterns.combined(patterns.top_users(1)[0]))
        designs = [_ascended(self._with(SumRate()), top, self._tuning.short_steps)]
        shared = all_users(patterns)
        return designs + [_ascended(own, shared, self._tuning.shared_steps) for own in self._problems()]

    def _rough_design(self) -> MultiUserPhases:
        if self._group.users == 1:
            return _with_uplink(single_user.warm_start(self._group.everyone, self._tuning.short_steps))
        selection = all_users(UserPatterns(self._group))
        return _ascended(self._problems()[-1], selection, self._tuning.short_steps, MOMENTUM)

    def _problems(self) -> list[Problem]:
        """The sum rate starves some users, so any other objective also starts from a fair design."""
        problems = []
        if self._problem.requirements.alpha != 0:
            problems.append(self._with(ProportionalFair()))
        if not self._problem.forward.equal_rates:
            problems.append(self._with(SumRate()))
        return problems

    def _with(self, objective: SumRate | ProportionalFair) -> Problem:
        return self._problem.plain(self._group, objective)


def with_best_levels(problem: Problem, variables: Variables) -> Variables:
    """Return the same design at the best of a few powers and gains. A target rate sets its own power."""

    def scored(own: Problem, start: Variables) -> Best[Variables]:
        return own.candidate(own.centered(start))

    if "log_power" in problem.forward.levels and not problem.forward.equal_rates:
        choices = [
            variables._replace(log_power=variables.log_power + x) for x in problem.tuning.log_power_changes
        ]
        variables = best_of(for_each_start(problem, [variables, *choices], scored)).at
    if "log_gain" in problem.forward.levels:
        # Where a high gain drowns the direct link, nothing has told on which side of it the reflection lies.
        response = problem.surface.response(variables.surface, problem.system)
        opposite = problem.surface.nearest(-response, problem.system)
        changes = product((variables.surface, opposite), problem.tuning.log_gain_changes)
        choices = [variables._replace(surface=own, log_gain=variables.log_gain + x) for own, x in changes]
        variables = best_of(for_each_start(problem, [variables, *choices], scored)).at
    return variables


def _ascended(
    problem: Problem, selection: Selection, steps: int, momentum: float | None = None
) -> MultiUserPhases:
    """The steps of a group are damped, so it takes twice as many."""
    momentum = problem.tuning.surrogate_momentum if momentum is None else momentum
    return ascend(zero_forcing_point(problem, selection), 2 * steps, momentum).at


def _with_uplink(point: Point) -> MultiUserPhases:
    """Return one user's phases, with the uplink precoder that has the water-filled rate."""
    system = point.bound.system
    beams = Whitened.of(point.total, *analog_beams(point.latent, system))
    return MultiUserPhases(*point.latent, water_filled_state(beams.effective, system.streams))
