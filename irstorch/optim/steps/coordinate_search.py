"""The element-wise step rule for the IRS, which reaches settings that no gradient leads to.

All elements move at once, each to the setting whose coefficient ``s`` does best under a proximal model of the
objective. With the gradient ``g`` at the present coefficient ``c``, that is

    Re(g^* s) - proximal weight / 2 * |s - c|^2

At a weight of zero this is the exact step for one antenna at each end. A surface offers a list of settings,
in ``alternatives``, or the best one in closed form, in ``facing``.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...numerics import Best, Streams, best_of, linalg, over_largest, per_channel, power_or_zero, select
from ...physics import check_shape, last_defined, response_of
from ..driver import for_each_start
from ..forward.variables import Variables
from ..problem import Evaluation, Problem

Proposal = Callable[[Evaluation, Tensor, Tensor, float], Variables]


def coordinate_search(
    problem: Problem, start: Variables, steps: int, rounding: bool = False
) -> Best[Variables]:
    """Take a few steps, and undo each that loses. An element stays unless another setting is better.

    Args:
        rounding: Round each iterate to what the hardware can take.
    """
    if (propose := _proposal(problem, start)) is None:
        return problem.candidate(start)
    here, tuning = problem.evaluate(start), problem.tuning
    weight = torch.full_like(here.value[:, None], tuning.proximal_weight)
    for _ in range(steps):
        moved = propose(here, _normalized_gradient(here), weight, tuning.least_gain)
        trial = problem.evaluate(problem.rounded(moved) if rounding else moved)
        kept = trial.value >= here.value
        here = select(kept, trial, here)
        weight = select(kept, weight * tuning.proximal_decrease, weight * tuning.proximal_increase)
    return Best(here.at, here.value)


def anneal(problem: Problem, start: Variables, steps: int, proximal_weight: float = 0.0) -> Best[Variables]:
    """Return the best iterate of a random search among discrete settings. ``start`` may lie between them.

    No step is undone, and noise on the gradient fades to nothing. It is the same noise for every channel.
    """
    if (propose := _proposal(problem, start)) is None:
        return problem.candidate(problem.rounded(start))
    here = problem.evaluate(start)
    visited: list[Best[Variables]] = []
    streams = Streams.numbered(torch.arange(1, device=here.value.device), "annealing")
    for step in range(steps):
        gradient = _normalized_gradient(here)
        weight = torch.full_like(here.value[:, None], proximal_weight * bool(step))
        noise = streams.normal(step, len(gradient), gradient.shape[2]).transpose(0, 1).to(gradient.dtype)
        # Full noise for the first fifth of the steps, and none for about the last eighth.
        level = problem.tuning.annealing_noise * max(0, min(1, 1.3 - 1.5 * (step + 1) / steps)) * bool(step)
        here = problem.evaluate(problem.rounded(propose(here, gradient + level * noise, weight, -math.inf)))
        visited = [best_of([*visited, Best(here.at, here.value)])]
    return visited[0]


def local_search(problem: Problem, start: Variables, steps: int) -> Best[Variables]:
    """Change one element in each step: of the few that the gradient favours, the one that is truly best.

    It serves where the elements interact so much that the proximal model misleads.
    """
    start, settings = problem.rounded(start), problem.surface.alternatives(problem.system, start.surface)
    best = problem.candidate(start)
    if settings is None or "surface" in problem.fixed:
        return best
    responses = _by_element(response_of(settings, problem.system))
    rows, (elements, states) = torch.arange(len(best.value), device=settings.device), responses.shape[:2]
    for _ in range(steps):
        here = problem.evaluate(best.at)
        gradient, present = _normalized_gradient(here), _by_element(here.response)
        gain = gradient @ responses.mT - (gradient * present).sum(2, keepdim=True)
        gain = gain.masked_fill(torch.cdist(present, responses) < 1e-2, -math.inf).transpose(0, 1).flatten(1)
        neighbours = []
        for index in gain.topk(min(problem.tuning.neighbours, elements * (states - 1))).indices.unbind(1):
            element, state = index // states, index % states
            changed = best.at.surface.index_put((rows, element), settings[state, element])
            neighbours.append(best.at._replace(surface=changed))
        best = best_of([best, *for_each_start(problem, neighbours, Problem.candidate)])
    return best


def _proposal(problem: Problem, like: Variables) -> Proposal | None:
    """Return what makes a step from the gradient, the proximal weight and the least gain, if anything can."""
    surface = problem.surface
    if "surface" in problem.fixed:
        return None
    prefers_facing = last_defined(surface, "facing", "alternatives") == "facing"
    if not prefers_facing and (settings := surface.alternatives(problem.system, like.surface)) is not None:
        return _among(problem, settings)
    return partial(_in_closed_form, problem) if last_defined(surface, "facing") else None


def _in_closed_form(
    problem: Problem, here: Evaluation, gradient: Tensor, weight: Tensor, margin: float
) -> Variables:
    surface, present = problem.surface, here.response
    aim = torch.complex(*gradient.unflatten(2, (-1, 2)).unbind(3)).movedim(0, -1).reshape(present.shape)
    # Relative to the typical coefficient, so that the weight means the same on every surface.
    present = present * per_channel((linalg.energy(present.flatten(1)) / len(gradient)).rsqrt(), present)
    aim = aim + per_channel(weight + problem.tuning.least_gain, present) * present
    if (settings := surface.facing(aim, here.at.surface, problem.system)) is not None:
        check_shape(f"{type(surface).__name__}.facing", settings, here.at.surface.shape)
        return here.at._replace(surface=settings)
    settings = surface.alternatives(problem.system, here.at.surface)
    return here.at if settings is None else _among(problem, settings)(here, gradient, weight, margin)


def _among(problem: Problem, settings: Tensor) -> Proposal:
    """Each element takes the best of its ``[S, M, ...]`` settings, if that gains more than the margin."""
    responses = _by_element(response_of(settings, problem.system))
    table = torch.cat([responses, _energy(responses)], 2).mT

    def propose(here: Evaluation, gradient: Tensor, weight: Tensor, margin: float) -> Variables:
        present, old = _by_element(here.response), here.at.surface
        aim, half = gradient + weight * present, weight / 2
        score, index = linalg.largest_product(torch.cat([aim, -half.expand(len(aim), -1, 1)], 2), table)
        better = score > ((aim * present).sum(2, keepdim=True) - half * _energy(present))[..., 0] + margin
        new = settings[index.T, torch.arange(len(aim), device=aim.device)].flatten(0, 1)
        new = new.where(per_channel(better.T.flatten(), new), old.flatten(0, 1))
        return here.at._replace(surface=new.view_as(old))

    return propose


def _normalized_gradient(here: Evaluation) -> Tensor:
    """Return the gradient in the response, with a mean square of one over the elements."""
    gradient = _by_element(here.response_gradient)
    gradient = over_largest(gradient, (0, 2))
    return gradient * power_or_zero(_energy(gradient).mean(0), -0.5)


def _by_element(response: Tensor) -> Tensor:
    """``[n, ..., M]`` coefficients to ``[M, n, parts]`` real numbers."""
    return torch.view_as_real(response.resolve_conj()).movedim(-2, 0).flatten(2)


def _energy(parts: Tensor) -> Tensor:
    return parts.square().sum(2, keepdim=True)
