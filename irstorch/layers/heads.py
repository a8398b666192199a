"""Output layers that enforce the constant-modulus, phase-resolution and power constraints."""

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.linalg import eye_like, power_or_zero
from ..physics.system import WATT_DBM, System, amplitudes
from ..stages.phases import irs_from_phases, nearest_beams


def irs_head(outputs: Tensor, system: System) -> Tensor:
    """Convert a network's outputs to feasible IRS coefficients, keeping only their phases.

    Args:
        outputs: ``[B, M]`` unconstrained complex values.
        system: The system, which gives the surface and ``irs_bits``.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    return irs_from_phases(linalg.angle(outputs), system)


def beam_head(outputs: Tensor, system: System) -> Tensor:
    """Convert a network's outputs to constant-modulus analog beams, keeping only their phases.

    Args:
        outputs: ``[..., N, chains]`` unconstrained complex values, for ``N`` antennas.
        system: The system, whose ``analog_bits`` quantises the phases.

    Returns:
        ``[..., N, chains]`` complex entries of modulus ``1 / sqrt(N)``.
    """
    return nearest_beams(outputs, system)


def power_head(precoder: Tensor, system: System, analog: Tensor | None = None) -> Tensor:
    """Normalise a precoder so that each subcarrier radiates ``P / K`` watts.

    Args:
        precoder: A ``[B, K, Nt, S]`` fully digital precoder for ``S`` streams, or with ``analog`` the
            ``[B, K, C, S]`` baseband precoder.
        system: The system, which gives the power ``P`` and the number of subcarriers ``K``.
        analog: The ``[B, Nt, C]`` analog precoder of a hybrid array with ``C`` RF chains.

    Returns:
        The scaled precoder, in the same shape. An all-zero precoder stays zero.
    """
    sent = precoder if analog is None else analog[:, None] @ precoder
    amplitude = amplitudes(system.power_dbm, WATT_DBM, system.subcarriers, sent)[:, None]
    factor = amplitude * power_or_zero(linalg.energy(sent.flatten(2)), -0.5)
    return precoder * factor[..., None, None]


def zero_forcing_head(channel: Tensor, uplink_logits: Tensor, power_logits: Tensor) -> Tensor:
    """Compute a regularised zero-forcing (RZF) precoder, the form of an optimal linear precoder.

        f_s = sqrt(p_s) d_s / norm(d_s),    d_s = (I + sum over j of q_j g_j^H g_j)^-1 g_s^H

    Reference: Björnson, Bengtsson and Ottersten.

    Args:
        channel: ``[B, K, S, C]`` effective channel, with a row ``g_s`` for each of ``S`` streams and ``C``
            transmit RF chains. It is scaled so that a row's squared norm is its SNR at full power.
        uplink_logits: ``[B, S]``, whose softmax gives the virtual uplink powers ``q``.
        power_logits: ``[B, S]``, whose softmax gives the downlink powers ``p``.

    Returns:
        The ``[B, K, C, S]`` precoder, with unit power on each subcarrier.
    """
    rows = channel.to(linalg.WIDE)
    weighted = (rows @ rows.mH) * uplink_logits.softmax(1)[:, None, None]
    # By the push-through identity the inverse is S x S, and its columns differ from d only in their scale.
    directions = torch.linalg.solve_ex(weighted + eye_like(weighted), rows).result.to(channel.dtype)
    roots = (power_logits.log_softmax(1) / 2).exp()[:, None]
    return (directions * (roots * power_or_zero(linalg.energy(directions), -0.5))[..., None]).mH
