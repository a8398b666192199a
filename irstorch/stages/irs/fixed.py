"""The IRS settings that ignore the channel."""

import math

import torch
from torch import Tensor

from ...channels import current, for_users
from ...numerics import draws
from ...physics import Bound, BoundGroup
from ..phases import irs_from_phases


def random_irs(bound: Bound, seed: int | None = None) -> Tensor:
    """Draw uniformly random IRS phases.

    Args:
        bound: A channel or a group after :func:`irstorch.bind`.
        seed: The seed of the phases. In an evaluation they also follow from the source's seed, the sample's
            index and the frame. Elsewhere, with ``None``, every call draws from PyTorch's global generator,
            and with an integer a channel gets the same phases in any batch.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    elements, device = bound.system.irs_elements, bound.amplitude.device
    if seed is None and current(bound.samples) is None:
        turns = torch.rand(bound.samples, elements, device=device)
    else:
        group = BoundGroup.of(bound)
        state = for_users(group.everyone.channel, group.users)[0][:: group.users]
        counters = draws.mix(state)[:, None] + torch.arange(elements, device=device)
        turns = draws.to_uniform(draws.mix(counters, draws.key_of("random_irs", seed)))
    return irs_from_phases(2 * math.pi * turns.to(bound.amplitude.dtype), bound.system)


def irs_off(bound: Bound) -> Tensor:
    """Return the ``[B, M]`` zero coefficients of an IRS that reflects nothing.

    Args:
        bound: A channel or a group after :func:`irstorch.bind`.
    """
    return bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements)
