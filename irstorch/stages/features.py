"""Paths as inputs for a network."""

import torch
from torch import Tensor

from ..numerics import checks
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.channel import Paths
from .directions import frequencies_of


def path_features(bound: BoundChannel, count: int = 1) -> Tensor:
    """Each link's ``count`` strongest paths, strongest first, in numbers of about unit size.

    Raw paths make poor inputs: gains are near 1e-7, their order is arbitrary, and an array sees the sines and
    cosines of the angles.

    Returns:
        ``[B, 3, count, 7]`` for the links tr, ti and ir. The last axis holds the gain as ``1 + dB / 100``,
        the cosine and sine of its phase, and the horizontal and vertical direction cosines of the departure
        and then of the arrival. Where a link has fewer paths, it holds zeros.
    """
    channel = require_paths(bound, "path_features").channel
    return torch.stack([_strongest(paths, checks.integer("count", count)) for paths in channel], 1)


def _strongest(paths: Paths, count: int) -> Tensor:
    order = paths.gain.detach().abs().topk(min(count, paths.gain.shape[1])).indices
    gain, *angles = (
        x.gather(1, order) for x in (paths.gain, paths.aod_az, paths.aod_zen, paths.aoa_az, paths.aoa_zen)
    )
    size = gain.masked_fill(gain == 0, 1).abs()
    own = torch.stack([1 + size.log10() / 5, gain.real / size, gain.imag / size], 2)
    ends = frequencies_of(angles[0], angles[1], 1), frequencies_of(angles[2], angles[3], 1)
    features = torch.cat([own, *ends], 2).masked_fill((gain == 0)[..., None], 0)
    return torch.nn.functional.pad(features, (0, 0, 0, count - order.shape[1]))
