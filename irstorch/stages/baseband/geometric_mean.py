"""The geometric mean decomposition, and the baseband built on it."""

from functools import partial

import torch
from torch import Tensor

from ...numerics import linalg, whitener
from ...physics import Design, TotalChannel
from .water_filling import complete


def geometric_mean_design(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> Design:
    """Complete a design with a baseband that gives every stream the same power and the same gain.

    It is the geometric mean decomposition ``Q R P^H`` of the effective channel between orthonormalised beams,
    which carries no gradient. ``R`` is triangular, so the equal gains need successive interference
    cancellation.

    Args:
        total: The result of ``bound.reflect(irs)``.
        precoder: ``[B, Nt, Nt_RF]`` analog precoder.
        combiner: ``[B, Nr, Nr_RF]`` analog combiner.

    Returns:
        A ``Design`` that uses the whole power budget.
    """
    tx_white, rx_white = (whitener(beams) * (beams != 0).any(1)[..., None] for beams in (precoder, combiner))
    effective = total.effective(precoder @ tx_white, combiner @ rx_white)
    left, right = geometric_mean_decomposition(effective.detach(), total.bound.system.streams)
    return complete(total, precoder, tx_white[:, None] @ right, combiner, rx_white[:, None] @ left)


def geometric_mean_decomposition(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``Q`` and ``P`` with orthonormal columns, such that ``Q^H matrix P`` is upper triangular.

    Its diagonal entries all equal the geometric mean of the ``count`` largest singular values.
    """
    u, values, vh = linalg.decompose(partial(torch.linalg.svd, full_matrices=False), matrix.to(linalg.WIDE))
    values = (values[..., :count] / values[..., :1].clamp_min(1e-150)).clamp_min(1e-12)
    mean = values.log().mean(-1, keepdim=True).exp()
    left, right = u[..., :count], vh.mH[..., :count]
    lefts, rights = [], []
    for _ in range(count - 1):
        # The mean lies between the largest and the smallest value that is left: mix those two.
        values, order = values.sort(-1, descending=True)
        left, right = (vectors.take_along_dim(order[..., None, :], -1) for vectors in (left, right))
        high, low = values[..., :1], values[..., -1:]
        share = ((mean**2 - low**2) / (high**2 - low**2).clamp_min(1e-300)).clamp(0, 1)
        cos, sin = share.sqrt(), (1 - share).sqrt()
        norm = torch.hypot(cos * high, sin * low)
        done, left = _rotate(left, cos * high / norm, sin * low / norm)
        lefts.append(done)
        done, right = _rotate(right, cos, sin)
        rights.append(done)
        values = torch.cat([values[..., 1:-1], high * low / norm], -1)
    return torch.cat([*lefts, left], -1).to(matrix.dtype), torch.cat([*rights, right], -1).to(matrix.dtype)


def _rotate(vectors: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    """Mix the first and last columns; return one mixture, and the other after the middle columns."""
    first, last, cos, sin = vectors[..., :1], vectors[..., -1:], cos[..., None], sin[..., None]
    return cos * first + sin * last, torch.cat([vectors[..., 1:-1], cos * last - sin * first], -1)
