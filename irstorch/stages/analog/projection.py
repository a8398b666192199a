"""The projection of analog beams for fully connected arrays onto any other architecture.

Cutting each beam to its chain's antennas would give the strongest stream only one subarray. So the chains are
also shared among the ``n`` strongest modes for each ``n``, and every channel keeps the sharing with the
highest rate.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...numerics import Best, best_of, copy_with, linalg, row_space, select, with_fixed_phases
from ...physics import TOLERANCE, System, TotalChannel, beam_excess, detached
from ..baseband.modes import exact_rate
from ..baseband.whitening import Whitened

Step = TypeVar("Step", bound=Callable[..., tuple[Tensor, Tensor]])


class BeamPair(NamedTuple):
    precoder: Tensor
    combiner: Tensor


def for_any_architecture(step: Step) -> Step:
    """Let a step ``beams(total)`` that knows only fully connected arrays serve every architecture."""

    @wraps(step)
    def projected(total: TotalChannel, *arguments: Any, **keywords: Any) -> tuple[Tensor, Tensor]:
        system = total.bound.system
        if system.is_fully_connected:
            return step(total, *arguments, **keywords)
        if system.tx_end.is_digital and system.rx_end.is_digital:
            return system.tx_end.identity(total.irs), system.rx_end.identity(total.irs)
        # Two chains for each stream can form any digital beamformer.
        tx, rx = (
            min(end.chains, 2 * system.streams) if end.is_digital else end.chains for end in system.ends
        )
        bound = total.bound.changed(
            tx_analog="fully_connected",
            rx_analog="fully_connected",
            tx_chains=tx,
            rx_chains=rx,
            analog_bits=None,
        )
        return best_projection(total, *step(copy_with(total, bound=bound), *arguments, **keywords))

    return cast(Step, projected)


def feasible_beams(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> BeamPair:
    """Return these beams for the channels on which they are feasible, and their projection for the others."""
    system, given = total.bound.system, BeamPair(precoder, combiner)
    excesses = []
    for beams, end in zip(given, system.ends, strict=True):
        idle = (beams == 0).all(1, keepdim=True) & end.is_fully_connected
        excesses.append(beam_excess(beams, end).masked_fill(idle, 0).amax((1, 2)))
    if system.is_fully_connected:
        nearest = BeamPair(system.tx_end.project(precoder), system.rx_end.project(combiner))
    else:
        nearest = best_projection(total, *(linalg.normalized(beams.mT).mT for beams in given))
    return select(torch.maximum(*excesses) <= TOLERANCE, given, nearest)


def best_projection(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> BeamPair:
    """Return the best of the beams' own projection, and of the sharings of the modes between them."""
    system, beams = total.bound.system, Whitened.of(total, precoder, combiner)
    right = row_space(beams.effective.flatten(1, 2), system.streams)[1]
    left = row_space(beams.effective.mH.flatten(1, 2), system.streams)[1]
    candidates = [_projected(system, precoder, combiner)]
    candidates += sharings(system, beams.tx_basis @ right, beams.rx_basis @ left)
    fixed = total.detached()
    return best_of(Best(pair, exact_rate(fixed, *detached(pair))[0]) for pair in candidates).at


def sharings(system: System, right: Tensor, left: Tensor) -> Iterator[BeamPair]:
    """Yield feasible beams in which the chains take the first ``n`` of these ``[B, N, Ns]`` modes in turn."""
    modes = with_fixed_phases(right), with_fixed_phases(left)
    for count in range(1, system.streams + 1):
        turns = ([chain % count for chain in range(end.chains)] for end in system.ends)
        yield _projected(system, *(vectors[..., own] for vectors, own in zip(modes, turns, strict=True)))


def _projected(system: System, *beams: Tensor) -> BeamPair:
    pairs = zip(beams, system.ends, strict=True)
    return BeamPair(*(end.identity(own) if end.is_digital else end.project(own) for own, end in pairs))
