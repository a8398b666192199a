"""Spectral efficiency."""

import math
from operator import itemgetter

import torch
from torch import Tensor

from ..numerics import accelerated, leading_eigen, linalg, over_largest, power_or_zero, to_complex, to_real
from .bound.binding import ChannelLike, GroupLike
from .bound.chunking import Footprint, in_chunks
from .bound.multi_user import BoundGroup
from .bound.single_user import BoundChannel, TotalChannel
from .design import AnyDesign, Design, MultiUserDesign, check_shape, check_shapes
from .propagation.channel import map_tensors
from .propagation.groups import users_of
from .propagation.tracks import Tracks, flat_design, flattened
from .surfaces.base import amplifiers_of, irs_shape
from .system import System

# A combiner column that adds less than this to the span of the others adds nothing.
RANK_TOLERANCE = {torch.float32: 2e-6, torch.float64: 1e-10}


def spectral_efficiency(
    design: AnyDesign, channel: ChannelLike | GroupLike | Tracks, system: System
) -> Tensor:
    """Compute the spectral efficiency (achievable rate) of a design, averaged over subcarriers.

        R = log2 det(I + (noise W^H W)^-1 W^H H F F^H H^H W),    F = F_RF F_BB,    W = W_RF W_BB

    Here ``H`` is the total channel. An active surface adds its own noise to ``noise W^H W``. A singular ``W``
    counts by its column space: a column that adds less than 2e-6 of its norm (1e-10 in float64) is ignored.
    For multi-user channels the result is the weighted sum of :func:`user_rates`.

    The design is evaluated as given. Use :func:`irstorch.check_design` to verify that it is feasible.

    Args:
        design: A ``Design``, or a ``MultiUserDesign`` for a multi-user channel. For ``Tracks``, its tensors
            begin with ``[B, T]``.
        channel: A ``Channel``, ``DenseChannel``, ``MultiUserChannel``, ``Tracks``, or a result of
            :func:`irstorch.bind`.
        system: The hardware and the link budget.

    Returns:
        ``[B]`` bit/s/Hz, or ``[B, T]`` for tracks, differentiable in the design and in the channel.
    """
    if isinstance(channel, Tracks):
        return spectral_efficiency(flat_design(design, channel), *flattened(channel, system)).view(
            -1, channel.frames
        )
    if isinstance(channel, GroupLike):
        rates = user_rates(design, channel, system)  # type: ignore[arg-type]
        return (rates * channel.weights.to(rates.dtype)).sum(1)

    def score(rows: slice, bound: BoundChannel) -> Tensor:
        check_shapes(design, system, channel.samples)
        irs, *beams = _cast(map_tensors(design, itemgetter(rows)), bound)
        return single_user_rate(bound.reflect_constant(irs), *beams)

    is_recorded = isinstance(design, Design) and any(
        isinstance(x, Tensor) and x.requires_grad for x in design
    )
    return in_chunks(score, channel, system, Footprint(native_per_phase=0, is_brief=not is_recorded))


@accelerated
def single_user_rate(total: TotalChannel, *beams: Tensor) -> Tensor:
    """Return the ``[B]`` rate under a design's two precoders and two combiners, in that order."""
    return linalg.log_det_plus_identity(_signal(total, *beams)).mean(1) / math.log(2)


def user_rates(design: MultiUserDesign, channel: GroupLike | Tracks, system: System) -> Tensor:
    """Compute each user's rate in the multi-user downlink, treating interference as noise.

    Args:
        design: The multi-user design. For ``Tracks``, its tensors begin with ``[B, T]``.
        channel: A ``MultiUserChannel`` (bound or not), or ``Tracks`` of one.
        system: The hardware and the link budget.

    Returns:
        ``[B, U]`` unweighted rates in bit/s/Hz, averaged over subcarriers; ``[B, T, U]`` for tracks.
    """
    if isinstance(channel, Tracks):
        return user_rates(flat_design(design, channel), *flattened(channel, system)).unflatten(
            0, (-1, channel.frames)
        )
    if not isinstance(channel, GroupLike):
        raise ValueError(f"user_rates needs groups from group_users, got a {type(channel).__name__}")

    def score(rows: slice, group: BoundGroup) -> Tensor:
        check_shapes(design, system, channel.samples, users_of(channel))
        return rates_amid_interference(stream_gains(map_tensors(design, itemgetter(rows)), group))

    return in_chunks(score, channel, system)


def stream_gains(design: MultiUserDesign, group: BoundGroup) -> Tensor:
    """Return the ``[B, U, K, Ns, U * Ns]`` gains from all streams to each user's whitened outputs."""
    irs, *parts = _cast(design, group.everyone)
    shared, own = map(group.to_each, parts[:2]), (part.flatten(0, 1) for part in parts[2:])
    return group.by_group(_signal(group.reflect(irs), *shared, *own))


