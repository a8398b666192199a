"""Designs under an IRS setting that is given, or that is the nearest to one for the ideal surface."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..numerics import Config, best_of, checks, linalg, to_complex
from ..physics import (
    Bound,
    BoundGroup,
    ChannelLike,
    Footprint,
    GroupLike,
    MultiUserDesign,
    Objective,
    SumRate,
    System,
    absorbed,
    amplifiers_of,
    check_shape,
    feasible,
    group_of_one,
    in_chunks,
    irs_shape,
    is_plain,
    requirements_of,
)
from ..stages import DualUplink, Point
from .general import quick_search
from .problem import Problem, differentiable
from .starts.zero_forcing import Selection, zero_forcing_point
from .steps.ascent import improve
from .steps.coordinate_search import coordinate_search
from .tuning import DEFAULT_SEARCH, SearchTuning

STEPS = 25


def design_for_irs(
    irs: Tensor,
    channel: ChannelLike | GroupLike,
    system: System,
    steps: int = STEPS,
    tuning: SearchTuning | Config | None = None,
) -> Any:
    """Optimise the analog beams and the baseband for a given IRS setting.

    They maximise the rate, or for groups the weighted sum rate, by gradient ascent, and carry no gradient. At
    an optimum their dependence on ``irs`` adds nothing to the gradient of the rate (the envelope theorem). So
    a network that outputs only the IRS can be trained through this function.

    Args:
        irs: The complex IRS coefficients as in ``Design.irs``, which are ``[B, M]`` on an ordinary surface.
        channel: A batch of ``B`` channels or groups, as paths or matrices.
        system: A system with any passive surface. An active surface raises a ``ValueError``.
        steps: The number of ascent steps.
        tuning: A :class:`SearchTuning` or a dict, for the selection of users where the streams outnumber the
            TX chains.

    Returns:
        A :class:`Design`, or for groups a :class:`MultiUserDesign`, whose ``irs`` keeps its gradient.
    """
    check_shape("irs", irs, (channel.samples, *irs_shape(system)))
    checks.integer("steps", steps)
    constants = DEFAULT_SEARCH if tuning is None else SearchTuning.of(tuning)
    if amplifiers_of(system) is not None:
        raise ValueError("an active surface's noise and power depend on the beams too; use Converged")

    def design(rows: slice, bound: Bound) -> Any:
        own, group = irs[rows].to(to_complex(bound.amplitude.dtype)), BoundGroup.of(bound)
        if group.users > 1:
            return for_group(group, own, steps, constants)
        direct = absorbed(group.everyone.detached(), own.detach()).detached()
        best = Point(direct, improve(Point.subspace(direct.aligned()), steps).at).design()._replace(irs=own)
        return group_of_one(best) if isinstance(bound, BoundGroup) else best

    return in_chunks(design, channel, system, Footprint(per_phase=12))


def design_under(
    irs: Tensor,
    channel: Any,
    system: System,
    objective: Objective,
    steps: int = STEPS,
    tuning: SearchTuning = DEFAULT_SEARCH,
) -> Any:
    """Optimise the beams as :func:`design_for_irs` does, for any objective and any surface.

    An active surface keeps the setting that is nearest to ``irs``, at the common gain that is best.
    """
    if amplifiers_of(system) is None and requirements_of(objective).alpha == 0:
        return design_for_irs(irs, channel, system, steps, tuning)

    def design(rows: slice, bound: Bound) -> Any:
        with torch.no_grad(), differentiable(Problem(bound, objective, tuning=tuning)) as problem:
            setting = problem.surface.nearest(irs[rows].to(to_complex(bound.amplitude.dtype)).clone(), system)
            problem = replace(problem, fixed={"surface": setting})
            found = problem.design(quick_search(problem, steps))
        return found if amplifiers_of(system) else found._replace(irs=irs[rows].to(found.irs.dtype))

    return in_chunks(design, channel, system, Footprint(per_phase=24))


def for_group(
    group: BoundGroup, irs: Tensor, steps: int = STEPS, tuning: SearchTuning = DEFAULT_SEARCH
) -> MultiUserDesign:
    direct = absorbed(group.detached(), irs.detach()).detached()
    # torch.compile fails on the defaults of these fields.
    problem = Problem(direct, SumRate(), fixed={}, precoding=DualUplink, tuning=tuning)
    unused = group.amplitude.new_zeros(group.samples, 1)
    # Two starts, because the best precoder may serve all users or just the strongest.
    selections = [Selection(unused, uniform_power=share) for share in (0.01, 3.0)]
    if group.users * group.system.streams > group.system.tx_chains:  # then it matters which streams stay
        preferred = linalg.eye(group.users, group.users, unused)[: tuning.few_users] + tuning.other_power
        selections += [
            Selection(unused, x.expand(group.samples, -1), tuning.uniform_power) for x in preferred
        ]
    best = best_of(improve(zero_forcing_point(problem, selection), steps) for selection in selections)
    return problem.point(best.at).design()._replace(irs=irs)


@dataclass(frozen=True)
class Projection:
    """How a model that knows only the ideal surface serves any other.

    A surface with one passive coefficient an element takes its nearest setting, which ``irs_from_phases``
    gives. Onto a beyond-diagonal, STAR or active surface, the design keeps its analog beams, and gets a few
    element-wise steps and a baseband to fit. Gradients in its phases pass straight through.

    Attributes:
        redesign: The model ascends the ideal surface's gradient. It first designs for that surface, and then
            designs the beams and the baseband again under the nearest setting.
        sees_coupling: The model makes no use of a gradient, so it can take a coupled channel as it is. Any
            other designs as if there were no coupling.
        steps: Element-wise ones. From the best ideal design, four take single antennas to within 1% of the
            optimum for blocks.
    """

    redesign: bool = False
    sees_coupling: bool = False
    steps: int = 4

    def __call__(self, design_for: Callable[[Any], Any], bound: Any) -> Any:
        bound = bound if self.sees_coupling else bound.linearized()
        if not is_plain(bound.system):
            return self._by_element_wise_steps(design_for, bound)
        if bound.system.surface is None or not self.redesign:
            return design_for(bound)
        irs = feasible(design_for(bound.ideal()).irs, bound.system)
        return design_for(absorbed(bound, irs))._replace(irs=irs)

    def _by_element_wise_steps(self, design_for: Callable[[Any], Any], bound: Any) -> Any:
        with differentiable(Problem(bound)) as problem:
            design = design_for(problem.forward.surrogate(bound))
            irs = problem.forward.initial_irs(design.irs.clone())
            start = problem.forward.from_design(design._replace(irs=irs))
            with torch.no_grad():
                end = start.detached()
                end = coordinate_search(problem, end, self.steps).at if self.steps else end
                if self.steps and problem.discrete_parts(end):
                    end = coordinate_search(problem, problem.rounded(end), self.steps, rounding=True).at
            return problem.design(problem.rounded(end).with_gradient_of(start))
