"""The impedance matrix of an array of thin vertical dipoles, by the induced-EMF method."""

import math

import numpy as np
import torch
from torch import Tensor

from ..numerics import checks
from ..numerics.limits import require_memory
from .arrays import Spacing, both_ways
from .hops import element_places

_FREE_SPACE_OHM = 376.730313
_NODES = 128  # of the quadrature on each half of a dipole; enough for a pitch of a thousandth of a wavelength


def dipole_impedance(shape: tuple[int, int], spacing: Spacing = 0.5, length: float = 0.25) -> Tensor:
    """Return the mutual impedances of parallel vertical dipoles with sinusoidal currents.

    For the half-length ``h``, the wavenumber ``k`` and the impedance of free space ``eta``, the induced-EMF
    method gives:

        Z = j eta / (4 pi sin(k h)^2) * integral of sin(k (h - |z|)) (g(r+) + g(r-) - 2 cos(k h) g(r0)) dz

    Here ``g(r) = exp(-j k r) / r``, and ``r+``, ``r-`` and ``r0`` are the distances from the point ``z`` on
    one dipole to the tips and the centre of the other.

    Args:
        shape: (horizontal, vertical) element counts, in the order of :func:`irstorch.array_response`.
        spacing: Element spacing in wavelengths, as one number or (horizontal, vertical).
        length: The length of each dipole in wavelengths, from 0.01 to 0.9. With several rows, it may not
            exceed the vertical spacing.

    Returns:
        ``[M, M]`` ohms, in double precision. The diagonal is the radiation resistance alone, since the
        reactance of an element depends on its wire and counts as a part of its load.
    """
    across, up = (checks.positive("spacing", side) for side in both_ways(spacing))
    columns, rows = (
        checks.integer("each side of shape", n) for n in checks.entries("shape", shape, 2, "h, v")
    )
    half, k = checks.number("length", length, 0.01, 0.9) / 2, 2 * math.pi
    if rows > 1 and length > up:
        raise ValueError(f"dipoles of length={length:g} overlap at a vertical pitch of {up:g} wavelengths")
    require_memory(48 * (columns * rows) ** 2, f"the impedance matrix of {columns * rows:,} dipoles")
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_NODES))
    z, dz = torch.cat([nodes - 1, nodes + 1]) * half / 2, weights.repeat(2) * half / 2
    sideways, upward = element_places((columns, rows), (across, up), z)[..., None].unbind(1)

    def wave(source: float) -> Tensor:
        distance = sideways.hypot(upward + z - source)
        return (-1j * k * distance).exp() / distance

    field = wave(half) + wave(-half) - 2 * math.cos(k * half) * wave(0)
    from_first = (field * (k * (half - z.abs())).sin() * dz).sum(1)
    from_first = from_first * 1j * _FREE_SPACE_OHM / (4 * math.pi * math.sin(k * half) ** 2)
    from_first[0] = from_first[0].real.clone()
    column, row = torch.arange(columns * rows) // rows, torch.arange(columns * rows) % rows
    return from_first[(column[:, None] - column).abs() * rows + (row[:, None] - row).abs()]
