"""The searches for one user on the ideal surface, by the closed-form step rule."""

from collections.abc import Callable, Iterator
from functools import reduce

import torch
from torch import Tensor

from ..numerics import Best, Streams, best_of, cis, linalg, ranked, with_fixed_phases
from ..physics import BoundChannel, TotalChannel, has_subarrays
from ..stages import (
    Phases,
    Point,
    irs_from_phases,
    is_quantized,
    phase_bits,
    phases_of,
    reflect_aligned,
    select_beams,
    subspace_phases,
)
from .driver import Round, for_each_start, multistart
from .problem import Problem
from .starts.digital_ascent import digital_ascent
from .starts.irs_patterns import PAIRS, even_mix
from .steps.ascent import ascend, search_grid, toward_grid
from .tuning import DEFAULT_SEARCH, SearchTuning


def search(problem: Problem, steps: int, starts: int) -> Point:
    """Return the best of :func:`local_optima` after a long ascent, and a search on any grid."""
    bound = problem.group.everyone
    free = problem.on(bound.continuous())
    best = ascend(free.point(best_of(local_optima(free, steps, starts)).at), steps)
    if is_quantized(bound.system):
        best = best_of(search_grid(start, steps) for start in (_on_grid(bound, best.at), closed_form(bound)))
    return Point(bound, best.at)


def quick_search(bound: BoundChannel, steps: int, tuning: SearchTuning = DEFAULT_SEARCH) -> Point:
    """Return the end of a digital ascent from an even mix, a hybrid one, and a search on any grid."""
    free = bound.continuous()
    start = digital_ascent(free, even_mix(free), steps).point(free)
    # One digital precoder for the whole band is further from the best beams.
    best = ascend(start, steps * (1 if bound.system.subcarriers == 1 else 3), tuning.quick_momentum)
    if is_quantized(bound.system):
        best = search_grid(_on_grid(bound, best.at), 2 * steps)
    return Point(bound, best.at)


def warm_start(bound: BoundChannel, steps: int) -> Point:
    """Return the better of the closed form and of one digital ascent from an even mix of pairs."""
    return closed_form(bound).or_better(digital_ascent(bound, even_mix(bound), steps).point(bound))


def closed_form(
    bound: BoundChannel,
    beams: Callable[[TotalChannel], tuple[Tensor, Tensor]] = select_beams,
    irs: Tensor | None = None,
) -> Point:
    """Return an IRS, by default the expert's, under the better of the expert's ``beams`` and ``Subspace``'s.

    Args:
        irs: ``[B, M]`` phases. Where plane waves do not fit, the default is the best focus. No
            gradient passes through the choice of the beams.
    """
    if irs is None and (focusing := bound.focusing_phases()):
        return reduce(Point.or_better, (closed_form(bound, beams, phases) for phases in focusing))
    if irs is None:
        total = reflect_aligned(bound)
        # Before rounding, to show how near the next grid point is.
        irs = phases_of(total.irs if bound.system.irs_bits is None else bound.strongest_pairs(1)[0][:, 0])
    else:
        total = bound.reflect(irs_from_phases(irs, bound.system))
    fixed = total.detached()
    subspace = Point(bound, Phases(irs, *subspace_phases(fixed)), total)
    if not bound.has_paths:
        return subspace
    return subspace.or_better(Point(bound, Phases(irs, *map(phases_of, beams(fixed))), total))


def local_optima(problem: Problem, steps: int, starts: int) -> list[Best[Phases]]:
    """Return the ends of short hybrid ascents, from the closed form and the best digital ascents."""
    bound, tuning = problem.group.everyone, problem.tuning
    results = multistart(
        problem,
        list(_irs_starts(bound, starts, tuning.start_noise)),
        Round(_digital, min(steps, tuning.first_steps)),
        Round(_digital, min(steps, tuning.second_steps), tuning.second_starts),
    )
    survivors = ranked(results, tuning.hybrid_starts)
    fitted = for_each_start(problem, survivors, _with_beams, min(steps, tuning.beam_steps))
    subspace = Point.subspace(bound.reflect(cis(fitted[0].irs)))
    phases = [closed_form(bound).latent, fitted[0], subspace.latent, *fitted[1:]]
    rounds = [Round(_hybrid, min(steps, tuning.hybrid_steps))]
    if has_subarrays(bound.system):  # their optima differ in which subarray serves which stream
        phases += _subarray_starts(bound, [own.irs for own in fitted], starts)
        rounds.append(Round(_hybrid, min(steps, tuning.second_steps), tuning.second_starts))
    return multistart(problem, phases, *rounds)


def _subarray_starts(bound: BoundChannel, surfaces: list[Tensor], count: int) -> Iterator[Phases]:
    """Yield these IRS phases in turn, with a random mix of the channel's modes on each chain."""
    system = bound.system
    modes = [bound.reflect(cis(irs)).subspaces(system.streams, system.streams) for irs in surfaces]
    streams = Streams.numbered(torch.arange(count, device=surfaces[0].device), "subarrays")
    mixes = [
        streams.complex_normal(name, system.streams, end.chains)
        for name, end in zip("tr", system.ends, strict=True)
    ]
    for start in range(count):
        own = start % len(surfaces)
        beams = (
            with_fixed_phases(x) @ mix[start].to(x.dtype) ** 3
            for x, mix in zip(modes[own], mixes, strict=True)
        )
        yield Phases(surfaces[own], *map(linalg.angle, beams))


def _digital(problem: Problem, irs: Tensor, steps: int) -> Best[Tensor]:
    end = digital_ascent(problem.group.everyone, irs, steps)
    return Best(end.total.irs, end.rate)


def _with_beams(problem: Problem, irs: Tensor, steps: int) -> Phases:
    return digital_ascent(problem.group.everyone, irs, steps).phases()


def _hybrid(problem: Problem, start: Phases, steps: int) -> Best[Phases]:
    return ascend(problem.point(start), steps)


def _on_grid(bound: BoundChannel, phases: Phases) -> Point:
    return Point(bound, Phases(*map(toward_grid, phases, phase_bits(bound.system))))


def _irs_starts(bound: BoundChannel, count: int, noise_weight: float) -> Iterator[Tensor]:
    """Yield an even mix of pairs, the strongest pair, any focus on it, and then noisy random mixes."""
    pairs, snr = bound.strongest_pairs(PAIRS)
    fixed = [even_mix(bound), pairs[:, 0], *map(cis, bound.focusing_phases()[1:])]
    yield from fixed[:count]
    streams = Streams.numbered(torch.arange(max(0, count - len(fixed)), device=snr.device), "converged")
    mixes = streams.complex_normal("mix", PAIRS).to(pairs.dtype)
    noises = streams.complex_normal("noise", bound.system.irs_elements).to(pairs.dtype)
    for mix, noise in zip(mixes, noises, strict=True):
        yield linalg.unit(((mix * (snr > 0))[:, None] @ pairs)[:, 0] + noise_weight * noise)
