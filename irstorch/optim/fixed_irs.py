"""The best beams and baseband under an IRS setting that is given."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..numerics import checks, linalg
from ..numerics.dtypes import to_complex
from ..numerics.per_channel import best_of
from ..physics.binding import Bound, ChannelLike, GroupLike, absorbed
from ..physics.bound_group import BoundGroup
from ..physics.chunking import Footprint, in_chunks
from ..physics.design import MultiUserDesign, check_shape, group_of_one
from ..physics.objectives.base import Objective, requirements_of
from ..physics.objectives.sum_rate import SumRate
from ..physics.surfaces.base import amplifiers_of, irs_shape
from ..physics.system import System
from ..stages.baseband.precoding import DualUplink
from ..stages.gradient.point import Point
from .general import quick_search
from .problem import Problem, differentiable
from .starts.zero_forcing import Selection, zero_forcing_point
from .steps.ascent import improve
from .tuning import DEFAULT_SEARCH, SearchTuning

STEPS = 25


def design_for_irs(irs: Tensor, channel: ChannelLike | GroupLike, system: System, steps: int = STEPS) -> Any:
    """Optimise the analog beams and the baseband for a given IRS setting.

    They maximise the rate, or for groups the weighted sum rate, by gradient ascent, and carry no gradient. At
    an optimum their dependence on ``irs`` adds nothing to the gradient of the rate (the envelope theorem). So
    a network that outputs only the IRS can be trained through this function.

    Args:
        irs: The complex IRS coefficients as in ``Design.irs``, which are ``[B, M]`` on an ordinary surface.
        channel: A batch of ``B`` channels or groups, as paths or matrices.
        system: A system with any passive surface. An active surface raises a ``ValueError``.
        steps: The number of ascent steps.

    Returns:
        A :class:`Design`, or for groups a :class:`MultiUserDesign`, whose ``irs`` keeps its gradient.
    """
    check_shape("irs", irs, (channel.samples, *irs_shape(system)))
    checks.integer("steps", steps)
    if amplifiers_of(system) is not None:
        raise ValueError("an active surface's noise and power depend on the beams too; use Converged")

    def design(rows: slice, bound: Bound) -> Any:
        own, group = irs[rows].to(to_complex(bound.amplitude.dtype)), BoundGroup.of(bound)
        if group.users > 1:
            return for_group(group, own, steps)
        direct = absorbed(group.everyone.detached(), own.detach()).detached()
        best = Point(direct, improve(Point.subspace(direct.aligned()), steps).at).design()._replace(irs=own)
        return group_of_one(best) if isinstance(bound, BoundGroup) else best

    return in_chunks(design, channel, system, Footprint(per_phase=12))


def design_under(
    irs: Tensor, channel: Any, system: System, objective: Objective, tuning: SearchTuning
) -> Any:
    """Optimise the beams as :func:`design_for_irs` does, for any objective and any surface.

    An active surface keeps the setting that is nearest to ``irs``, at the common gain that is best.
    """
    if amplifiers_of(system) is None and requirements_of(objective).alpha == 0:
        return design_for_irs(irs, channel, system)

    def design(rows: slice, bound: Bound) -> Any:
        with torch.no_grad(), differentiable(Problem(bound, objective, tuning=tuning)) as problem:
            setting = problem.surface.nearest(irs[rows].to(to_complex(bound.amplitude.dtype)).clone(), system)
            problem = replace(problem, fixed={"surface": setting})
            found = problem.design(quick_search(problem, STEPS))
        return found if amplifiers_of(system) else found._replace(irs=irs[rows].to(found.irs.dtype))

    return in_chunks(design, channel, system, Footprint(per_phase=24))


def for_group(group: BoundGroup, irs: Tensor, steps: int = STEPS) -> MultiUserDesign:
    direct = absorbed(group.detached(), irs.detach()).detached()
    problem = Problem(direct, SumRate(), fixed={}, precoding=DualUplink)  # torch.compile fails on defaults
    unused = group.amplitude.new_zeros(group.samples, 1)
    # Two starts, because the best precoder may serve all users or just the strongest.
    selections = [Selection(unused, uniform_power=share) for share in (0.01, 3.0)]
    if group.users * group.system.streams > group.system.tx_chains:  # then it matters which streams stay
        preferred = (
            linalg.eye(group.users, group.users, unused)[: DEFAULT_SEARCH.few_users]
            + DEFAULT_SEARCH.other_power
        )
        selections += [
            Selection(unused, x.expand(group.samples, -1), DEFAULT_SEARCH.uniform_power) for x in preferred
        ]
    best = best_of(improve(zero_forcing_point(problem, selection), steps) for selection in selections)
    return problem.point(best.at).design()._replace(irs=irs)