def rates_amid_interference(signal: Tensor) -> Tensor:
    """``[B, U]`` bit/s/Hz, from ``[B, U, K, r, U * Ns]`` gains between streams and white outputs."""
    users, streams = signal.shape[1], signal.shape[4]
    owner = torch.arange(streams, device=signal.device) // (streams // users)
    others = (owner != torch.arange(users, device=signal.device)[:, None])[:, None, :, None]
    # Double precision, because a weak user's rate is the difference of two large numbers.
    received = signal.to(linalg.WIDE).mH
    nats = linalg.log_det_plus_identity(received) - linalg.log_det_plus_identity(received * others)
    return ((nats - nats.detach().clamp_max(0)).mean(2) / math.log(2)).to(to_real(signal.dtype))


def _cast(design: Design | MultiUserDesign, bound: BoundChannel) -> list[Tensor]:
    return [part.to(to_complex(bound.amplitude.dtype)) for part in design]


def _signal(total: TotalChannel, precoder: Tensor, send: Tensor, combiner: Tensor, receive: Tensor) -> Tensor:
    """``[B, K, Ns, streams sent]`` amplitudes over the noise, which is white at these outputs."""
    beams, outputs = _combiner_bases(combiner, receive)
    signal = total.effective(precoder, beams) @ send
    signal = signal if outputs is None else outputs.mH @ signal
    if (surface_noise := total.amplified_noise(beams)) is not None:
        coloured = linalg.gram(surface_noise.mH if outputs is None else surface_noise.mH @ outputs)
        signal = (linalg.noise_whitener(coloured) @ signal.to(linalg.WIDE)).to(signal.dtype)
    return signal / total.bound.amplitude[:, None, None, None]


def _combiner_bases(analog: Tensor, baseband: Tensor) -> tuple[Tensor, Tensor | None]:
    """Factors of an orthonormal basis of each ``analog @ baseband[k]``, which whitens the noise.

    The first is shared by all subcarriers. With one subcarrier there is no second.
    """
    tolerance = RANK_TOLERANCE[to_real(analog.dtype)]
    # Both factors get columns of norm one, so that the tolerance is relative.
    norms, tiny = _column_norms(analog), torch.finfo(analog.dtype).tiny
    analog, baseband = analog * power_or_zero(norms, -1, tiny), baseband * norms.mT[:, None]
    baseband = baseband * power_or_zero(_column_norms(baseband), -1, tiny)
    if baseband.shape[1] == 1:
        return linalg.column_basis(analog @ baseband[:, 0], tolerance), None
    beams = linalg.column_basis(analog, tolerance)
    return beams, linalg.column_basis((beams.mH @ analog)[:, None] @ baseband, tolerance)


def _column_norms(matrix: Tensor) -> Tensor:
    """In double precision, since a combiner may have any scale."""
    columns = matrix.detach().mT.to(linalg.WIDE, memory_format=torch.contiguous_format)
    return linalg.norm(columns)[..., None, :].to(to_real(matrix.dtype))


def digital_rate(irs: Tensor, channel: ChannelLike, system: System) -> Tensor:
    """Compute the rate of fully digital beamforming with water-filling, for given IRS coefficients.

    It uses ``system.streams`` streams and the whole power budget. No hybrid design with the same IRS
    coefficients exceeds it.

    Args:
        irs: ``[B, M]`` coefficients, or the surface's shape, as in ``Design.irs``. An active surface's noise
            counts, but its power budget does not constrain the precoder.
        channel: A single-user ``Channel`` or ``DenseChannel``, bound or not.
        system: The hardware and the link budget.

    Returns:
        ``[B]`` bit/s/Hz, averaged over subcarriers.
    """
    if isinstance(channel, GroupLike):
        raise ValueError("digital_rate is for single users; channel.user(u) gives one of each group")

    def score(rows: slice, bound: BoundChannel) -> Tensor:
        check_shape("irs", irs, (channel.samples, *irs_shape(system)))
        if amplifiers_of(system) is None:
            return water_filled_rate(bound.reflect(irs[rows]).mode_gains(system.streams))
        total = bound.reflect(irs[rows])
        tx, rx = (
            linalg.eye(n, n, total.irs).expand(bound.samples, n, n)
            for n in (system.tx_elements, system.rx_elements)
        )
        white = total.noise_whitener(rx) @ total.received(tx)  # type: ignore[operator]
        return water_filled_rate(leading_eigen(linalg.gram(white.mH), system.streams)[0]).to(
            bound.amplitude.dtype
        )

    return in_chunks(score, channel, system)


def water_filled_rate(gains: Tensor) -> Tensor:
    """``[B, K, S]`` descending SNRs to ``[B]`` bit/s/Hz."""
    return (gains * linalg.water_fill(gains)).log1p().sum(-1).mean(-1) / math.log(2)


def jain_index(rates: Tensor) -> Tensor:
    """Compute Jain's fairness index, ``sum(rates)**2 / (U * sum(rates**2))``.

    Args:
        rates: ``[B, U]`` non-negative user rates.

    Returns:
        ``[B]`` values, from ``1 / U`` if only one user has a rate, to 1 if all rates are equal (or all zero).
    """
    shares = over_largest(rates, -1)
    squares = shares.square().mean(-1)
    return torch.where(squares == 0, 1, shares.mean(-1).square() * power_or_zero(squares, -1))
