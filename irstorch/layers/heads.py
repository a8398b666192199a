"""The two ends of a network: input normalisation, and output layers that enforce the hardware constraints."""

import torch
from torch import Tensor, nn

from ..numerics import eye_like, linalg, power_or_zero
from ..physics import WATT_DBM, System, amplitudes
from ..stages import end_for, irs_from_phases

_MOMENTUM = 0.02  # about fifty batches, which follows the inputs while the probes are still being learned
_LEAST_SPREAD = 1e-2  # of a feature's mean, so that one which was constant in training stays finite


class Standardize(nn.Module):
    """Standardises each feature as ``(x - mean) / std``, with running estimates over all other axes.

    Unlike batch normalisation, it uses the running estimates in training too. So it accepts inputs of any
    scale and a batch of one, and a sample depends on the rest of its batch only through those estimates. They
    are updated only in training mode with gradients enabled.

    Args:
        features: The size of the last axis.
    """

    mean: Tensor
    square: Tensor
    batches: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("square", torch.ones(features))
        self.register_buffer("batches", torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        """Return the standardised features, in the same shape.

        Args:
            features: ``[..., features]`` real values.
        """
        if self.training and torch.is_grad_enabled() and features.numel():
            rows = features.detach().reshape(-1, features.shape[-1])
            share = (self.batches.add_(1).reciprocal()).clamp_min(_MOMENTUM)
            self.mean.lerp_(rows.mean(0), share)
            self.square.lerp_(rows.square().mean(0), share)
        variance = (self.square - self.mean.square()).maximum(_LEAST_SPREAD**2 * self.square)
        return (features - self.mean) * (variance + torch.finfo(variance.dtype).tiny).rsqrt()


def as_real(values: Tensor, start: int = -1) -> Tensor:
    """Flatten complex values into real features, with real and imaginary parts interleaved.

    Args:
        values: A complex tensor.
        start: The first of the trailing axes that are merged into one.

    Returns:
        A real tensor with the axes before ``start``, and a last axis twice the size of the merged ones.
    """
    return torch.view_as_real(values.resolve_conj()).flatten(start % values.ndim)


def as_complex(features: Tensor, *shape: int) -> Tensor:
    """Convert real features to complex values. It is the inverse of :func:`as_real`.

    Args:
        features: ``[..., 2 * prod(shape)]`` interleaved real and imaginary parts.
        *shape: The axes that replace the last one. One of them may be -1.

    Returns:
        ``[..., *shape]`` complex values.
    """
    return torch.view_as_complex(features.unflatten(-1, (*shape, 2)).contiguous())


def irs_head(outputs: Tensor, system: System) -> Tensor:
    """Convert a network's outputs to feasible IRS coefficients, keeping only their phases.

    Args:
        outputs: ``[B, M]`` unconstrained complex values.
        system: The system, which gives the surface and ``irs_bits``.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    return irs_from_phases(linalg.angle(outputs), system)


def beam_head(outputs: Tensor, system: System, end: str | None = None) -> Tensor:
    """Project a network's outputs onto the analog beams that the architecture and ``analog_bits`` allow.

    Args:
        outputs: ``[..., N, chains]`` unconstrained complex values, for ``N`` antennas.
        system: The system, which gives the architecture and the phase resolution.
        end: ``"tx"`` or ``"rx"``. It is needed only if the two ends differ and have as many antennas.

    Returns:
        ``[..., N, chains]`` complex entries. On a fully connected end their modulus is ``1 / sqrt(N)``.
    """
    return end_for(outputs, system, end).project(outputs)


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
