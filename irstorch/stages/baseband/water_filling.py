"""The baseband stage, which completes a design for one user."""

import torch
from torch import Tensor

from ...numerics import (
    accelerated,
    leading_eigen,
    linalg,
    negligible,
    power_or_zero,
    subcarrier_watts,
    to_real,
    with_fixed_phases,
)
from ...physics import Beams, Design, End, TotalChannel, matrix_of
from .whitening import Whitened

# Relative to the strongest mode. The precision does not tell the direction of a weaker one.
_IDLE_GAIN = {torch.complex64: 1e-10, torch.complex128: 1e-14}


@accelerated
def water_filled_design(total: TotalChannel, precoder: Beams, combiner: Beams) -> Design:
    """Complete a design with the paper's baseband, by SVD and water-filling of the effective channel.

    The precoder is then rescaled to the power budget. This treats the analog beams as orthonormal, and loses
    rate where they are not; :func:`whitened_design` does not.

    Reference: Hong, Park, Kim and Choi, IEEE TWC 2022.

    Args:
        total: The result of ``bound.reflect(irs)``.
        precoder: ``[B, Nt, Nt_RF]`` analog precoder. A zero column is an idle RF chain, which is pointed at
            broadside.
        combiner: ``[B, Nr, Nr_RF]`` analog combiner, with zero columns treated the same way.

    Returns:
        A ``Design`` that uses the whole power budget.
    """
    send, receive = water_fill_modes(total.effective(precoder, combiner), total.bound.system.streams)
    return complete(total, matrix_of(precoder), send, matrix_of(combiner), receive)


@accelerated
def whitened_design(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> Design:
    """Complete a design with the optimal baseband for the given analog beams.

    It orthonormalises (whitens) the beams at both ends, and then applies SVD and water-filling.

    Args:
        total: The result of ``bound.reflect(irs)``.
        precoder: ``[B, Nt, Nt_RF]`` analog precoder. A zero column is an idle RF chain, which is pointed at
            broadside.
        combiner: ``[B, Nr, Nr_RF]`` analog combiner, with zero columns treated the same way.

    Returns:
        A ``Design`` that uses the whole power budget.
    """
    beams = Whitened.of(total, precoder, combiner)
    send, receive = water_fill_modes(beams.effective, total.bound.system.streams)
    return complete(
        total, precoder, beams.tx_white[:, None] @ send, combiner, beams.baseband_combiner(receive)
    )


def equal_power_design(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> Design:
    """Complete a design as :func:`whitened_design` does, but with the same power on every stream.

    Args:
        total: The result of ``bound.reflect(irs)``.
        precoder: ``[B, Nt, Nt_RF]`` analog precoder.
        combiner: ``[B, Nr, Nr_RF]`` analog combiner.

    Returns:
        A ``Design`` that uses the whole power budget. Streams beyond the channel's rank get none of it.
    """
    beams = Whitened.of(total, precoder, combiner)
    left, gains, right = linalg.leading_singular(beams.effective, total.bound.system.streams)
    send = beams.tx_white[:, None] @ (right * linalg.live(gains)[..., None, :])
    return complete(total, precoder, send, combiner, beams.baseband_combiner(left))


def least_squares_design(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> Design:
    """Complete a design with the baseband that comes nearest to the fully digital beamformers.

        F_BB = pinv(F_RF) V sqrt(water-filled powers),    W_BB = pinv(W_RF) U,    H = U S V^H

    Args:
        total: The result of ``bound.reflect(irs)``.
        precoder: ``[B, Nt, Nt_RF]`` analog precoder.
        combiner: ``[B, Nr, Nr_RF]`` analog combiner.

    Returns:
        A ``Design`` that uses the whole power budget.
    """
    right, left = digital_beamformers(total)
    send, receive = (
        linalg.least_squares(precoder[:, None], right),
        linalg.least_squares(combiner[:, None], left),
    )
    return complete(total, precoder, send, combiner, receive)


def digital_beamformers(total: TotalChannel) -> tuple[Tensor, Tensor]:
    """Return the optimal ``[B, K, Nt, Ns]`` precoder at unit power, and its combiner, without a gradient."""
    right, gains, left = total.detached().modes(total.bound.system.streams)
    return right * linalg.water_fill(gains).sqrt()[..., None, :], left


def complete(
    total: TotalChannel, precoder: Tensor, send: Tensor, combiner: Tensor, receive: Tensor
) -> Design:
    """Point idle chains at broadside, and scale the ``[B, K, Nt_RF, Ns]`` baseband to the power budget."""
    precoder, combiner = map(_park, (precoder, combiner), total.bound.system.ends)
    return Design(total.irs, precoder, to_budget(total.bound.amplitude, precoder, send), combiner, receive)


def to_budget(amplitude: Tensor, precoder: Tensor, send: Tensor) -> Tensor:
    """``send``, scaled so that ``precoder @ send[k]`` has the ``[B]`` or ``[B, K]`` norm ``amplitude``."""
    # Where the channel offers nothing, the budget is still spent.
    silent = (send == 0).flatten(2).all(2)[..., None, None]
    send = torch.where(silent, linalg.eye(send.shape[2], send.shape[3], send), send)
    scale = power_or_zero(_radiated(precoder, send), -0.5).to(to_real(send.dtype))
    scale = scale * (amplitude[:, None] if amplitude.ndim == 1 else amplitude)
    return send * scale[..., None, None]


def _radiated(precoder: Tensor, send: Tensor) -> Tensor:
    """``[B, K]`` squared norms of ``precoder @ send[k]``."""
    if send.shape[1] == 1:
        return linalg.energy((precoder @ send[:, 0]).flatten(1))[:, None]
    return subcarrier_watts(precoder, send)


def water_fill_modes(effective: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """The baseband precoder at unit power, ``V sqrt(shares)``, and the combiner ``U``, of ``U S V^H``.

    An eigensolver leaves open each mode's phase, and the direction of an output that no mode is left for.
    Both are taken from fixed chirps, so that every precision, device and code path gives the same design.
    """
    gains, left = leading_eigen(linalg.gram(effective.mH), streams)
    gains = gains.to(to_real(effective.dtype))
    shares = linalg.water_fill(gains)
    weak = gains <= negligible(gains, _IDLE_GAIN[effective.dtype])
    idle = weak & (shares.minimum(gains[..., :1]) == 0)
    left = torch.where(idle[..., None, :], linalg.chirps(left.shape[-2], streams, left), left)
    left = with_fixed_phases(linalg.orthonormalized(left).to(effective.dtype))
    weights = power_or_zero(gains, -0.5, negligible(gains)) * power_or_zero(shares, 0.5)
    return effective.mH @ left * weights[..., None, :], left


def water_filled_state(effective: Tensor, streams: int) -> Tensor:
    """One user's ``[B, K, 1, r, Ns]`` uplink precoder, whose ``DualUplink`` has the water-filled rate."""
    gains, left = leading_eigen(linalg.gram(effective.mH), streams)
    shares = linalg.water_fill(gains)[..., None, :]
    return (with_fixed_phases(left) * shares.sqrt()).to(effective.dtype)[:, :, None]


def _park(beams: Tensor, end: End) -> Tensor:
    """Point each zero column at broadside, unless the architecture can switch a chain off."""
    if not end.has_only_phases:
        return beams
    moduli = linalg.vector((end.moduli(beams),), beams) if end.is_fully_connected else end.moduli(beams)
    return beams + (beams == 0).all(1, keepdim=True) * moduli
