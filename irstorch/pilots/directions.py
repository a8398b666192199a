"""Directions as spatial frequencies: cycles from one element to the next, horizontal and vertical."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import abs2, cis, constant, linalg, power_or_zero, to_real
from ..physics import kron_rows


class Grid:
    """The product of two lists of frequencies, as one array sees it.

    Args:
        horizontal, vertical: ``[n]``, or ``[B, n]`` for a grid of each sample's own.
    """

    def __init__(self, shape: tuple[int, int], horizontal: Tensor, vertical: Tensor) -> None:
        self.shape, self.axes = shape, (horizontal, vertical)
        self.sides = horizontal.shape[-1], vertical.shape[-1]
        self.factors = [_ramps(axis, side) for axis, side in zip(self.axes, shape, strict=True)]

    @classmethod
    def whole(cls, shape: tuple[int, int], density: float, like: Tensor) -> "Grid":
        """All directions, with ``density`` points to a beamwidth."""
        counts = grid_sides(shape, density)
        horizontal, vertical = (
            (torch.arange(n, dtype=to_real(like.dtype), device=like.device) - n // 2) / n for n in counts
        )
        return cls(shape, horizontal, vertical)

    def around(self, center: Tensor, points: int, reach: float) -> "Grid":
        """A fine grid that goes ``reach`` beamwidths each way from the ``[B, 2]`` frequencies ``center``."""
        steps = torch.linspace(-reach, reach, points, dtype=center.dtype, device=center.device)
        horizontal, vertical = (
            middle[:, None] + (steps / side if side > 1 else 0)
            for middle, side in zip(center.unbind(1), self.shape, strict=True)
        )
        return Grid(self.shape, horizontal, vertical)

    @cached_property
    def frequencies(self) -> Tensor:
        """``[..., G, 2]``."""
        pair = torch.broadcast_tensors(self.axes[0][..., :, None], self.axes[1][..., None, :])
        return torch.stack(pair, -1).flatten(-3, -2)

    def pattern(self, weights: Tensor) -> Tensor:
        """``a^H weights`` at each point: ``[B, n, N]`` to ``[B, n, G]``."""
        return _separable(weights, self.shape, *self._adjoints)

    @cached_property
    def _adjoints(self) -> list[Tensor]:
        return [factor.mH.resolve_conj() for factor in self.factors]

    def superpose(self, amounts: Tensor) -> Tensor:
        """The sum of the points' responses: ``[B, n, G]`` to ``[B, n, N]``."""
        return _separable(amounts, self.sides, *self.factors)

    def overlaps(self) -> Tensor:
        """``[..., G, G]``: ``a_i^H a_j / N``."""
        responses = self.responses
        return responses.conj() @ responses.mT / responses.shape[-1]

    @cached_property
    def responses(self) -> Tensor:
        """``[..., G, N]``."""
        return response(self.shape, self.frequencies)


