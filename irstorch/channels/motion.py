"""The rays of one link, and how they change as its receiving end moves.

Each scattered path last bounced at a point on its ray of arrival: the one where a single bounce would give
its delay. That point stays put. So the path's departure stays too, while its arrival turns towards the point,
and its length changes with the distance from it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.draws import Streams
from ..physics.system import LIGHT_SPEED

_NEAREST_SCATTERER_M = 1.0  # a path with next to no excess delay would otherwise bounce at the antenna


class Rays(NamedTuple):
    """``[B, L, 3]`` unit vectors away from each end, and ``[B, L]`` seconds. The line of sight is first."""

    departure: Tensor
    arrival: Tensor
    delay: Tensor


def velocities(streams: Streams, speed_mps: float | tuple[float, float]) -> Tensor:
    """``[B, 3]`` level velocities, with a uniform heading and a speed that is uniform between two bounds."""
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
    distance, offsets = line.norm(dim=1, keepdim=True), torch.nn.functional.pad(offsets, (0, 0, 0, 0, 1, 0))

    def around(toward: Tensor, own: Tensor) -> Tensor:
        azimuth = torch.atan2(toward[:, 1:2], toward[:, :1]) + own[..., 0]
        zenith = (toward[:, 2:] / distance).acos() + own[..., 1]
        return torch.stack([zenith.sin() * azimuth.cos(), zenith.sin() * azimuth.sin(), zenith.cos()], 2)

    delay = distance / LIGHT_SPEED + torch.nn.functional.pad(excess_s, (1, 0))
    return Rays(around(line, offsets[:, :, 0]), around(-line, offsets[:, :, 1]), delay)


def after_move(rays: Rays, line: Tensor, moved: Tensor) -> Rays:
    """The same paths, once the receiving end has moved by ``[B, 3]`` metres, to the end of ``line``."""
    direct, length = LIGHT_SPEED * rays.delay[:, :1], LIGHT_SPEED * rays.delay[:, 1:]
    cosine = (rays.arrival[:, 1:] * rays.arrival[:, :1]).sum(2)
    reach = (length.square() - direct.square()) / (2 * (length - direct * cosine)).clamp_min(1e-9)
    reach = reach.clamp_min(_NEAREST_SCATTERER_M)
    toward = torch.cat([-line[:, None], reach[..., None] * rays.arrival[:, 1:] - moved[:, None]], 1)
    distance = toward.norm(dim=2)
    arrival = toward / distance[..., None]
    delay = torch.cat([distance[:, :1], length + distance[:, 1:] - reach], 1) / LIGHT_SPEED
    return Rays(torch.cat([-arrival[:, :1], rays.departure[:, 1:]], 1), arrival, delay)
