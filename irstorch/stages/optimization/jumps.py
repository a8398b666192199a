"""The general optimiser's search among each element's settings, which reaches what no gradient leads to.

All elements move at once, each to the alternative ``s`` that does best under a local model of the objective.
With the gradient ``g`` at the present coefficient ``c``, that is ``Re(g^* s) - stiffness / 2 * |s - c|^2``.
Without stiffness, this is the exact step for one antenna at each end. A surface may give the best setting in
closed form, in place of a list of alternatives.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...numerics import linalg
from ...numerics.draws import Streams
from ...physics.design import check_shape
from ...physics.surfaces.base import last_defined
from ...physics.surfaces.trial import response_of
from ..per_channel import Best, best_of, per_channel, select
from .problem import Evaluation, Problem

# Relative to the typical gradient: the stiffness at first, and its factors after a jump that rose and after
# one that fell. They are no powers of each other, so no value comes twice.
_FIRST_STIFFNESS, _RELIEF, _RESTRAINT = 0.1, 0.45, 3.5
_LEAST_GAIN = 1e-5  # of the same gradient; a smaller one is rounding
# Of the same gradient, in each real part; chosen by the rate on one-bit validation channels.
_FIRST_NOISE = 0.4


def jump(problem: Problem, start: Tensor, rounds: int, exact: bool = False) -> Best[Tensor]:
    """A few jumps, each taken back if it loses. An element stays unless an alternative is better.

    Args:
        exact: Round each jump to what the hardware can take.
    """
    if (options := _options(problem, start)) is None:
        return Best(start, problem.value(start))
    here = problem.evaluate(start)
    stiffness = torch.full_like(here.value[:, None], _FIRST_STIFFNESS)
    for _ in range(rounds):
        vector = options(here, _pull(here), stiffness, _LEAST_GAIN)
        trial = problem.evaluate(problem.rounded(vector) if exact else vector)
        kept = trial.value >= here.value
        here = select(kept, trial, here)
        stiffness = select(kept, stiffness * _RELIEF, stiffness * _RESTRAINT)
    return Best(here.at, here.value)


def anneal(problem: Problem, start: Tensor, rounds: int, stiffness: float = 0.0) -> Best[Tensor]:
    """The best point of a walk among discrete settings, from a ``start`` that may lie between them.

    No jump is taken back, and noise on the gradient fades to nothing. It is the same noise for every channel.
    """
    if (options := _options(problem, start)) is None:
        return Best(problem.rounded(start), problem.value(problem.rounded(start)))
    here = problem.evaluate(start)
    visited: list[Best[Tensor]] = []
    streams = Streams.numbered(torch.arange(1, device=start.device), "annealing")
    for step in range(rounds):
        pull, held = _pull(here), torch.full_like(here.value[:, None], stiffness * bool(step))
        noise = streams.normal(step, len(pull), pull.shape[2]).transpose(0, 1).to(pull.dtype)
        level = _FIRST_NOISE * max(0, min(1, 1.3 - 1.5 * (step + 1) / rounds)) * bool(step)
        here = problem.evaluate(problem.rounded(options(here, pull + level * noise, held, -math.inf)))
        visited = [best_of([*visited, Best(here.at, here.value)])]
    return visited[0]


def _options(problem: Problem, like: Tensor) -> Callable[[Evaluation, Tensor, Tensor, float], Tensor] | None:
    """What gives the vector after a jump, from the pull, the stiffness and the least gain."""
    surface = problem.surface
    prefers_facing = last_defined(surface, "facing", "alternatives") == "facing"
    if not prefers_facing and (settings := surface.alternatives(problem.system, like)) is not None:
        return _Alternatives(problem, settings).chosen
    return partial(_faced, problem) if last_defined(surface, "facing") else None


def _faced(problem: Problem, here: Evaluation, pull: Tensor, stiffness: Tensor, margin: float) -> Tensor:
    parts, present = problem.parts(here.at), here.response
    force = torch.complex(*pull.unflatten(2, (-1, 2)).unbind(3)).movedim(0, -1).reshape(present.shape)
    # Relative to the typical coefficient, so that the stiffness means the same on every surface.
    present = present * (linalg.energy(present.flatten(1)) / len(pull)).rsqrt().view(
        -1, *[1] * (present.ndim - 1)
    )
    aim = force + per_channel(stiffness + _LEAST_GAIN, present) * present
    if (settings := problem.surface.facing(aim, parts.surface, problem.system)) is None:
        alternatives = problem.surface.alternatives(problem.system, here.at)
        if alternatives is None:
            return here.at
        return _Alternatives(problem, alternatives).chosen(here, pull, stiffness, margin)
    check_shape(f"{type(problem.surface).__name__}.facing", settings, parts.surface.shape)
    return parts._replace(surface=settings).joined()


class _Alternatives:
    """The surface's alternatives, and their responses."""

    def __init__(self, problem: Problem, settings: Tensor) -> None:
        self._problem, self._settings = problem, settings
        responses = _by_element(response_of(settings, problem.system))
        self._table = torch.cat([responses, _energy(responses)], 2).mT

    def chosen(self, here: Evaluation, pull: Tensor, stiffness: Tensor, margin: float) -> Tensor:
        """The vector in which each element has its best alternative, if that gains more than ``margin``."""
        present, parts = _by_element(here.response), self._problem.parts(here.at)
        aim, half = pull + stiffness * present, stiffness / 2
        score, index = linalg.largest_product(torch.cat([aim, -half.expand(len(aim), -1, 1)], 2), self._table)
        better = score > ((aim * present).sum(2, keepdim=True) - half * _energy(present))[..., 0] + margin
        new = self._settings[index.T, torch.arange(len(aim), device=aim.device)].flatten(0, 1)
        surface = new.where(per_channel(better.T.flatten(), new), parts.surface.flatten(0, 1))
        return parts._replace(surface=surface.view_as(parts.surface)).joined()


def _pull(here: Evaluation) -> Tensor:
    """The gradient in the response, with a mean square of one over the elements."""
    gradient = _by_element(here.response_gradient)
    gradient = gradient * linalg.power_or_zero(gradient.abs().amax((0, 2), keepdim=True), -1)
    return gradient * linalg.power_or_zero(_energy(gradient).mean(0), -0.5)


def _by_element(response: Tensor) -> Tensor:
    """``[n, ..., M]`` coefficients to ``[M, n, parts]`` real numbers."""
    return torch.view_as_real(response.resolve_conj()).movedim(-2, 0).flatten(2)


def _energy(parts: Tensor) -> Tensor:
    return parts.square().sum(2, keepdim=True)
