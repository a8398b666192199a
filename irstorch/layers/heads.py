"""From a network's free outputs to settings that keep to the modulus, the phase grid and the power budget."""

import torch
from torch import Tensor

from ..numerics import linalg
from ..physics.system import WATT_DBM, System, amplitudes
from ..stages.phases import beams_from_phases, irs_from_phases


def irs_head(outputs: Tensor, system: System) -> Tensor:
    """``[B, M]`` complex outputs to the coefficients with their phases, or the surface's nearest."""
    return irs_from_phases(linalg.angle(outputs), system)


def beam_head(outputs: Tensor, system: System) -> Tensor:
    """``[..., N, chains]`` complex outputs to analog beams with their phases, on the system's grid."""
    return beams_from_phases(linalg.angle(outputs), system)


def power_head(precoder: Tensor, system: System, analog: Tensor | None = None) -> Tensor:
    """Scale a ``[B, K, Nt, S]`` precoder so that each subcarrier radiates ``P / K`` watts. Zero stays zero.

    Args:
        analog: ``[B, Nt, C]`` beams. The precoder is then the ``[B, K, C, S]`` baseband behind them.
    """
    sent = precoder if analog is None else analog[:, None] @ precoder
    amplitude = amplitudes(system.power_dbm, WATT_DBM, system.subcarriers, sent)[:, None]
    factor = amplitude * linalg.power_or_zero(linalg.energy(sent.flatten(2)), -0.5)
    return precoder * factor[..., None, None]


def zero_forcing_head(channel: Tensor, uplink_logits: Tensor, power_logits: Tensor) -> Tensor:
    """Regularised zero forcing, the form of an optimal linear precoder (Bjornson, Bengtsson and Ottersten).

        f_s = sqrt(p_s) d_s / norm(d_s),   d_s = (I + sum over j of q_j g_j^H g_j)^-1 g_s^H

    Args:
        channel: ``[B, K, S, C]``, each stream's row ``g_s``, as the root of its SNR at the full power.
        uplink_logits, power_logits: ``[B, S]``. Their softmaxes are ``q`` and ``p``.

    Returns:
        ``[B, K, C, S]``, of unit power on each subcarrier.
    """
    rows = channel.to(linalg.WIDE)
    weighted = (rows @ rows.mH) * uplink_logits.softmax(1)[:, None, None]
    # By the push-through identity the inverse is S x S, and its columns differ from d only in their scale.
    directions = torch.linalg.solve_ex(weighted + linalg.eye_like(weighted), rows).result.to(channel.dtype)
    roots = (power_logits.log_softmax(1) / 2).exp()[:, None]
    return (directions * (roots * linalg.power_or_zero(linalg.energy(directions), -0.5))[..., None]).mH
