"""The search for a group's design on the ideal surface: successive halving among selections of users."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...numerics.draws import Streams
from ...physics.bound_group import BoundGroup
from ..baseband.zero_forcing import best_closed_form, zero_forcing_point
from ..per_channel import Best, best_of, ranked
from ..reflection.sharing import Aims
from .ascent import MOMENTUM, ascend, search_grid, toward_grid
from .group_point import GroupPhases, GroupPoint, Task
from .point import phase_bits
from .starts import TRIAL_STEPS
from .together import together

AIMING_STEPS = 4  # of each user's own scout
SHORT_MOMENTUM = 0.6  # the best for a few dozen steps, and MOMENTUM for more than so many:
_SHORT = 50
# Beside a leader's one: each user's share of the IRS and factor on the power; and the power that all share.
_OTHERS_SHARE, _OTHERS_FAVOUR, _SPARE = 0.1, 0.3, 0.1
_LEFT_OUT_SHARE, _LEFT_OUT_FAVOUR = 0.02, 1e-3  # the like, for a user whom a selection leaves out
_ROUNDED_PASSES = 3  # over the baseband, which rounding has left behind


class Selection(NamedTuple):
    """Whom a start serves: the arguments of ``zero_forcing_point``, for each group."""

    irs: Tensor
    favour: Tensor
    spare: Tensor


class Effort(NamedTuple):
    """The steps from each start; how many of the best go on, and for how long; and the steps of the best."""

    trial: int
    finalists: int
    further: int
    last: int

    @classmethod
    def thorough(cls, steps: int) -> "Effort":
        return cls(min(steps, TRIAL_STEPS), 4, min(steps, 2 * TRIAL_STEPS), steps)

    def times(self, factor: int) -> "Effort":
        return Effort(factor * self.trial, self.finalists, factor * self.further, factor * self.last)


def everyone(aims: Aims) -> Selection:
    """All users share the IRS and have power on all streams. The ascent drops those that interfere."""
    ones = torch.ones_like(aims.snr)
    return Selection(aims.shared(ones), ones, ones[:, 0])


def led_by(aims: Aims, mark: Tensor, share: Tensor | float = 1.0, favour: Tensor | float = 1.0) -> Selection:
    """The user of the one-hot ``[B, U]`` mark comes first. The factors change each user's part."""
    irs = aims.shared((mark + _OTHERS_SHARE) * share)
    return Selection(irs, (mark + _OTHERS_FAVOUR) * favour, torch.full_like(mark[:, 0], _SPARE))


def only(aims: Aims, marks: Tensor) -> Selection:
    """The users of the ``[B, U]`` marks, with all their streams. An ascent may still revive others."""
    return Selection(
        aims.shared(marks + _LEFT_OUT_SHARE), marks + _LEFT_OUT_FAVOUR, torch.ones_like(marks[:, 0])
    )


def few_selections(aims: Aims, leaders: int, sizes: Iterable[int]) -> list[Selection]:
    """Everyone; only the first users, for each of these sizes; and each of the first ``leaders`` ahead."""
    users = aims.group.users
    marks = aims.leaders(users)[:users]
    firsts = [only(aims, torch.stack(marks[:size]).sum(0)) for size in sorted(set(sizes)) if size < users]
    return [everyone(aims), *firsts, *(led_by(aims, mark) for mark in marks[:leaders])]