class Sector(NamedTuple):
    """A ``[B, 2]`` centre in spatial frequencies, and how many such sectors cover each side of an array."""

    shape: tuple[int, int]
    center: Tensor
    counts: tuple[int, int] = (1, 1)

    def beam(self, center: Tensor | None = None) -> Tensor:
        widths = 1 / self.counts[0], 1 / self.counts[1]
        return wide_beam(self.shape, self.center if center is None else center, widths)

    def halvings(self, oversampling: int = 1) -> int:
        """Return how many more halvings reduce the sector to this fraction of a beamwidth."""
        sides = zip(self.shape, self.counts, strict=True)
        return sum(max(0, math.ceil(math.log2(oversampling * n / count))) for n, count in sides if n > 1)

    def split(self, halvings: int) -> tuple["Sector", Tensor]:
        """A sector of the size of its parts, and the ``[B, parts, 2]`` centres of those."""
        counts = list(self.counts)
        for _ in range(halvings):
            axis = max((0, 1), key=lambda i: (self.shape[i] > 1, self.shape[i] / counts[i]))
            counts[axis] *= 2
        steps = [
            (torch.arange(new // old, device=self.center.device) + 0.5) / new - 0.5 / old
            for new, old in zip(counts, self.counts, strict=True)
        ]
        offsets = torch.cartesian_prod(*steps).to(self.center.dtype)
        return self._replace(counts=(counts[0], counts[1])), self.center[:, None] + offsets


def grid_sides(shape: tuple[int, int], density: float) -> list[int]:
    """The points along each side of :meth:`Grid.whole`."""
    return [math.ceil(side * density) if side > 1 else 1 for side in shape]


def response(shape: tuple[int, int], frequencies: Tensor) -> Tensor:
    """``[..., 2]`` frequencies to ``[..., N]`` entries of modulus one."""
    return kron_rows(*response_sides(shape, frequencies))


def response_sides(shape: tuple[int, int], frequencies: Tensor) -> list[Tensor]:
    """The horizontal and the vertical factor of :func:`response`."""
    return [_ramps(axis, side) for axis, side in zip(frequencies.unbind(-1), shape, strict=True)]


def wide_beam(shape: tuple[int, int], center: Tensor, widths: tuple[float, float]) -> Tensor:
    """``[..., N]`` chirps that spread over ``widths`` around the ``[..., 2]`` frequencies ``center``."""
    chirps = []
    for side, width in zip(shape, widths, strict=True):
        offsets = torch.arange(side, dtype=center.dtype, device=center.device) - (side - 1) / 2
        chirps.append(cis(math.pi * (width if width * side > 1 else 0) / side * offsets.square()))
    return response(shape, center) * kron_rows(*chirps)


def angles_of(frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Azimuth and zenith under a spacing of one wavelength, at which every frequency is a real direction."""
    horizontal, vertical = wrapped(frequencies).unbind(-1)
    return (horizontal * (1 - vertical.square()).rsqrt()).asin(), vertical.acos()


def _ramps(frequencies: Tensor, side: int) -> Tensor:
    return cis(frequencies.unsqueeze(-1) * _whole_turns(side, frequencies))


@constant
def _whole_turns(count: int, like: Tensor) -> Tensor:
    return 2 * math.pi * linalg.numbers(count, like)


def _separable(values: Tensor, sides: tuple[int, int], horizontal: Tensor, vertical: Tensor) -> Tensor:
    """Apply one matrix along each side of ``[B, n, sides]`` values."""
    samples, count, _ = values.shape
    half = (values.reshape(samples, -1, sides[1]) @ vertical).view(samples, count, sides[0], -1)
    full = half.mT.reshape(samples, -1, sides[0]) @ horizontal
    return full.view(samples, count, half.shape[3], -1).mT.reshape(samples, count, -1)


def wrapped(frequencies: Tensor) -> Tensor:
    """Wrap spatial frequencies to between -1/2 and 1/2, since the array response has period one."""
    return frequencies - frequencies.detach().round()


_OVERSAMPLING = 4  # of the FFT. A parabola through its peak is then within 0.5% of a beamwidth.


class Wave(NamedTuple):
    """``cascade[n] = gains[n] * response(frequencies) + residual[n]``, for each of ``n`` outputs."""

    frequencies: Tensor
    gains: Tensor
    residual: Tensor


def strongest_wave(cascade: Tensor, shape: tuple[int, int]) -> Wave:
    """Fit ``[B, n, M]`` values across an array of this shape by one direction, with ``n`` gains."""
    sides = [side * _OVERSAMPLING if side > 1 else 1 for side in shape]
    power = abs2(torch.fft.fft2(cascade.unflatten(2, shape), sides)).sum(1).flatten(1)
    peak = power.argmax(1, keepdim=True)
    row, column = peak // sides[1], peak % sides[1]

    def level(down: int, across: int) -> Tensor:
        index = (row + down) % sides[0] * sides[1] + (column + across) % sides[1]
        return (power.gather(1, index) + torch.finfo(power.dtype).tiny).log()

    def vertex(before: Tensor, after: Tensor) -> Tensor:
        return (after - before) / 2 * power_or_zero(2 * level(0, 0) - before - after, -1, 1e-6)

    places = row + vertex(level(-1, 0), level(1, 0)), column + vertex(level(0, -1), level(0, 1))
    frequencies = wrapped(torch.cat([place / side for place, side in zip(places, sides, strict=True)], 1))
    wave = response(shape, frequencies)[:, None]
    gains = (cascade * wave.conj()).mean(2)
    return Wave(frequencies, gains, cascade - gains[..., None] * wave)
