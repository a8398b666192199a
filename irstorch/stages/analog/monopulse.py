"""Receive beams for angles that are only roughly known."""

import math

import torch
from torch import Tensor

from ...physics.system import System


def difference_beams(phases: Tensor, weight: Tensor, system: System) -> Tensor:
    """Turn the last two receive beams, if nearly idle, into difference beams of the first.

    Negating half of the aperture gives a beam that catches what the original misses when its path is
    slightly off, as in monopulse radar.

    Args:
        phases: ``[B, Nr, chains]``, strongest beam first.
        weight: ``[B, chains]``, each beam's load relative to the strongest.
    """
    halves = (torch.arange(side, device=phases.device) >= side // 2 for side in system.rx)
    flips = [half.flatten() for half in torch.meshgrid(*halves, indexing="ij")]
    columns = list(phases.unbind(2))
    usable = (flip for flip, side in zip(flips, system.rx, strict=True) if side > 1)
    for chain, flip in zip(range(len(columns) - 1, 0, -1), usable, strict=False):
        flank = columns[0] + math.pi * flip.to(phases.dtype)
        columns[chain] = torch.where(weight[:, chain, None] < 0.1, flank, columns[chain])
    return torch.stack(columns, 2)
