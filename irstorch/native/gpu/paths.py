"""Reading a channel of paths from its table, whose layout ``gpu_kernels.py`` gives."""

# Mirrors: physics/bound/on_paths.py physics/propagation/paths.py

from typing import NamedTuple

import triton
import triton.language as tl

from . import tiles as z
from .tiles import Complex

DEPARTURE, ARRIVAL = tl.constexpr(2), tl.constexpr(4)  # of the table's fields; the gain takes the first two
_DELAY = tl.constexpr(6)
_TURNS_PER_RADIAN = tl.constexpr(0.15915494309189535)


class Array(NamedTuple):
    """The element counts of a planar array, and its spacings in wavelengths."""

    across: int
    down: int
    pitch_across: float
    pitch_down: float


class Links(NamedTuple):
    """The numbers of paths, which the table holds in this order, and the floats in each of its rows."""

    tr: int
    ti: int
    ir: int
    row_length: int


class Direction(NamedTuple):
    """Spatial frequencies, in turns from one element to the next."""

    across: tl.tensor
    down: tl.tensor


@triton.jit
def _field(row: tl.tensor, links: Links, field: int, path: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(row + field * (links.tr + links.ti + links.ir) + path, mask, 0.0)


@triton.jit
def direction(
    row: tl.tensor, links: Links, end: int, array: Array, path: tl.tensor, mask: tl.tensor
) -> Direction:
    azimuth = z.cis(_field(row, links, end, path, mask) * _TURNS_PER_RADIAN)
    zenith = z.cis(_field(row, links, end + 1, path, mask) * _TURNS_PER_RADIAN)
    return Direction(array.pitch_across * azimuth.im * zenith.im, array.pitch_down * zenith.re)


@triton.jit
def gain(row: tl.tensor, links: Links, path: tl.tensor, mask: tl.tensor) -> Complex:
    """On the first subcarrier. The links that leave the TX are scaled to units of SNR."""
    given = Complex(tl.load(row + 2 * path, mask, 0.0), tl.load(row + 2 * path + 1, mask, 0.0))
    return z.scale(given, tl.where(path < links.tr + links.ti, tl.load(row + links.row_length - 1), 1.0))


@triton.jit
def delayed(
    value: Complex, row: tl.tensor, links: Links, offset_hz: float, path: tl.tensor, mask: tl.tensor
) -> Complex:
    """``value * exp(-2j pi delay offset_hz)``."""
    return z.multiply(value, z.cis(-offset_hz * _field(row, links, _DELAY, path, mask)))


@triton.jit
def difference(a: Direction, b: Direction) -> Direction:
    return Direction(a.across - b.across, a.down - b.down)
