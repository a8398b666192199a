"""Paths as inputs for a network."""

import math

import torch
from torch import Tensor

from ..numerics import checks, linalg
from ..physics.arrays import Spacing, frequencies_of
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.channel import Paths, link_spacings


def path_features(bound: BoundChannel, count: int = 1) -> Tensor:
    """Each link's ``count`` strongest paths, strongest first, in numbers of about unit size.

    Raw paths make poor inputs: gains are near 1e-7, their order is arbitrary, and an array sees no angle,
    but a phase that steps from one element to the next and wraps around.

    Returns:
        ``[B, 3, count, 11]`` for the links tr, ti and ir. The last axis holds the gain as ``1 + dB / 100``,
        then the cosines and then the sines of five phases: the gain's, and the horizontal and vertical steps
        of the departure and of the arrival. Where a link has fewer paths, it holds zeros.
    """
    channel, count = require_paths(bound, "path_features").channel, checks.integer("count", count)
    links = zip(channel, link_spacings(bound.system), strict=True)
    return torch.stack([_strongest(paths, count, spacings) for paths, spacings in links], 1)


def _strongest(paths: Paths, count: int, spacings: tuple[Spacing, Spacing]) -> Tensor:
    order = paths.gain.detach().abs().topk(min(count, paths.gain.shape[1])).indices
    fields = paths.gain, paths.aod_az, paths.aod_zen, paths.aoa_az, paths.aoa_zen
    gain, *angles = (x.gather(1, order) for x in fields)
    steps = (2 * math.pi * frequencies_of(angles[n], angles[n + 1], spacings[not n]) for n in (0, 2))
    padding, gain = gain[..., None] == 0, gain[..., None]
    size = gain.masked_fill(padding, 1).abs()
    phases = torch.cat([linalg.angle(gain / size), *steps], 2)
    features = torch.cat([1 + size.log10() / 5, phases.cos(), phases.sin()], 2).masked_fill(padding, 0)
    return torch.nn.functional.pad(features, (0, 0, 0, count - order.shape[1]))
