"""Widening a design, so that it still catches paths whose angles are known only roughly.

With ``x`` and ``y`` the elements' positions from -1 to 1, the IRS and each of the channel's strongest modes
get a quadratic phase, and the modes a taper too. RX chains that no stream needs take the difference beams ``x
u`` and ``y u`` of a mode ``u``, which catch what it misses. Each change is a free factor times the size of
the errors.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import abs2, cis, constant, linalg, padded, power_or_zero, water_fill, whitener
from ..physics import ARRIVAL, DEPARTURE, BoundPaths, Design, Spacing, System, TotalChannel, both_ways
from .analog.factorization import fit_beams
from .baseband.water_filling import complete, water_fill_modes
from .phases import irs_from_phases, phases_of

IRS_FACTORS = 5
_PARTS = (1, 1, 3, 3, 2)
MODE_FACTORS = sum(_PARTS)
_LEAST_USE = 1e-6  # of a mode that no stream needs, so that a spare chain has something to point at


class EndModes(NamedTuple):
    """The ``n`` strongest modes of the estimated channel at one end.

    Attributes:
        beams: ``[B, N, n]``, orthonormal.
        nearest: ``[B, N, n]``, each mode's part along the path that is nearest to it.
        gains: ``[B, n]`` SNRs at full power, averaged over the subcarriers.
        spreads: ``[B, n, 3]``, of that path's direction, as in :class:`Uncertainty`.
        is_reflected: ``[B, n]``, one if that path passes the IRS, and otherwise zero.
        doubt: ``[B, n]``, from zero for perfect CSI towards one.
    """

    beams: Tensor
    nearest: Tensor
    gains: Tensor
    spreads: Tensor
    is_reflected: Tensor
    doubt: Tensor


class Uncertainty(NamedTuple):
    """An estimated channel under one IRS, and how far its errors move each beam.

    Attributes:
        total: The estimate under that IRS.
        tx: The strongest modes at the TX.
        rx: Those at the RX.
        irs_spreads: ``[B, 3]``, the entries xx, yy and xy of the square root of the covariance of the
            direction in which the IRS must reflect, in beamwidths.
        core: ``[B, K, n, n]``, the channel between the modes of the two ends.
    """

    total: TotalChannel
    irs_spreads: Tensor
    tx: EndModes
    rx: EndModes
    core: Tensor


def uncertainty_of(bound: BoundPaths, irs: Tensor, angle_error_deg: float, gain_error: float) -> Uncertainty:
    """Describe an estimate with the errors of :func:`irstorch.perturb`, for :func:`widened_design`.

    Args:
        bound: The estimate, as bound paths.
        irs: ``[B, M]`` coefficients that are aligned on it.
        angle_error_deg: The bound of each angle's error.
        gain_error: The bound of each gain's relative error.

    Returns:
        Its strongest modes, and how far the errors move them and the IRS's beam.
    """
    system, (tr, ti, ir), total = bound.system, bound.with_pattern, bound.reflect_response(irs)
    hops: Any = (
        (paths[end], paths.gain.abs().argmax(1, keepdim=True))
        for paths, end in ((ti, ARRIVAL), (ir, DEPARTURE))
    )
    into, out = (_covariances(angles, path, system.irs, system.irs_pitch)[:, 0] for angles, path in hops)
    irs_spreads = _square_root(into + out) * math.radians(angle_error_deg)
    counts = (min(end.chains, 2 * system.streams) for end in system.ends)
    beams = [linalg.with_fixed_phases(own) for own in total.subspaces(*counts)]
    core = total.effective(*beams)

    def modes_at(side: int, angles: list[Tensor], shape: tuple[int, int]) -> EndModes:
        aperture, gains = bound.steering[side], abs2(core).mean(1).sum(1 + side)
        overlaps = aperture.project(beams[side]) * aperture.real[..., None]
        path = abs2(overlaps).argmax(1)
        nearest = aperture.responses(path).mT * (overlaps.gather(1, path[:, None]) / math.prod(shape))
        spreads = _square_root(_covariances(angles, path, shape, system.spacing)) * math.radians(
            angle_error_deg
        )
        is_reflected = (path >= tr.gain.shape[1]).to(gains.dtype)
        doubt = spreads[..., :2].sum(2) + is_reflected * irs_spreads[:, :2].sum(1, keepdim=True) + gain_error
        return EndModes(beams[side], nearest, gains, spreads, is_reflected, doubt.tanh())

    at_ends: Any = ((tr[DEPARTURE], ti[DEPARTURE]), (tr[ARRIVAL], ir[ARRIVAL]))
    leaving, arriving = ([torch.cat(pair, 1) for pair in zip(*links, strict=True)] for links in at_ends)
    return Uncertainty(
        total, irs_spreads, modes_at(0, leaving, system.tx), modes_at(1, arriving, system.rx), core
    )


def widened_design(known: Uncertainty, irs_factors: Tensor, tx_factors: Tensor, rx_factors: Tensor) -> Design:
    """Return a feasible design. Without errors, or with factors of zero, it is one for perfect CSI.

    Args:
        known: The estimate and its errors.
        irs_factors: ``[B, 5]``, of the IRS's phases in ``x^2``, ``y^2``, ``2 x y``, ``|x|`` and ``|y|``, with
            ``x`` and ``y`` from -1 to 1 across the surface.
        tx_factors: ``[B, n, 10]``, for each mode: its weight; its move to the nearest path; its
            taper, and then its phase, in ``x^2``, ``y^2`` and ``2 x y``; and two that only the RX uses.
        rx_factors: Likewise. The last two weigh the mode's difference beams.
    """
    system = known.total.bound.system
    right, tx_weights = _shaped(known.tx, tx_factors, system.tx)
    left, rx_weights = _shaped(known.rx, rx_factors, system.rx)
    # The power goes to the modes by water-filling, as if those in doubt were weaker.
    trust = (-tx_weights).exp()
    core, shares = known.core * trust[:, None, None], _shares(known.tx.gains * trust.square(), system)
    precoder = fit_beams(right * (shares + _LEAST_USE).sqrt()[:, None], system.tx_end)

    received = (abs2(core).mean(1) * shares[:, None]).sum(2)
    uses = linalg.over_largest(received / (1 + received), 1) + rx_weights.square()
    combiner = fit_beams(
        _with_differences(left * (uses + _LEAST_USE).sqrt()[:, None], known.rx, rx_factors, system.rx),
        system.rx_end,
    )

    tx_white, rx_white = whitener(precoder), whitener(combiner)
    effective = ((combiner @ rx_white).mH @ left)[:, None] @ core @ (right.mH @ precoder @ tx_white)[:, None]
    send, receive = water_fill_modes(effective, system.streams)
    design = complete(known.total, precoder, tx_white[:, None] @ send, combiner, rx_white[:, None] @ receive)
    bends = irs_factors * torch.cat([known.irs_spreads, known.irs_spreads[:, :2]], 1)
    return design._replace(
        irs=irs_from_phases(
            phases_of(design.irs) + bends @ _terms(system.irs, bends)[:, :IRS_FACTORS].T, system
        )
    )


def _shaped(modes: EndModes, factors: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Return the modes as wider beams of norm one, and their ``[B, n]`` weights."""
    weight, focus, taper, chirp, _ = factors.split(_PARTS, 2)
    quadratic = _terms(shape, factors)[:, :3]
    # The errors scramble the phases between paths, so a mode does well to keep to one of them.
    beams = modes.beams + (focus.mT * modes.doubt[:, None]) * (modes.nearest - modes.beams)
    log_sizes = -quadratic @ (taper * modes.spreads).mT
    sizes = (log_sizes - log_sizes.detach().amax(1, keepdim=True)).exp()
    beams = beams * sizes * cis(quadratic @ (chirp * modes.spreads).mT)
    return linalg.normalized(beams.mT).mT, weight[..., 0] * modes.doubt


