"""Checks for channels on which the far-field or the narrowband array model is inaccurate.

The measure is the loss of the strongest pair of paths when the IRS phases are set from that model.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import abs2, cis, has_warned, take_rows, traced, warn_once
from ..propagation.channel import Channel, map_tensors, reached, with_facing_pattern
from ..propagation.groups import single_users
from ..propagation.hops import patterned, slopes_of, warn_of_excess_gain
from ..propagation.paths import CornerPaths, Paths, PlanePaths, SphericalPaths
from ..propagation.sides import leaves_back
from ..surfaces.base import surface_of
from ..system import LIGHT_SPEED, System, squints
from .binding import Bound
from .multi_user import BoundGroup

# The model is off if this fraction of the channels has this loss. Only this many channels are checked.
_SHARE, _LOSS_DB, SAMPLES = 0.1, 1.0, 256
_POINTS = 24  # along each side of the IRS, and across the band
# Phases that spread over less of a turn than this lose under 1 dB, even for a user a metre away.
_HARMLESS_TURNS = 0.2
_NEAR = "users are in the near field of this IRS, where plane waves are off by more than 1 dB"
_TRACED_NEAR = f"{_NEAR}; from a ray tracer, load the matrices that it traces between whole arrays"
_NO_BACK_PATHS = (
    "under irs_pattern a user behind the surface is reached by the paths that leave its back, and none of "
    "these users has one; for their mirror images, replace ir.aod_az by pi - ir.aod_az"
)
_inside: ContextVar[bool] = ContextVar("inside", default=False)


@contextmanager
def watched(channel: Any, system: System, carrier_hz: float | None = None) -> Iterator[None]:
    """Wrap a user's call, so that each warning is given once for each ``System``.

    Nested calls are not checked, and values are read only on a CPU.
    """
    if torch.compiler.is_compiling() or _inside.get():
        yield
        return
    users = BoundGroup.of(channel).everyone.channel if isinstance(channel, Bound) else channel
    links = getattr(users, "links", users)
    if isinstance(links, Channel):
        warn_of_excess_gain(system)
        if links.tr.gain.is_cpu and not traced():
            _check_far_field(users, system, carrier_hz or system.carrier_hz)
            if system.irs_pattern is not None and _lacks_back_paths(single_users(users), system):
                warn_once(system, _NO_BACK_PATHS)
    token = _inside.set(True)
    try:
        yield
    finally:
        _inside.reset(token)


def beyond_plane_waves(channel: Channel, system: System) -> bool:
    """Return whether spherical wavefronts and beam squint cost even the best plane wave more than 1 dB."""
    spherical = any(isinstance(paths, SphericalPaths) for paths in channel)
    if not (spherical or squints(system)) or not channel.tr.gain.is_cpu or traced():
        return False
    pair = _Pair(channel, system)
    near = pair.near_db(system.carrier_hz, corner=False) * spherical
    return pair.is_off(near + pair.squint_db(system.carrier_hz) * squints(system))


def _check_far_field(channel: Any, system: System, carrier_hz: float) -> None:
    """Refuse plane waves that a ``Geometry`` chose for smaller arrays, and warn of a ray tracer's."""
    hop = getattr(channel, "links", channel).ir
    if isinstance(hop, SphericalPaths | PlanePaths) or not hop.gain.numel():
        return
    width, height = (count * pitch for count, pitch in zip(system.irs, system.irs_pitch, strict=True))
    corner = isinstance(hop, CornerPaths)
    curvature = (width**2 + height**2) / (2 if corner else 8) * LIGHT_SPEED / carrier_hz
    if curvature <= _HARMLESS_TURNS or (not corner and has_warned(system, _TRACED_NEAR)):
        return
    pair = _Pair(single_users(channel), system)  # type: ignore[arg-type]
    if not pair.is_off(pair.near_db(carrier_hz, corner)):
        return
    if corner:
        raise ValueError(
            f"{_NEAR}, and their channels were not drawn for its size. Draw them with system=, or give "
            'Geometry wavefront="spherical" or "plane" (data.wavefront)'
        )
    warn_once(system, _TRACED_NEAR)


