"""The alternating optimisation of the IRS and the transmit covariance (Zhang and Zhang, IEEE JSAC 2020)."""

import math

import torch
from torch import Tensor

from ...numerics import Best, Streams, abs2, best_of, checks, linalg
from ...numerics.phasors import phasors
from ...physics import BoundChannel, digital_rate, scaled_links
from ..phases import irs_from_phases
from .alignment import align_irs


def elementwise_irs(bound: BoundChannel, sweeps: int = 12, starts: int = 8) -> Tensor:
    """Maximise the fully digital rate by setting one IRS element after another to its best phase.

    Each sweep first water-fills the precoder ``F``. With ``H F = G + irs_m r t^T`` for element ``m``, it then
    sets

        irs_m <- exp(-1j angle(t^T (I + G^H G + norm(r)^2 conj(t) t^T)^-1 G^H r))

    It differs from the paper in these points:

    - ``F`` has at most ``system.streams`` columns, and the number of sweeps is fixed.
    - The aligned IRS joins the random settings of which the best is the start.
    - In OFDM an element takes the phase of those terms' weighted sum, where the paper solves a convex
    problem.

    It ignores mutual coupling, rounds each phase to ``irs_bits``, and carries no gradient.

    Reference: Zhang and Zhang, IEEE JSAC 2020, Algorithm 1.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.
        sweeps: The number of passes over all elements.
        starts: The number of random settings, which are the same for every channel.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    ideal, system = bound.detached().ideal(), bound.system
    _, ti, ir = scaled_links(ideal)
    irs = _best_start(ideal, checks.integer("starts", starts, 0))
    for _ in range(checks.integer("sweeps", sweeps)):
        right, gains, left = ideal.reflect(irs).modes(system.streams)
        amplitudes = linalg.water_fill(gains).sqrt()[..., None, :]
        irs = _sweep(
            irs,
            left * gains.sqrt()[..., None, :] * amplitudes,
            ti @ (right * amplitudes),
            ir,
            system.irs_bits,
        )
    return irs_from_phases(linalg.angle(irs), system)


def _best_start(bound: BoundChannel, count: int) -> Tensor:
    system, aligned = bound.system, align_irs(bound)
    streams = Streams.numbered(torch.arange(count, device=aligned.device), "elementwise")
    phases = 2 * math.pi * streams.uniform("irs", system.irs_elements).to(bound.amplitude.dtype)
    starts = [aligned, *(irs.expand_as(aligned) for irs in irs_from_phases(phases, system))]
    return best_of(Best(irs, digital_rate(irs, bound, system)) for irs in starts).at


def _sweep(irs: Tensor, received: Tensor, incident: Tensor, ir: Tensor, bits: int | None) -> Tensor:
    """Update each element once, given ``H F``, ``H_ti F`` and ``H_ir`` as ``[B, K, rows, columns]``.

    With ``P`` the inverse of ``I + (H F)^H H F`` and ``u = G^H r``, changing an element by ``d`` multiplies
    that determinant by ``|1 + d a|^2 - |d|^2 b c``, where ``a = t^T P u``, ``b = t^T P conj(t)`` and ``c =
    u^H P u``. ``P`` then changes by a matrix of rank two.
    """
    inverse = torch.linalg.inv_ex(linalg.plus_identity(linalg.gram(received))).inverse
    # With the batch axes last, each operation below runs over long contiguous rows.
    inverse, received, incident, ir = (
        x.to(irs.dtype).permute(2, 3, 1, 0).contiguous() for x in (inverse, received, incident, ir.mT)
    )
    settings = []
    for old, t, r in zip(irs.T, incident, ir, strict=True):
        u = (received * r.conj()[:, None]).sum(0).conj() - (old * t).conj() * abs2(r).sum(0)
        p, q = (inverse * u).sum(1), (inverse * t.conj()).sum(1)
        a, b, c = (t * p).sum(0), (t * q).sum(0).real, (u.conj() * p).sum(0).real
        new = phasors(-linalg.angle((a + old.conj() * (b * c - abs2(a))).sum(0)), bits)
        d = new - old
        ratio = abs2(1 + d * a) - abs2(d) * b * c
        cross = d * (1 + d * a).conj()
        inverse -= p[:, None] * ((cross * q.conj() - abs2(d) * b * p.conj()) / ratio)
        inverse -= q[:, None] * (((cross * p).conj() - abs2(d) * c * q.conj()) / ratio)
        received.addcmul_(r[:, None], d * t)
        settings.append(new)
    return torch.stack(settings, 1)
