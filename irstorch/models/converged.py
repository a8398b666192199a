"""The yardstick: every phase optimised for each channel."""

import math
from collections.abc import Iterator
from functools import partial, reduce
from itertools import cycle

import torch
from torch import Tensor

from ..numerics import checks, linalg
from ..numerics.draws import Streams
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design, MultiUserDesign
from ..physics.rate import check_objective
from ..stages.baseband.precoding import DualUplink
from ..stages.baseband.zero_forcing import Aims, zero_forcing_point
from ..stages.optimization.ascent import ascend, search_grid, toward_grid
from ..stages.optimization.group_point import GroupPhases, GroupPoint, Task
from ..stages.optimization.point import Best, Phases, Point, design_from_phases, phase_bits
from ..stages.reflection.digital_ascent import PAIRS, scout, share_pairs, steady_schedule
from .base import Model
from .expert import Expert
from .layers.sharing import EVEN_SHARES
from .refiner import closed_form
from .zero_forcing import best_closed_form

# Each round of scouts: its steps, the heats that they take in turn, and how many of the best go on. In the
# first round every other scout runs hot, which finds the optima with many streams.
_ROUNDS = ((16, (1, 30), 8), (40, (1,), 4))
_TRIAL_STEPS = 16


class Converged(Model):
    """Ascent on all phases with the exact baseband, from the best of many starts. It finds a local optimum.

    With few-bit phase shifters it goes on to search the grid, from the rounded optimum and from the
    rounded closed-form design.

    Args:
        steps: Steps from the most promising start, and again for each search of the grid. No earlier phase
            of the search takes more.
        starts: IRS settings to scout from.
        objective: For groups, ``"sum_rate"`` or ``"proportional_fair"``.
    """

    _native_values_per_phase = 24
    starts, objective = 24, "sum_rate"  # for a whole model that irstorch 0.1 pickled

    def __init__(self, steps: int = 100, starts: int = 24, objective: str = "sum_rate") -> None:
        super().__init__()
        self.steps, self.starts = checks.integer("steps", steps), checks.integer("starts", starts, 1, 10_000)
        self.objective = check_objective(objective)

    def design(self, bound: BoundChannel) -> Design:
        bound = bound.detached()
        free = bound.continuous()
        trials = (ascend(point, min(self.steps, _TRIAL_STEPS)) for point in self._candidates(free))
        best = ascend(Point(free, reduce(Best.after, trials).phases), self.steps)
        bits = phase_bits(bound.system)
        if any(bits):
            starts = (Phases(*map(toward_grid, best.phases, bits)), closed_form(bound, Expert()).latent)
            best = reduce(Best.after, (search_grid(Point(bound, start), self.steps) for start in starts))
        return design_from_phases(bound, best.phases)

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        if group.users == 1:
            return super().design_group(group)
        task = Task(group.detached(), DualUplink, self.objective == "proportional_fair")
        free = task._replace(group=task.group.continuous())
        ends = [ascend(point, min(self.steps, _TRIAL_STEPS)) for point in _group_starts(free, self.starts)]
        places = torch.stack([end.rate for end in ends], 1).topk(min(4, len(ends))).indices
        stacks = [torch.stack(parts, 1) for parts in zip(*(end.phases for end in ends), strict=True)]
        rows = torch.arange(group.samples, device=places.device)
        seconds = (
            GroupPoint(free, GroupPhases(*(x[rows, place] for x in stacks))) for place in places.unbind(1)
        )
        best = reduce(Best.after, (ascend(point, min(self.steps, 2 * _TRIAL_STEPS)) for point in seconds))
        best = ascend(GroupPoint(free, best.phases), self.steps)
        bits = phase_bits(group.system)
        if any(bits):
            irs = toward_grid(best.phases.irs, bits[0])
            starts = (
                GroupPoint(task, best.phases).settled(6),
                zero_forcing_point(task, irs),
                best_closed_form(task),
            )
            best = reduce(Best.after, (search_grid(point, self.steps) for point in starts))
        return GroupPoint(task, best.phases).design()

    def _candidates(self, bound: BoundChannel) -> Iterator[Point]:
        yield closed_form(bound, Expert())
        surfaces = list(_starts(bound, self.starts))
        for steps, heats, survivors in _ROUNDS:
            schedules = [steady_schedule(min(self.steps, steps), bound.amplitude, heat) for heat in heats]
            ends = [
                (end.total.irs, end.rate) for end in map(partial(scout, bound), surfaces, cycle(schedules))
            ]
            stack, rates = (torch.stack(parts, 1) for parts in zip(*ends, strict=True))
            surfaces = list(linalg.take_rows(stack, rates.topk(min(survivors, len(ends))).indices).unbind(1))
        for place, irs in enumerate(surfaces):
            end = scout(bound, irs, steady_schedule(min(self.steps, 4), bound.amplitude, heat=1))
            yield end.point(bound)
            if place == 0:
                yield Point.subspace(end.total)


def _starts(bound: BoundChannel, count: int) -> Iterator[Tensor]:
    """The strongest pair both ways round, an even mix of pairs, and then random mixes under random phases."""
    pairs, snr = bound.strongest_pairs(PAIRS)
    fixed = [share_pairs(pairs, snr, snr.new_tensor(EVEN_SHARES)), pairs[:, 0], -pairs[:, 0]]
    yield from fixed[:count]
    streams = Streams.numbered(torch.arange(max(0, count - len(fixed)), device=snr.device), "converged")
    mixes = streams.complex_normal("mix", PAIRS).to(pairs.dtype)
    noises = streams.complex_normal("noise", bound.system.irs_elements).to(pairs.dtype)
    for index, (mix, noise) in enumerate(zip(mixes, noises, strict=True)):
        yield linalg.unit(((mix * (snr > 0))[:, None] @ pairs)[:, 0] + (1, 4, 30)[index % 3] * noise)


def _group_starts(task: Task, count: int) -> Iterator[GroupPoint]:
    """The closed form; the IRS shared by all and aimed at each; then shared by ever other selections."""
    aims = Aims(task.group)
    marks = aims.leaders(task.group.users)
    everyone, leaders = marks[-1], torch.stack(marks[:-1], 2)
    yield best_closed_form(task)
    for mark in (everyone, *marks[:-1])[:count]:
        yield zero_forcing_point(task, aims.shared(mark), 0.3 + mark)
    # Drawn by rank and not by position, so that the users' order does not matter.
    streams = Streams.numbered(torch.arange(max(0, count - len(marks)), device=everyone.device), "converged")
    for index, draw in enumerate(streams.uniform("users", 3, task.group.users).to(everyone.dtype)):
        share, power, turn = (leaders @ draw.T).unbind(2)
        irs = aims.shared(share.square() * linalg.cis(2 * math.pi * turn))
        yield zero_forcing_point(task, irs, (power if index % 2 else share) ** 4 + 1e-3, spare=1.0)
