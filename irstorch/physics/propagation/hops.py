"""One link in full: each subcarrier's own responses, spherical wavefronts, and the elements' pattern.

Distances are in wavelengths of the carrier. An array lies in the y-z plane of its own frame, and faces +x.

An element of ``dx`` by ``dy`` wavelengths collects what falls on its area and no more, so a passive one has a
gain of at most ``4 pi dx dy cos(angle)``. At that limit the surface reflects like a metal plate of its size.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import cis, linalg, piece_size, power_or_zero, warn_once
from ..system import System, frequency_ratios
from .paths import Paths, Spacing, SphericalPaths, both_ways, kron_rows, response_factors, subcarrier_gains

_VALUES_AT_ONCE = 1 << 21  # of a spherical wave, whose temporaries are several times its own size


class Hop(NamedTuple):
    """A link as ``surface[k]^T antennas[k]``, from its far end to the IRS; or for the direct link, to the RX.

    It has a row for each plane wave, and for a spherical one a row for each antenna.

    Attributes:
        surface: ``[B, K, rows, M]``; without squint, one for all subcarriers.
        antennas: ``[B, K, rows, N]``, with the gains.
    """

    surface: Tensor
    antennas: Tensor

    @classmethod
    def of(cls, paths: Paths, link: str, system: System) -> "Hop":
        (near, far), ratios = _ends(paths, link, system), frequency_ratios(system)
        gain, first = patterned(paths, link, system).gain, int(isinstance(paths, SphericalPaths))
        gain = torch.cat([paths.gain[:, :first], gain[:, first:]], 1)  # a sphere has its pattern pair by pair
        gains = subcarrier_gains(gain, paths.delay, system.subcarriers, system.bandwidth_hz)
        gains = gains.mT[..., None]
        antennas = far.responses(ratios, first) * gains[:, :, first:]
        if not isinstance(paths, SphericalPaths):
            return cls(near.responses(ratios), antennas)
        (excess, amplitude), count = _sphere(paths, link, system), antennas.shape[3]
        surface = gain.new_empty(len(gain), len(ratios), count + antennas.shape[2], excess.shape[2])
        size = piece_size(len(ratios), excess.numel(), _VALUES_AT_ONCE)
        for start in range(0, len(ratios), size):
            own, rows = ratios[start : start + size], slice(start, start + size)
            turns = excess[:, None] * excess.new_tensor(own)[:, None, None]
            surface[:, rows, :count] = cis(-2 * math.pi * turns) * amplitude[:, None]
            surface[:, rows, count:] = near.responses(own, first)
        return cls(surface, torch.cat([gains[:, :, :1] * linalg.eye(count, count, gains), antennas], 2))


def matrices_of(paths: Paths, link: str, system: System) -> Tensor:
    """``[B, K, arrival elements, departure elements]``."""
    surface, antennas = Hop.of(paths, link, system)
    return antennas.mT @ surface if link == "ir" else surface.mT @ antennas


def patterned(paths: Paths, link: str, system: System) -> Paths:
    """Return the paths with the radiation pattern of the IRS elements included in their gains."""
    if not has_pattern(system) or link == "tr":
        return paths
    near = _ends(paths, link, system)[0]
    return paths._replace(gain=paths.gain * pattern_amplitude(near.azimuth.cos() * near.zenith.sin(), system))


def fields_of(paths: Paths, link: str, system: System) -> Tensor:
    """``[B, L, M]``: each path's field on the IRS in the middle of the band, under a far beam along it."""
    (near, far), ratios = _ends(paths, link, system), frequency_ratios(system)
    middle = [(ratios[0] + ratios[-1]) / 2]
    fields = near.responses(middle)[:, 0] * patterned(paths, link, system).gain[..., None]
    if not isinstance(paths, SphericalPaths):
        return fields
    (excess, amplitude), beam = _sphere(paths, link, system), far.responses(middle)[:, 0, :1].conj()
    sight = beam @ (cis(-2 * math.pi * middle[0] * excess) * amplitude) / beam.shape[2]
    return torch.cat([sight * paths.gain[:, :1, None], fields[:, 1:]], 1)


def slopes_of(paths: Paths, link: str, system: System) -> Tensor:
    """Return ``[B, L, 2]`` horizontal and vertical direction cosines of the paths at the IRS."""
    return _ends(paths, link, system)[0].directions()[..., 1:]


def element_places(shape: tuple[int, int], pitch: Spacing, like: Tensor) -> Tensor:
    """``[N, 2]``, across and up from the first element."""
    sides = zip(shape, both_ways(pitch), strict=True)
    return torch.cartesian_prod(
        *(torch.arange(n, device=like.device).to(like.dtype) * step for n, step in sides)
    )


