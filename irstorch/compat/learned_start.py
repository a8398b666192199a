"""``MultiUserRefiner(search_steps=0)``, frozen as the weights of ``multiuser_v1`` were trained with it."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..layers.across_users import AcrossUsers
from ..numerics import linalg
from ..numerics.per_channel import Best, best_of
from ..optim.problem import Problem
from ..optim.starts.irs_patterns import UserPatterns
from ..optim.starts.zero_forcing import Selection, zero_forcing_point
from ..optim.steps.ascent import ascend, search_grid
from ..physics.design import MultiUserDesign
from ..stages.gradient.iterate import is_quantized
from ..stages.gradient.multi_user_point import MultiUserPhases, MultiUserPoint

_TOP_USERS = 3  # that the IRS is tried on
_PATTERN_STEPS = 4
_POWER_STEPS = 2
_MOMENTUM = 0.6


def network(hidden: int) -> AcrossUsers:
    return AcrossUsers(5, 2 * hidden, 2)


def design(
    problem: Problem, opening: AcrossUsers, steps: int, correct: Callable[..., MultiUserPhases]
) -> MultiUserDesign:
    """A network sets each user's share of the IRS and of the power, and undamped steps follow."""
    problem = replace(problem, damped=False)
    free, system, users = problem.on(problem.group.continuous()), problem.system, problem.group.users
    patterns = UserPatterns(free.group, _PATTERN_STEPS)
    weights = patterns.group.weights * linalg.power_or_zero(patterns.group.weights.amax(1, keepdim=True), -1)
    levels = [snr.clamp_max(1e9).log1p() / 4 - 1 for snr in (patterns.snr, patterns.direct_snr)]
    chains = torch.full_like(weights, min(2, system.tx_chains / users) - 1)

    def start(mask: Tensor) -> MultiUserPoint:
        share, power = (3 * opening(torch.stack([*levels, weights, mask, chains], 2))).exp().unbind(2)
        selection = Selection(patterns.combined((mask + 0.1) * share), (mask + 0.3) * power, 0.1)
        return zero_forcing_point(free, selection).with_baseband_steps(_POWER_STEPS)

    with torch.no_grad():
        masks = patterns.top_users_and_all(_TOP_USERS)
        mask = best_of(Best(mask, ascend(start(mask), 1).value) for mask in masks).at
    best = ascend(start(mask), steps, _MOMENTUM, correct)
    if is_quantized(system):
        best = search_grid(problem.point(best.at).with_baseband_steps(_POWER_STEPS), steps)
    return problem.point(best.at).design()