def many_selections(aims: Aims, count: int) -> list[Selection]:
    """Those, as far as ``count`` allows; and then subsets and shares at random."""
    users = aims.group.users
    selections = few_selections(aims, count // 2, range(1, (count + 1) // 2))
    # Drawn by rank and not by position, so that the users' order does not matter.
    leaders = torch.stack(aims.leaders(users)[:users], 2)
    numbers = torch.arange(count - len(selections), device=leaders.device)
    for index, draw in enumerate(Streams.numbered(numbers, "converged").uniform("users", 3, users)):
        share, power, turn = (leaders @ draw.T.to(leaders.dtype)).unbind(2)
        if index % 2:  # about half of the users, and never none
            share = power = (share >= share.mean(1, keepdim=True)).to(share.dtype)
        irs = aims.shared((share.square() + _LEFT_OUT_SHARE) * linalg.cis(2 * math.pi * turn))
        selections.append(Selection(irs, power**4 + _LEFT_OUT_FAVOUR, torch.ones_like(share[:, 0])))
    return selections


def group_finalists(task: Task, steps: int, starts: int) -> list[Best[GroupPhases]]:
    """The best few ends of ascents from the closed form and from ``starts`` selections."""
    effort, selections = Effort.thorough(steps), many_selections(Aims(task.group, AIMING_STEPS), starts)
    trials = _trials(task, [_closed_form(task)], selections, effort)
    return _improved(task, ranked(trials, effort.finalists), effort.further)


def search_group(
    task: Task, aims: Aims, selections: Sequence[Selection], effort: Effort, closed_form: bool = False
) -> Best[GroupPhases]:
    """The best that ascents from ``selections`` find, and on a grid the best that walks find from their ends.

    Args:
        closed_form: Start from the design of ``ZeroForcing`` too, so that the result is never below it.
    """
    free = task._replace(group=task.group.continuous())
    trials = _trials(free, [_closed_form(free)] if closed_form else [], selections, effort)
    best = _halved(free, trials, effort)
    if not any(phase_bits(task.group.system)):
        return best
    # Rounding may favour other users than continuous phases do, or one user alone.
    ends = [best.at, *ranked(trials, 2 * effort.finalists)]
    starts = [best.at, *(_turned_to_grid(task, end) for end in ends)]
    starts += [_closed_form(task)] if closed_form else []
    marks = aims.leaders(effort.finalists)
    alone = [Selection(aims.shared(mark), mark, torch.zeros_like(mark[:, 0])) for mark in marks]
    return _halved(task, _trials(task, starts, alone, effort), effort)


def _closed_form(task: Task) -> GroupPhases:
    return best_closed_form(task._replace(guarded=False)).latent


def _halved(task: Task, trials: list[Best[GroupPhases]], effort: Effort) -> Best[GroupPhases]:
    if effort.further:
        trials = _improved(task, ranked(trials, effort.finalists), effort.further)
    return _improve(GroupPoint(task, best_of(trials).at), effort.last)


def _trials(
    task: Task, starts: Sequence[GroupPhases], selections: Sequence[Selection], effort: Effort
) -> list[Best[GroupPhases]]:
    """The first round: from each of these phases, and then from each selection."""

    def search(group: BoundGroup, own: Selection) -> Best[GroupPhases]:
        return _improve(zero_forcing_point(task._replace(group=group), *own), effort.trial)

    return _improved(task, starts, effort.trial) + together(task.group, selections, search)


def _improved(task: Task, starts: Sequence[GroupPhases], steps: int) -> list[Best[GroupPhases]]:
    def search(group: BoundGroup, own: GroupPhases) -> Best[GroupPhases]:
        return _improve(GroupPoint(task._replace(group=group), own), steps)

    return together(task.group, starts, search)


def _improve(point: GroupPoint, steps: int) -> Best[GroupPhases]:
    if any(phase_bits(point.bound.system)):
        return point.best().after(search_grid(point.settled(_ROUNDED_PASSES), steps))
    return ascend(point, steps, SHORT_MOMENTUM if steps <= _SHORT else MOMENTUM)


def _turned_to_grid(task: Task, phases: GroupPhases) -> GroupPhases:
    """Continuous phases, turned so that rounding loses least. The baseband undoes the combiners' turns."""
    irs, precoder, combiner = map(toward_grid, phases, phase_bits(task.group.system))
    turns = linalg.cis(phases.combiner - combiner)[:, :1].unflatten(2, (task.group.users, -1, 1))
    return GroupPhases(irs, precoder, combiner, phases.baseband * turns)
