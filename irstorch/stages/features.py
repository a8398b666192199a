"""Paths as inputs for a network."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics import checks, linalg
from ..physics import BoundChannel, Paths, Spacing, frequencies_of, link_spacings, require_paths


def path_features(bound: BoundChannel, count: int = 1) -> Tensor:
    """Encode the strongest paths of each link as network inputs of about unit size.

    Raw paths make poor inputs. Their gains are near 1e-7, their order is arbitrary, and an array responds to
    an angle only through the periodic phase difference between neighbouring elements.

    Args:
        bound: A ``Channel`` of paths after :func:`irstorch.bind`. A ``DenseChannel`` is refused.
        count: The number of paths of each link, strongest first.

    Returns:
        ``[B, 3, count, 11]`` real features for the links ``tr``, ``ti`` and ``ir``. The last axis holds the
        gain as ``1 + dB / 100``, then the cosines and then the sines of five phases. These are the gain's
        phase, and the horizontal and vertical phase differences at the departure and at the arrival. Missing
        paths are zero.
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
    return pad(features, (0, 0, 0, count - order.shape[1]))
