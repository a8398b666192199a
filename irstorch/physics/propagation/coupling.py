"""The channel between elements: its hops, whether it creates energy, and that of thin dipoles."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics import checks, linalg, plus_identity, require_memory, traced, tracked
from .hops import element_places
from .paths import Spacing, both_ways

_TOLERANCE = 1e-4  # of the largest singular value, for the rounding of a lossless matrix
_MOST_HOPS = 32  # past so many matrix products, solving the linear system costs less


class Hops(NamedTuple):
    """Links between elements that have no loop.

    Attributes:
        most: The most hops that a wave can take.
        receivers, senders: The rows and the columns of ``H_ii`` outside which it is zero.
    """

    most: int
    receivers: slice
    senders: slice


def checked_hops(ii: Tensor) -> Hops | None:
    """Return the hops that a wave can take through ``[B, ..., M, M]``; ``None`` if they have no limit.

    It is also ``None`` where values cannot be read, and where a derivative in the zero entries may be wanted.

    Raises:
        ValueError: Waves that return to an element could grow. Links that only lead on, as between surfaces
            in series, may have any scale, like the other links.
    """
    if traced() or ii.is_meta or not ii.numel():
        return None
    distinct = ii.detach()[tuple(slice(1 if step == 0 else None) for step in ii.stride()[:-2])].flatten(0, -3)
    if not distinct.sum().isfinite():
        raise ValueError("H_ii holds a NaN or an infinity")
    linked = (distinct != 0).any(0).cpu()
    reached = linked.any(1)
    for hops in range(_MOST_HOPS + 1):
        if not reached.any():
            return None if tracked(ii) else Hops(hops, _span(linked.any(1)), _span(linked.any(0)))
        reached, before = linked[:, reached].any(1), reached
        if torch.equal(reached, before):
            break
    distinct = distinct[:1] if (distinct == distinct[:1]).all() else distinct
    require_passive("H_ii", distinct * _on_a_loop(linked).to(ii.device))
    return None


def require_passive(name: str, scattering: Tensor, tolerance: float = _TOLERANCE) -> None:
    """Raise if a singular value of the ``[..., M, M]`` matrices exceeds ``1 + tolerance``."""
    sizes = scattering.abs()
    if sizes.sum(-1).amax() * sizes.sum(-2).amax() <= 1:  # a bound on the square, which weak coupling meets
        return
    margin = plus_identity(-linalg.gram(scattering), (1 + tolerance) ** 2)
    if torch.linalg.cholesky_ex(margin).info.any():
        largest = float(torch.linalg.svdvals(scattering).amax())
        raise ValueError(
            f"{name} would create energy: its largest singular value is {largest:.5g}, and a passive "
            "surface's is at most 1. It must hold linear scattering parameters, and not ohms or decibels"
        )


def _span(mask: Tensor) -> slice:
    places = mask.nonzero()
    return slice(int(places[0]), int(places[-1]) + 1) if len(places) else slice(0, 0)


def _on_a_loop(linked: Tensor) -> Tensor:
    """Return the ``[M, M]`` mask of the pairs of elements of which each can reach the other."""
    from scipy.sparse.csgraph import connected_components  # which takes a while to import

    labels = torch.from_numpy(connected_components(linked.numpy(), connection="strong")[1])
    return labels[:, None] == labels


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
