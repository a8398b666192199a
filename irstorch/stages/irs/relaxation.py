"""The semidefinite relaxation (SDR) of the channel's power, for a design and for an upper bound.

With ``v = [irs, 1]``, the squared Frobenius norm of the total channel, summed over subcarriers, is
``norm(H_tr)^2 + v^H R v``. The relaxation maximises ``trace(R V)`` over positive semidefinite ``V`` with a
unit diagonal. It needs no solver: with ``V = X X^H``, each round replaces ``X`` by ``R X`` with rows of norm
one.
"""

import math

import torch
from torch import Tensor

from ...numerics import Streams, checks, leading_eigen, linalg, require_memory, take_rows, to_complex
from ...numerics.phasors import phasors
from ...physics import (
    BoundChannel,
    ChannelLike,
    DenseChannel,
    Footprint,
    GroupLike,
    Lossy,
    System,
    Tabulated,
    Tracks,
    in_chunks,
    require_system,
    scaled_links,
)
from ..phases import irs_from_phases

_RANK = 8  # of X
_BOUND_ROUNDS = 200
_ROUNDING = 64  # units of the channel's precision, by which the bound is raised


def sdr_irs(bound: BoundChannel, rounds: int = 50, draws: int = 100) -> Tensor:
    """Maximise the channel's power by semidefinite relaxation (SDR) with Gaussian randomisation.

        maximise norm(H_tr + H_ir diag(irs) H_ti)^2

    Of ``draws`` Gaussian vectors with the relaxed solution as their covariance, it keeps the one whose phases
    give most power. The paper has one RX antenna, for which that also maximises the rate. Here the norm is
    Frobenius's, summed over subcarriers, and a low-rank iteration replaces the interior-point solver. It
    ignores mutual coupling, rounds each draw to ``irs_bits``, and carries no gradient.

    Reference: Wu and Zhang, IEEE TWC 2019.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.
        rounds: The number of iterations on the relaxed problem.
        draws: The number of Gaussian vectors. Their random numbers are the same for every channel.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    form = _quadratic_form(scaled_links(bound))
    form = linalg.over_largest(form, (1, 2)).to(to_complex(bound.amplitude.dtype))
    factor = _relaxed(form, checks.integer("rounds", rounds))
    streams = Streams.numbered(torch.arange(checks.integer("draws", draws), device=form.device), "sdr")
    gaussian = factor @ streams.complex_normal("mix", _RANK).T.to(form.dtype)
    candidates = phasors(linalg.angle(gaussian * gaussian[:, -1:].conj()), bound.system.irs_bits)
    powers = (candidates.conj() * (form @ candidates)).real.sum(1)
    best = take_rows(candidates.mT, powers.argmax(1, keepdim=True))[:, 0, :-1]
    return irs_from_phases(linalg.angle(best), bound.system)


def rate_bound(channel: ChannelLike, system: System) -> Tensor:
    """Compute a certified upper bound on the rate of one narrowband stream.

    No IRS setting and no beamformer passes it, whatever the architecture and the phase resolution. It is
    ``log2(1 + snr)`` for the smaller of two bounds on the squared spectral norm of the total channel:

        norm(H_tr)_F^2 + sum(y) + (M + 1) max(0, the largest eigenvalue of R - diag(y))
        (norm(H_tr)_2 + norm(H_ir)_2 norm(H_ti)_2)^2

    The first is the dual of the semidefinite relaxation, which holds for any ``y``. It is tight where one end
    has a single antenna, and loosens as further eigenmodes of the channel carry power. Its time grows as
    ``M^3``.

    Args:
        channel: A single-user ``Channel`` or ``DenseChannel``, bound or not.
        system: A system with ``streams=1``, one subcarrier, and the ideal, a lossy or a tabulated surface.

    Returns:
        ``[B]`` bit/s/Hz, without a gradient.

    Raises:
        ValueError: No bound is known: for several streams, users or subcarriers, for mutual coupling, and for
            any other surface.
    """
    if isinstance(channel, GroupLike | Tracks):
        raise ValueError(
            "rate_bound is for single channels, and no bound is known for groups; flatten any tracks"
        )
    require_system(system)
    if system.streams > 1 or system.subcarriers > 1:
        raise ValueError("no bound is known for several streams or subcarriers; rate_bound needs one of each")
    if system.surface is not None and type(system.surface) not in (Lossy, Tabulated):
        raise ValueError(f"no bound is known for the surface {type(system.surface).__name__}")

    largest = float(abs(system.surface.states).max()) if isinstance(system.surface, Tabulated) else 1.0

    def bounds(_: slice, bound: BoundChannel) -> Tensor:
        if bound.is_coupled:
            raise ValueError("no bound is known under mutual coupling, or for surfaces in series")
        tr, ti, ir = (link.to(linalg.WIDE) for link in scaled_links(bound))
        links = DenseChannel(tr, ti, ir * largest)
        direct, into, out = (
            leading_eigen(linalg.gram(x[:, 0]), 1)[0][:, 0].sqrt() for x in (links.tr, links.ti, links.ir.mH)
        )
        snr = (linalg.energy(links.tr.flatten(1)) + _dual_bound(_quadratic_form(links))).minimum(
            (direct + into * out) ** 2
        )
        real = bound.amplitude.dtype
        return (snr.log1p() / math.log(2) * (1 + _ROUNDING * torch.finfo(real).eps)).to(real)

    return in_chunks(bounds, channel, system, Footprint(tables=relaxation_values(system)))


def relaxation_values(system: System) -> int:
    """Return about how many complex values the relaxation holds for one channel."""
    return 12 * (system.irs_elements + 1) ** 2


def _quadratic_form(links: DenseChannel) -> Tensor:
    """Return ``R`` as ``[B, M + 1, M + 1]``."""
    samples, _, elements, _ = links.ti.shape
    require_memory(128 * samples * elements**2, f"the relaxation for {elements:,} IRS elements")
    form = links.ti.new_zeros(samples, elements + 1, elements + 1)
    for tr, ti, ir in zip(*(link.unbind(1) for link in links), strict=True):
        form[:, :-1, :-1] += (ir.mH @ ir) * (ti.conj() @ ti.mT)
        form[:, :-1, -1] += ((ir.mH @ tr) * ti.conj()).sum(2)
    form[:, -1] = form[:, :, -1].conj().clone()
    return form


def _relaxed(form: Tensor, rounds: int) -> Tensor:
    """Return ``X``. Its last row moves after the others, or a strong direct link would make it swing."""
    factor = linalg.chirps(form.shape[1], _RANK, form).repeat(len(form), 1, 1) / _RANK**0.5
    for _ in range(rounds):
        for rows in (slice(-1), slice(-1, None)):
            pull = form[:, rows] @ factor
            factor[:, rows] = linalg.normalized(pull).where(pull.any(2, keepdim=True), factor[:, rows])
    return factor


def _dual_bound(form: Tensor) -> Tensor:
    """Return an upper bound on ``v^H R v`` over all ``v`` with entries of modulus at most one."""
    scale = form.abs().amax((1, 2))
    form = linalg.over_largest(form, (1, 2))
    multipliers = linalg.norm(form @ _relaxed(form, _BOUND_ROUNDS))
    excess = linalg.decompose(torch.linalg.eigvalsh, linalg.finite(form - torch.diag_embed(multipliers)))[0][
        :, -1
    ]
    return scale * (multipliers.sum(1) + form.shape[1] * excess.clamp_min(0))
