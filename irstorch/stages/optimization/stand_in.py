"""The ideal surface as a stand-in for any other: its designs are where the general optimiser starts."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import Either, bind
from ...physics.bound_group import BoundGroup
from ...physics.channel import scaled, without_direct
from ...physics.surfaces.base import amplifiers_of
from ...physics.system import watts


def stand_in(bound: Either, gain: Tensor | None = None, share: Tensor | None = None) -> Either:
    """``bound`` under an ideal surface that reaches both sides, with about the same SNRs.

    Args:
        gain: ``[B]``, on the amplitude of an active surface; by default :func:`full_gain`.
        share: ``[B]``, of the TX's budget; by default all of it.
    """
    group, amplifiers = BoundGroup.of(bound), amplifiers_of(bound.system)
    if amplifiers is None and share is None:
        return bound.ideal()
    everyone, system = group.everyone, group.everyone.system
    direct = reflected = torch.ones_like(everyone.amplitude) if share is None else group.to_each(share).sqrt()
    if amplifiers is not None:
        gain = group.to_each(full_gain(group) if gain is None else gain)
        heard = linalg.energy(
            everyone.outgoing(_first_antenna(everyone.amplitude, system.rx_elements)).flatten(1)
        )
        noise = (
            gain.square() * heard * (amplifiers.noise_watts / watts(system.noise_dbm) / system.subcarriers)
        )
        direct = direct * (1 + noise.detach()).rsqrt()
        reflected = direct * gain
    ideal: Any = bind(scaled(everyone.channel, tr=direct, ir=reflected), system).ideal()
    if bound is group:
        ideal = BoundGroup(ideal, group.weights, replace(group.system, surface=None))
    return ideal


@torch.no_grad()
def full_gain(group: BoundGroup) -> Tensor:
    """``[B]``: the even gain at which an active surface spends its budget while the TX aims at it."""
    system, amplifiers = group.everyone.system, amplifiers_of(group.system)
    assert amplifiers is not None
    blocked = bind(without_direct(group.everyone.channel), replace(system, surface=None))
    beam = blocked.aligned().subspaces(1, 1)[0][:: group.users]
    noise = amplifiers.noise_watts * system.subcarriers * system.irs_elements
    arriving = linalg.energy(group.incident(beam).to(linalg.WIDE).flatten(1)) + noise
    return (amplifiers.watts / arriving).sqrt().clamp_max(amplifiers.max_gain).to(group.amplitude.dtype)


def _first_antenna(like: Tensor, antennas: int) -> Tensor:
    return linalg.eye(antennas, 1, like + 0j).expand(len(like), -1, -1)