def _lacks_back_paths(channel: Any, system: System) -> bool:
    behind = channel.sides
    if not (surface_of(system).two_sided and behind.any()):
        return False
    return not (leaves_back(channel.ir) & (channel.ir.gain != 0))[behind].any()


class _Pair:
    """The strongest path into the IRS and the strongest out of it, for some of the channels, on the CPU."""

    def __init__(self, channel: Channel, system: System) -> None:
        self._system, stride = system, -(-channel.samples // SAMPLES)
        _, *hops = map_tensors(
            with_facing_pattern(reached(channel, system), system), lambda x: x.detach()[::stride].cpu()
        )
        self._hops = [self._strongest(paths, link) for paths, link in zip(hops, ("ti", "ir"), strict=True)]
        self._reached = self._hops[0][0] & self._hops[1][0]

    def is_off(self, loss_db: Tensor) -> bool:
        return bool((loss_db[self._reached] > _LOSS_DB).float().mean() > _SHARE)

    def near_db(self, carrier_hz: float, corner: bool) -> Tensor:
        """For plane waves that fit at the first element, or else at the centre."""
        places = torch.cartesian_prod(*self._sides(0.0 if corner else 0.5))
        turns = torch.zeros(len(self._reached), len(places), dtype=torch.float64, device="cpu")
        for _, slopes, seconds, wavelengths in self._hops:
            distance, along = seconds * carrier_hz if wavelengths is None else wavelengths, slopes @ places.T
            excess = (distance.square() + places.square().sum(1) - 2 * distance * along).sqrt() - distance
            turns = turns + (excess + along).where(distance > 0, 0)
        return -10 * abs2(cis(2 * math.pi * turns).mean(1)).log10()

    def squint_db(self, carrier_hz: float) -> Tensor:
        """Of the mean power over the band, for a focus in its middle."""
        system, slopes = self._system, self._hops[0][1] + self._hops[1][1]
        band = system.bandwidth_hz / carrier_hz * (1 - 1 / system.subcarriers)
        offsets = (torch.linspace(0, 1, min(_POINTS, system.subcarriers), device="cpu") - 0.5) * band
        turns = (slopes * slopes.new_tensor(system.irs_pitch))[..., None] * offsets
        counts = slopes.new_tensor(system.irs)[:, None]
        return -10 * ((counts * turns).sinc() / turns.sinc()).square().prod(1).mean(1).log10()

    def _sides(self, origin: float) -> Iterator[Tensor]:
        for count, pitch in zip(self._system.irs, self._system.irs_pitch, strict=True):
            points = min(count, _POINTS)
            index = (torch.arange(points, dtype=torch.float64, device="cpu") + 0.5) * (count / points) - 0.5
            yield (index - origin * (count - 1)) * pitch

    def _strongest(self, paths: Paths, link: str) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the path's presence, direction cosines, time of flight (or zero) and near-field distance."""
        sizes = pad(patterned(paths, link, self._system).gain.abs(), (0, 1))
        size, index = sizes.max(1, keepdim=True)
        slopes = pad(slopes_of(paths, link, self._system), (0, 0, 0, 1))
        delays = pad(0 * paths.aod_az if paths.delay is None else paths.delay, (0, 1))
        absolute = ((delays > 0) | (sizes == 0)).all(1, keepdim=True)  # and not counted from the first path
        sphere = paths.wavefront[:, :1].double() * (index == 0) if isinstance(paths, SphericalPaths) else None
        return (
            size[:, 0] > 0,
            take_rows(slopes, index)[:, 0].double(),
            (delays.gather(1, index) * absolute).double(),
            sphere,
        )
