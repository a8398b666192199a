"""Where one user's ascent on the ideal surface starts: the closed form, and the best of many settings."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...numerics.draws import Streams
from ...physics.bound import BoundChannel, TotalChannel
from ..analog.selection import select_beams, subspace_phases
from ..per_channel import Best, ranked
from ..phases import irs_from_phases, phases_of
from ..reflection.alignment import reflect_aligned
from ..reflection.digital_ascent import scout, steady_schedule
from ..reflection.sharing import PAIRS, even_mix
from .ascent import ascend, search_grid, toward_grid
from .point import Phases, Point, phase_bits
from .together import together

# Each round of scouts: its steps, the heats that they take in turn, and how many of the best go on. In the
# first round every other scout runs hot, which finds the optima with many streams.
_ROUNDS = ((16, (1, 30), 8), (40, (1,), 4))
TRIAL_STEPS = 16  # enough hybrid steps to tell which start leads highest
_SHORT_MOMENTUM = 0.7  # the best for some twenty steps
_BEAM_STEPS = 4  # of a last scout, which is there for its digital beams
# Of random phases beside a random mix of pairs: from a mild disturbance to nothing but noise.
_NOISE_LEVELS = (1, 4, 30)


def closed_form(
    bound: BoundChannel,
    beams: Callable[[TotalChannel], tuple[Tensor, Tensor]] = select_beams,
    irs: Tensor | None = None,
) -> Point:
    """An IRS, by default the expert's, under the better of the expert's ``beams`` and those of ``Subspace``.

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


def scouted(bound: BoundChannel, steps: int) -> Point:
    """The better of the closed form and of one scout from an even mix of pairs."""
    end = scout(bound, even_mix(bound), steady_schedule(steps, bound.amplitude))
    return closed_form(bound).or_better(end.point(bound))


def searched(bound: BoundChannel, steps: int) -> Point:
    """A scout from an even mix of pairs, an ascent, and on a grid a walk; each of about ``steps`` steps."""
    free = bound.continuous()
    start = scout(free, even_mix(free), steady_schedule(steps, bound.amplitude)).point(free)
    # A scout's one precoder for the whole band is further from the best beams.
    best = ascend(start, steps * (1 if bound.system.subcarriers == 1 else 3), _SHORT_MOMENTUM)
    if any(phase_bits(bound.system)):
        best = search_grid(on_grid(bound, best.at), 2 * steps)
    return Point(bound, best.at)


def on_grid(bound: BoundChannel, phases: Phases) -> Point:
    """Continuous phases, turned so that rounding them loses least."""
    return Point(bound, Phases(*map(toward_grid, phases, phase_bits(bound.system))))


def finalists(bound: BoundChannel, steps: int, starts: int) -> list[Best[Phases]]:
    """Successive halving: scouts from ``starts`` settings, and short hybrid ascents from the best few."""
    surfaces = list(_surfaces(bound, starts))
    for length, heats, survivors in _ROUNDS:
        schedules = [steady_schedule(min(steps, length), bound.amplitude, heat) for heat in heats]
        scouts = [_Scout(irs, own.expand(len(irs), -1, -1)) for irs, own in zip(surfaces, cycle(schedules))]
        surfaces = ranked(together(bound, scouts, _scouted_surface), survivors)
    fitted = together(bound, surfaces, partial(_with_beams, steps=min(steps, _BEAM_STEPS)))
    subspace = Point.subspace(bound.reflect(linalg.cis(fitted[0].irs)))
    phases = [closed_form(bound).latent, fitted[0], subspace.latent, *fitted[1:]]
    return together(bound, phases, lambda own, start: ascend(Point(own, start), min(steps, TRIAL_STEPS)))


class _Scout(NamedTuple):
    irs: Tensor
    schedule: Tensor


def _scouted_surface(bound: BoundChannel, start: _Scout) -> Best[Tensor]:
    end = scout(bound, *start)
    return Best(end.total.irs, end.rate)


def _with_beams(bound: BoundChannel, irs: Tensor, steps: int) -> Phases:
    return scout(bound, irs, steady_schedule(steps, bound.amplitude)).phases()


def _surfaces(bound: BoundChannel, count: int) -> Iterator[Tensor]:
    """An even mix of pairs, the strongest pair both ways round, and then random mixes under random phases."""
    pairs, snr = bound.strongest_pairs(PAIRS)
    fixed = [even_mix(bound), pairs[:, 0], -pairs[:, 0], *map(linalg.cis, bound.focusing_phases()[1:])]
    yield from fixed[:count]
    streams = Streams.numbered(torch.arange(max(0, count - len(fixed)), device=snr.device), "converged")
    mixes = streams.complex_normal("mix", PAIRS).to(pairs.dtype)
    noises = streams.complex_normal("noise", bound.system.irs_elements).to(pairs.dtype)
    for mix, noise, level in zip(mixes, noises, cycle(_NOISE_LEVELS)):
        yield linalg.unit(((mix * (snr > 0))[:, None] @ pairs)[:, 0] + level * noise)