def _with_differences(beams: Tensor, modes: EndModes, factors: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return the ``[B, N, n]`` beams, and two difference beams of each along the axes of its errors."""
    xx, yy, xy = modes.spreads.unbind(2)
    axes = torch.stack([xx, xy, xy, yy], 2).unflatten(2, (2, 2)) * factors[..., -2:, None]
    slopes = _terms(shape, factors)[:, IRS_FACTORS:] @ axes.flatten(1, 2).mT
    return torch.cat([beams, (beams[..., None] * slopes.unflatten(2, (-1, 2))).flatten(2)], 2)


def _shares(gains: Tensor, system: System) -> Tensor:
    """Water-fill the strongest of ``[B, n]`` gains in any order, one for each stream."""
    ordered, order = gains.sort(dim=1, descending=True, stable=True)
    shares = padded(water_fill(ordered[:, : system.streams]), gains.shape[1])
    return torch.zeros_like(shares).scatter(1, order, shares)


def _covariances(angles: Sequence[Any], path: Tensor, shape: tuple[int, int], spacing: Spacing) -> Tensor:
    """The entries xx, yy and xy for ``[B, n]`` paths, whose two angles have errors uniform on ``(-1, 1)``."""
    azimuth, zenith = (x.gather(1, path) for x in angles)
    across, up = (count * pitch for count, pitch in zip(shape, both_ways(spacing), strict=True))
    x_by_azimuth, x_by_zenith = across * azimuth.cos() * zenith.sin(), across * azimuth.sin() * zenith.cos()
    y_by_zenith = -up * zenith.sin()
    entries = x_by_azimuth.square() + x_by_zenith.square(), y_by_zenith.square(), x_by_zenith * y_by_zenith
    return torch.stack(entries, 2) / 3


def _square_root(covariance: Tensor) -> Tensor:
    """``(C + sqrt(det C) I) / sqrt(trace C + 2 sqrt(det C))``, for the entries of 2 x 2 matrices."""
    xx, yy, xy = covariance.unbind(-1)
    root = (xx * yy - xy * xy).clamp_min(0).sqrt()
    return torch.stack([xx + root, yy + root, xy], -1) * power_or_zero(xx + yy + 2 * root, -0.5)[..., None]


@constant
def _terms(shape: tuple[int, int], like: Tensor) -> Tensor:
    """``[N, 7]``: ``x^2``, ``y^2``, ``2 x y``, ``|x|``, ``|y|``, ``x`` and ``y`` at each element."""
    sides = [(2 * torch.arange(n, dtype=like.dtype, device=like.device) + 1) / n - 1 for n in shape]
    x, y = (own.flatten() for own in torch.meshgrid(*sides, indexing="ij"))
    return torch.stack([x * x, y * y, 2 * x * y, x.abs(), y.abs(), x, y], 1)
