"""The strongest plane wave across the IRS, from perfect CSI. It gives a tracker's training labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import abs2, power_or_zero
from .directions import response, wrapped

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
