"""The rays of one link, and how they change as its receiver moves.

The last scatterer of each path lies on its ray of arrival, where a single bounce would give the path's delay.
The scatterer is fixed. So the angle of departure is constant, the angle of arrival keeps pointing at the
scatterer, and the path length changes with the distance from it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.draws import Streams
from ..physics.system import LIGHT_SPEED

_NEAREST_SCATTERER_M = 1.0  # a path with almost no excess delay would otherwise bounce at the antenna


class Rays(NamedTuple):
    """``[B, L, 3]`` unit vectors away from each end, and ``[B, L]`` seconds. The line of sight is first."""

    departure: Tensor
    arrival: Tensor
    delay: Tensor


def velocities(streams: Streams, speed_mps: float | tuple[float, float]) -> Tensor:
    """Return ``[B, 3]`` horizontal velocities in m/s, with a uniform heading and a uniform speed."""
    low, high = speed_mps if isinstance(speed_mps, tuple) else (speed_mps, speed_mps)
    share, turn = streams.uniform("motion", 2).unbind(1)
    heading = 2 * math.pi * turn
    return (low + (high - low) * share)[:, None] * torch.stack([heading.cos(), heading.sin(), 0 * heading], 1)


def rays_of(line: Tensor, excess_s: Tensor, offsets: Tensor) -> Rays:
    """The rays around the ``[B, 3]`` line from one end to the other.

    Args:
        excess_s: ``[B, L - 1]``, the scattered paths' excess delays.
        offsets: ``[B, L - 1, end, 2]`` radians, of their azimuths and zeniths.
    """
    distance, offsets = line.norm(dim=1, keepdim=True), pad(offsets, (0, 0, 0, 0, 1, 0))

    def around(toward: Tensor, own: Tensor) -> Tensor:
        azimuth = torch.atan2(toward[:, 1:2], toward[:, :1]) + own[..., 0]
        zenith = (toward[:, 2:] / distance).acos() + own[..., 1]
        return torch.stack([zenith.sin() * azimuth.cos(), zenith.sin() * azimuth.sin(), zenith.cos()], 2)

    delay = distance / LIGHT_SPEED + pad(excess_s, (1, 0))
    return Rays(around(line, offsets[:, :, 0]), around(-line, offsets[:, :, 1]), delay)


def after_move(rays: Rays, line: Tensor, moved: Tensor) -> Rays:
    """Return the same paths after the receiver has moved by ``[B, 3]`` metres, to the end of ``line``."""
    direct, length = LIGHT_SPEED * rays.delay[:, :1], LIGHT_SPEED * rays.delay[:, 1:]
    cosine = (rays.arrival[:, 1:] * rays.arrival[:, :1]).sum(2)
    reach = (length.square() - direct.square()) / (2 * (length - direct * cosine)).clamp_min(1e-9)
    reach = reach.clamp_min(_NEAREST_SCATTERER_M)
    toward = torch.cat([-line[:, None], reach[..., None] * rays.arrival[:, 1:] - moved[:, None]], 1)
    distance = toward.norm(dim=2)
    arrival = toward / distance[..., None]
    delay = torch.cat([distance[:, :1], length + distance[:, 1:] - reach], 1) / LIGHT_SPEED
    return Rays(torch.cat([-arrival[:, :1], rays.departure[:, 1:]], 1), arrival, delay)