class _End(NamedTuple):
    """An array, and its ``[B, L]`` paths' angles. ``sign`` is -1 for departures, which are conjugated."""

    shape: tuple[int, int]
    pitch: tuple[float, float]
    azimuth: Tensor
    zenith: Tensor
    sign: int

    def responses(self, ratios: list[float], first: int = 0) -> Tensor:
        """``[B, frequencies, L, N]``, from the path ``first`` on, at these multiples of the carrier."""
        angles, (across, up) = (self.azimuth[:, first:], self.zenith[:, first:]), self.pitch
        pitches = ((self.sign * ratio * across, self.sign * ratio * up) for ratio in ratios)
        factors = zip(*(response_factors(self.shape, *angles, pitch) for pitch in pitches), strict=True)
        return kron_rows(*(torch.stack(side, 1) for side in factors))

    def directions(self) -> Tensor:
        """``[B, L, 3]`` unit vectors that point away from the array."""
        level = self.zenith.sin()
        across, up = self.sign * self.azimuth.sin() * level, self.sign * self.zenith.cos()
        return torch.stack([self.azimuth.cos() * level, across, up], 2)


def _ends(paths: Paths, link: str, system: System) -> tuple[_End, _End]:
    """The IRS, or else the RX; and the other end."""
    plain = both_ways(system.spacing)
    tx, rx, irs = (system.tx, plain), (system.rx, plain), (system.irs, system.irs_pitch)
    tx = (system.tx, system.irs_pitch) if link == "ii" else tx  # it stands for the earlier of two surfaces
    departure = _End(*(irs if link == "ir" else tx), paths.aod_az, paths.aod_zen, -1)
    arrival = _End(*(irs if link in ("ti", "ii") else rx), paths.aoa_az, paths.aoa_zen, 1)
    return (departure, arrival) if link == "ir" else (arrival, departure)


def _sphere(paths: SphericalPaths, link: str, system: System) -> tuple[Tensor, Tensor]:
    """``[B, N, M]``: each pair's distance less the first pair's, and its amplitude over the gain's."""
    (near, far), real, wavefront = _ends(paths, link, system), paths.aod_az.dtype, paths.wavefront.double()
    distance, exponent = wavefront[:, :2, None, None].unbind(1)
    turn = wavefront[:, 2:].unflatten(1, (3, 3))
    here, there = (element_places(end.shape, end.pitch, wavefront) for end in (near, far))
    outward, back = (end.directions()[:, :1].double() for end in (near, far))
    moved = there @ (turn if link == "ir" else turn.mT)[:, :, 1:].mT  # the far elements, in the near frame
    squares = there.square().sum(1, keepdim=True) - 2 * distance * (there @ back[..., 1:].mT)
    squares = squares + here.square().sum(1) - 2 * (distance * outward + moved)[..., 1:] @ here.T
    apart = (distance.square() + squares).clamp_min(1e-6).sqrt()
    amplitude = (distance / apart) ** (exponent / 2)
    if has_pattern(system) and link != "tr":
        amplitude = amplitude * pattern_amplitude((distance * outward + moved)[..., :1] / apart, system)
    return (squares / (apart + distance)).to(real), amplitude.to(real)


class _Gain(str):
    """A value of ``irs_gain`` that is told from the user's equal one by its class."""


_BEFORE_COUPLING = _Gain("directivity")


def area_gain(system: System) -> float:
    """``4 pi dx dy``, with the pitch in wavelengths."""
    return 4 * math.pi * math.prod(system.irs_pitch)


def is_capped(system: System) -> bool:
    """Whether the default gain of an element is cut to the limit of its area, in some direction."""
    if system.irs_gain is not None:
        return False
    if system.irs_pattern is None:
        return area_gain(system) < 1
    return system.irs_pattern < 1 or _directivity(system.irs_pattern) > area_gain(system)


def has_pattern(system: System) -> bool:
    """Whether an element's gain is anything but 1."""
    return system.irs_pattern is not None or is_capped(system)


def for_lone_elements(system: System) -> System:
    """Return the system without the cap, for links to which mutual coupling is applied afterwards."""
    return replace(system, irs_gain=_BEFORE_COUPLING) if is_capped(system) else system


def pattern_amplitude(cosine: Tensor, system: System) -> Tensor:
    """Return the root of the gain, from the cosine of the angle to the normal."""
    if system.irs_pattern is None:  # an isotropic element has two faces
        return power_or_zero(area_gain(system) * cosine.abs(), 0.5, 1e-9)
    peak = area_gain(system) if system.irs_gain == "area" else _directivity(system.irs_pattern)
    amplitude = peak**0.5 * power_or_zero(cosine, system.irs_pattern / 2, 1e-7)
    if not is_capped(system):
        return amplitude
    return amplitude.minimum(area_gain(system) ** 0.5 * power_or_zero(cosine, 0.5, 1e-7))


def _directivity(exponent: float) -> float:
    return 2 * (exponent + 1)


def warn_of_excess_gain(system: System) -> None:
    """Warn, once for each ``System``, if the user chose more gain than the elements' area allows."""
    if system.irs_pattern is None or system.irs_gain != "directivity" or isinstance(system.irs_gain, _Gain):
        return
    if (excess := _directivity(system.irs_pattern) / area_gain(system)) <= 1 + 1e-9:
        return
    warn_once(
        system,
        f"irs_gain=directivity gives each element {excess:.3g} times the gain that its area allows, so the "
        f"surface creates energy: the link via it is {20 * math.log10(excess):.1f} dB too strong",
    )
