"""A geometric channel model, whose paths follow from the positions of the TX, the IRS and the users.

For a user who moves, the last scatterer of each path lies on its ray of arrival, where a single bounce would
give the path's delay. The scatterer is fixed. So the angle of departure is constant, the angle of arrival
keeps pointing at the scatterer, and the path length changes with the distance from it.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import MAX_PATHS, Streams, checks, cis, vector
from ...physics import (
    BACK_FACTOR,
    DEFAULT_CARRIER_HZ,
    LIGHT_SPEED,
    LINKS,
    Channel,
    CornerPaths,
    Device,
    Paths,
    PlanePaths,
    Sides,
    SphericalPaths,
    System,
    convert,
    on_serving_face,
    planar,
    squints,
    varies_with_frequency,
    with_user_sides,
)
from .panels import Panel, checked_panels, in_order_of_travel, joined, panel_sizes

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Geometry:
    """Draws geometric channels: each link has a line-of-sight (LoS) path and scattered paths around it.

    The coordinate frame is right-handed, with z up. An array faces +x, with its horizontal index along +y and
    its vertical index along +z, until it is rotated by (yaw, pitch, roll) about its z, y and x axes in turn.
    Its position is that of its first element. The IRS reflects only the paths that meet its front. A
    two-sided surface also reaches a user behind it, by the paths that leave its back.

    A link of length ``d`` metres has the mean power gain::

        (wavelength / (4 pi))**2 / d**exponent * 10**(-extra_loss_db / 10)

    The LoS path carries ``K / (K + 1)`` of it, where ``K`` is the Rician K-factor, and has the delay and the
    carrier phase of ``d``. The other paths share the rest, with complex Gaussian gains.

    While a user moves, the scatterers stay fixed. Each lies where a single bounce gives its path's delay in
    the first frame. The angle of arrival, delay, phase and Doppler shift of each path then follow from the
    geometry.

    Config name: ``data=geometry``. ``data=tracking`` and ``data=two_surfaces`` are layouts of this model.

    Attributes:
        tx_position_m: (x, y, z) of the TX. It must be in front of the IRS.
        irs_position_m: (x, y, z) of the IRS.
        user_center_m: (x, y, z) of the centre of the box in which the users are uniformly distributed.
        user_region_m: The side lengths of that box. The box, the TX and the IRS must be at least 0.1 m apart.
        user_distance_m: If given, it replaces the x of ``user_center_m``. Sweep it to move the users past the
            IRS.
        tx_orientation_deg: (yaw, pitch, roll) of the TX array. A yaw of 0 faces +x, and 90 faces +y.
        irs_orientation_deg: (yaw, pitch, roll) of the IRS.
        rx_orientation_deg: (yaw, pitch, roll) of each user's array. ``None`` gives each a uniform random yaw.
        carrier_hz: The carrier frequency. By default, or with ``None``, it is that of the :class:`System`,
            and 28 GHz if no system is given. A system that sets or uses another carrier is refused.
        exponent: The path loss exponent, for all links or as (tr, ti, ir).
        extra_loss_db: Additional path loss, for all links or as (tr, ti, ir).
        k_factor: The Rician K-factor, linear, for all links or as (tr, ti, ir).
        paths: The number of paths in each link, including the LoS path; at most 4,096. A single path carries
            all the power.
        angle_spread_deg: The standard deviation of a scattered path's Gaussian angles around the LoS path.
        delay_spread_s: The mean of a scattered path's exponential excess delay; at most 1e-5.
        wavefront: ``"plane"``, or ``"spherical"`` for the near field. The phase and the power of each LoS
            path then follow the distance between each pair of elements. Scattered paths stay plane waves.
            ``None`` is spherical if a user can start within the Rayleigh distance of the system's arrays.
            Without a system it is plane, and such channels are refused for an IRS that is too large for that.
        speed_mps: The users' speed, or the (low, high) of a uniform distribution. It needs a source with
            ``frames``. Each user moves in a straight horizontal line with a random heading, and may leave the
            box. Its array does not rotate.
        frame_s: The time from one frame of a track to the next.
        surfaces: Several :class:`Panel` objects that replace the single IRS, each with independent fading.
            The channels are then matrices, with the elements of all surfaces in this order. Leave
            ``irs_position_m`` and ``irs_orientation_deg`` unset.
        in_series: Each of ``surfaces`` also reflects onto those that lie further along the way from the TX
            (double reflection), in whatever order they are listed. That gives a :class:`CoupledChannel`.
            These links have the exponent, extra loss and K-factor of ``ti``.
    """

    tx_position_m: Triple = (0.0, 0.0, 10.0)
    irs_position_m: Triple = (50.0, 6.0, 4.0)
    user_center_m: Triple = (45.0, 0.0, 1.5)
    user_region_m: Triple = (4.0, 4.0, 0.0)
    user_distance_m: float | None = None
    tx_orientation_deg: Triple = (0.0, 0.0, 0.0)
    irs_orientation_deg: Triple = (-90.0, 0.0, 0.0)
    rx_orientation_deg: Triple | None = None
    carrier_hz: float = DEFAULT_CARRIER_HZ
    exponent: float | Triple = (3.5, 2.0, 2.0)
    extra_loss_db: float | Triple = (30.0, 0.0, 0.0)
    k_factor: float | Triple = (1.0, 10.0, 10.0)
    paths: int = 8
    angle_spread_deg: float = 15.0
    delay_spread_s: float = 20e-9
    wavefront: str | None = None
    speed_mps: float | tuple[float, float] = 0.0
    frame_s: float = 1e-3
    surfaces: tuple[Panel, ...] | None = None
    in_series: bool = True

    def __post_init__(self) -> None:
        checked = {name: checks.triple(name, getattr(self, name), "x, y, z") for name in _POSITIONS}
        checked["user_region_m"] = checks.triple("user_region_m", self.user_region_m, "x, y, z", 0)
        for name in _ORIENTATIONS[: 2 if self.rx_orientation_deg is None else 3]:
            checked[name] = checks.triple(name, getattr(self, name), "yaw, pitch, roll")
        for name, low in (("exponent", 0), ("extra_loss_db", -100), ("k_factor", 0)):
            checked[name] = checks.per_link(name, getattr(self, name), low)
        speeds = (self.speed_mps,) * 2 if isinstance(self.speed_mps, Real | str) else self.speed_mps
        slowest, fastest = checks.interval("speed_mps", speeds, 0, _FASTEST_MPS)
        vars(self)["speed_mps"] = slowest if slowest == fastest else (slowest, fastest)
        checks.positive("frame_s", self.frame_s)
        vars(self).update(checked)
        if self.user_distance_m is not None:
            checks.number("user_distance_m", self.user_distance_m)
        if self.carrier_hz is None or self.carrier_hz is DEFAULT_CARRIER_HZ:  # and not an equal number
            vars(self).update(carrier_hz=DEFAULT_CARRIER_HZ, _follows_system=True)
        checks.positive("carrier_hz", self.carrier_hz)
        checks.integer("paths", self.paths, 1, MAX_PATHS)
        checks.number("angle_spread_deg", self.angle_spread_deg, 0, 360)
        checks.number("delay_spread_s", self.delay_spread_s, 0, 1e-5)
        if self.wavefront is not None:
            checks.choice("wavefront", self.wavefront, ("plane", "spherical"))
        vars(self)["surfaces"] = None if self.surfaces is None else checked_panels(self.surfaces)
        checks.flag("in_series", self.in_series)
        for name in ("irs_position_m", "irs_orientation_deg"):
            if self.surfaces and getattr(self, name) != getattr(Geometry, name):
                raise ValueError(
                    f"each of surfaces has its own position and orientation, so leave out {name}"
                )
        self._check_layout()

    def sample(
        self,
        samples: int,
        generator: torch.Generator | None = None,
        *,
        system: System | None = None,
        dtype: torch.dtype = torch.float32,
        device: Device = None,
    ) -> Any:
        """Draw the channels of a batch of users from a PyTorch generator.

        The result records which users are behind the IRS, so it can be used with any surface.

        Args:
            samples: The batch size ``B``.
            generator: The random number generator; by default PyTorch's global one.
            system: Sets the carrier frequency, and the array sizes that decide an unset ``wavefront``.
                Several ``surfaces`` need it.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``.
            device: The device of the result; by default that of the generator.

        Returns:
            A :class:`Channel` of ``[B, paths]`` tensors. With ``surfaces``, a :class:`DenseChannel` or a
            :class:`CoupledChannel`.
        """
        model = self
        if system is not None:
            wavefront = "spherical" if self.is_spherical(system) else self.wavefront
            model = replace(self, carrier_hz=self.carrier_for(system), wavefront=wavefront)
        streams = Streams.seeded(checks.integer("samples", samples), generator, device)
        return model.draw(streams, system if self.surfaces else None, dtype)

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> Any:
        spot, moved = streams.uniform("user", 4), self._moved(streams)
        user = self.positions(streams)
        behind, wavelength = self._behind(user), LIGHT_SPEED / self.carrier_for(system)

        def fixed(values: Triple) -> Tensor:
            return vector(tuple(values), spot).expand(len(spot), 3)

        turn = fixed(self.rx_orientation_deg) if self.rx_orientation_deg else fixed((360, 0, 0)) * spot[:, 3:]
        tx = fixed(self.tx_position_m), _axes(fixed(self.tx_orientation_deg))
        places = [(fixed(panel.position_m), _axes(fixed(panel.orientation_deg))) for panel in self._panels]
        rx, spherical = (user, _axes(turn)), self.is_spherical(system)
        order = in_order_of_travel(self._panels, self.tx_position_m)

        def paths_of(link: str, *numbers: int) -> Paths:
            start = places[numbers[0]] if link in ("ir", "ii") else tx
            end, shift = (places[numbers[-1]], None) if link in ("ti", "ii") else (rx, moved)
            ranks = [order.index(number) for number in numbers]  # so that the list's order changes no draw
            label = (link, *ranks) if any(ranks) else link
            paths = self._link(streams.steady(), link, label, start, end, behind, wavelength, shift)
            if not spherical:
                paths = (PlanePaths if self.wavefront == "plane" else CornerPaths)(*planar(paths))
            return convert(paths, None, dtype)

        if self.surfaces:
            if system is None:
                raise ValueError("several surfaces give matrices, whose sizes need system=")
            return joined(self.surfaces, order if self.in_series else [], paths_of, system)
        channel = Channel(*(paths_of(link, 0) for link in LINKS))
        if self.reaches_behind() or moved is not None:
            channel = with_user_sides(channel, Sides(behind, both_faces=True))
        return channel if system is None else on_serving_face(channel, system)

    def carrier_for(self, system: System | None, is_read: bool = False) -> float:
        # The carrier in Hz at which the paths are drawn. With is_read, a coupling goes by the system's.
        if system is None or system.carrier_hz == self.carrier_hz:
            return float(self.carrier_hz)
        if vars(self).get("_follows_system"):
            return system.carrier_hz
        own = replace(system, carrier_hz=self.carrier_hz, surface=None)
        is_read = is_read or squints(system) or squints(own) or varies_with_frequency(system)
        if is_read or system.carrier_hz != DEFAULT_CARRIER_HZ:
            raise ValueError(
                f"this geometry has carrier_hz={self.carrier_hz:g}, and the system {system.carrier_hz:g}; "
                "set system.carrier_hz alone, or give both the same"
            )
        return self.carrier_hz

    def is_spherical(self, system: System | None) -> bool:
        # Unless it is set: whether, over the hops of any route, sum(Rayleigh distance / length) exceeds 1.
        if self.wavefront is not None or system is None:
            return self.wavefront == "spherical"
        wavelength = LIGHT_SPEED / self.carrier_for(system)
        tx, rx = (_diagonal(shape, (system.spacing,) * 2) for shape in (system.tx, system.rx))

        def nearness(diagonals: float, length_m: float) -> float:
            return 2 * diagonals**2 * wavelength / length_m

        via_surfaces = 0.0
        sizes = panel_sizes(self.surfaces, system) if self.surfaces else [system.irs]
        for panel, size in zip(self._panels, sizes, strict=True):
            irs, place = _diagonal(size, system.irs_pitch), panel.position_m
            via_surfaces += panel.sees_tx * nearness(tx + irs, math.dist(place, self.tx_position_m))
            via_surfaces += panel.sees_users * nearness(irs + rx, self._nearest_user_m(place))
        for (first, a), (second, b) in combinations(zip(self._panels, sizes, strict=True), 2):
            diagonals = _diagonal(a, system.irs_pitch) + _diagonal(b, system.irs_pitch)
            via_surfaces += self.in_series * nearness(
                diagonals, math.dist(first.position_m, second.position_m)
            )
        return max(via_surfaces, nearness(tx + rx, self._nearest_user_m(self.tx_position_m))) > 1

    def sides(self, streams: Streams) -> Tensor:
        # [B], true for each user of draw() who is behind the IRS.
        return self._behind(self.positions(streams))

    def reaches_behind(self) -> bool:
        # Whether any user can start behind the IRS.
        panel = self._panels[0]
        reach = sum(abs(n) * side / 2 for n, side in zip(panel.normal, self.user_region_m, strict=True))
        return panel.depth(self._center) - reach < -1e-9

    def positions(self, streams: Streams) -> Tensor:
        # [B, 3], the positions in metres of the users of draw().
        spot, moved = streams.uniform("user", 4), self._moved(streams)
        start = vector(self._center, spot) + vector(self.user_region_m, spot) * (spot[:, :3] - 0.5)
        return start if moved is None else start + moved

    def _moved(self, streams: Streams) -> Tensor | None:
        """``[B, 3]`` metres from each user's place in the first frame; ``None`` if all stand still."""
        return (
            None
            if self.speed_mps == 0
            else velocities(streams, self.speed_mps) * streams.frame[:, None] * self.frame_s
        )

    def _behind(self, users: Tensor) -> Tensor:
        depth = (users - vector(self.irs_position_m, users)) @ vector(self._panels[0].normal, users)
        return (depth < -1e-9) & (self.surfaces is None)

    @property
    def _panels(self) -> tuple[Panel, ...]:
        return self.surfaces or (Panel(self.irs_position_m, self.irs_orientation_deg),)

    @property
    def _center(self) -> Triple:
        x, y, z = self.user_center_m
        return (x if self.user_distance_m is None else self.user_distance_m), y, z

    def _nearest_user_m(self, place: Triple) -> float:
        sides = zip(place, self._center, self.user_region_m, strict=True)
        return math.hypot(*(max(0, abs(at - middle) - side / 2) for at, middle, side in sides))

    def _link(
        self,
        streams: Streams,
        link: str,
        label: object,
        start: tuple[Tensor, Tensor],
        end: tuple[Tensor, Tensor],
        behind: Tensor,
        wavelength: float,
        moved: Tensor | None,
    ) -> Paths:
        """Draw one link, with the random numbers of ``label``.

        ``moved`` is how far the end has come since the first frame, in which the scatterers were drawn.
        """
        index, scattered = LINKS.index("ti" if link == "ii" else link), self.paths - 1
        exponent, loss_db, factor = (
            checks.per_link("", x)[index] for x in (self.exponent, self.extra_loss_db, self.k_factor)
        )
        line = end[0] - start[0]
        distance = line.norm(dim=1, keepdim=True)
        excess = -self.delay_spread_s * streams.uniform((label, "delay"), scattered).log()
        spread = math.radians(self.angle_spread_deg) * streams.normal((label, "angle"), scattered, 2, 2)
        rays = rays_of(line if moved is None else line - moved, excess, spread)
        gain = cis(-2 * math.pi / wavelength * distance)
        others = streams.complex_normal((label, "gain"), scattered) / max(1, scattered) ** 0.5
        if moved is not None:
            rays, before = after_move(rays, line, moved), rays
            others = others * cis(
                -2 * math.pi / wavelength * LIGHT_SPEED * (rays.delay - before.delay)[:, 1:]
            )
        if scattered:
            gain = torch.cat([gain * factor**0.5, others], 1) / (1 + factor) ** 0.5
        gain = gain * (wavelength / (4 * math.pi) * 10 ** (-loss_db / 20) * distance ** (-exponent / 2))
        angles = []
        for side, (axes, away) in enumerate(((start[1], rays.departure), (end[1], rays.arrival))):
            x, y, z = (away @ axes).unbind(2)
            if link[side] == "i":
                gain = gain * torch.where(x > -1e-12, 1, BACK_FACTOR * (behind[:, None] & (link == "ir")))
            sign = 1 if side else -1  # a channel conjugates the departure response
            angles += [torch.atan2(sign * y, x), (sign * z).clamp(-1, 1).acos()]
        turn = (start[1].mT @ end[1]).flatten(1)
        wavefront = torch.cat([distance / wavelength, torch.full_like(distance, exponent), turn], 1)
        return SphericalPaths(gain, *angles, rays.delay, wavefront)  # type: ignore[call-arg]

    def _check_layout(self) -> None:
        """Refuse arrays that can meet, and a surface that the TX is meant to reach and cannot."""
        names = [f"surfaces[{n}]." for n in range(len(self.surfaces))] if self.surfaces else ["irs_"]
        panels = dict(zip(names, self._panels, strict=True))
        places = {"tx_position_m": self.tx_position_m}
        places |= {f"{name}position_m": panel.position_m for name, panel in panels.items()}
        for first, second in combinations(places, 2):
            if math.dist(places[first], places[second]) < _NEAREST_M:
                raise ValueError(f"{first} and {second} must be at least {_NEAREST_M} m apart")
        for name, place in places.items():
            if self._nearest_user_m(place) < _NEAREST_M:
                raise ValueError(f"users can stand within {_NEAREST_M} m of {name}; move their region")
        for name, panel in panels.items():
            if panel.sees_tx and panel.depth(self.tx_position_m) < -1e-9:
                raise ValueError(
                    f"the TX is behind the IRS under {name}orientation_deg={list(panel.orientation_deg)}; "
                    "a yaw of 0 faces +x, and 90 faces +y" + ". Or set sees_tx=False" * bool(self.surfaces)
                )


_NEAREST_M, _FASTEST_MPS = 0.1, 1e4
_POSITIONS = ("tx_position_m", "irs_position_m", "user_center_m")
_ORIENTATIONS = ("tx_orientation_deg", "irs_orientation_deg", "rx_orientation_deg")


def _diagonal(shape: tuple[int, int], pitch: tuple[float, float]) -> float:
    """Return an array's diagonal in wavelengths."""
    return math.hypot((shape[0] - 1) * pitch[0], (shape[1] - 1) * pitch[1])


def _axes(yaw_pitch_roll_deg: Tensor) -> Tensor:
    """Return ``[B, 3, 3]`` rotation matrices, whose columns are the axes of a rotated array."""
    angles = yaw_pitch_roll_deg.deg2rad()
    (cy, cp, cr), (sy, sp, sr) = angles.cos().unbind(1), angles.sin().unbind(1)
    rows = (
        (cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
        (sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
        (-sp, cp * sr, cp * cr),
    )
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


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
