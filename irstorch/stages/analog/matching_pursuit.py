"""Analog beams by simultaneous orthogonal matching pursuit, as the GMD baseline uses it."""

import torch
from torch import Tensor

from ...numerics import abs2, diagonal, left_product, linalg, power_or_zero
from ...physics import SteeringAperture, TotalChannel, matrix_of, require_paths
from .selection import steered_beams


def pursue_beams(total: TotalChannel) -> tuple[Tensor, Tensor]:
    """Path responses for the leading right singular vectors, then for the MMSE combiner.

    Returns:
        The analog precoder and combiner, with zero columns for chains that no path is left for.
    """
    bound = require_paths(total.bound, "GMD")
    system, (tx, rx) = bound.system, bound.steering
    target = total.modes(system.streams)[0]
    precoder = matrix_of(steered_beams(tx, _pursue(tx, target, system.tx_chains), system))
    baseband = linalg.least_squares(precoder[:, None], target)
    power = abs2(precoder[:, None] @ baseband).sum((2, 3), keepdim=True)
    signal = total.received(precoder) @ (baseband * power_or_zero(power, -0.5))
    chosen = _pursue(rx, signal, system.rx_chains, weighted=True)
    return precoder, matrix_of(steered_beams(rx, chosen, system))


def _pursue(aperture: SteeringAperture, target: Tensor, chains: int, weighted: bool = False) -> Tensor:
    """The ``[B, chains]`` paths chosen for a ``[B, K, N, Ns]`` target; -1 where none is left.

    With ``weighted``, ``target`` is the received signal ``S``. Distances are then weighted by the
    covariance ``R = I + S S^H``, and the goal is the MMSE combiner ``R^-1 S``, whose weighted correlation
    with the responses is that of ``S`` itself.
    """
    responses = aperture.responses().to(linalg.WIDE)
    correlation = left_product(responses.conj(), target.to(linalg.WIDE).transpose(1, 2)).transpose(1, 2)
    gram = linalg.gram(responses.mT)[:, None]
    if weighted:
        gram = gram + correlation @ correlation.mH
    free, chosen = aperture.real, []
    for _ in range(chains):
        # A response that lies in the span of those chosen is no candidate.
        free = free & (diagonal(gram).amin(1) > 1e-7 * responses.shape[2])
        best = abs2(correlation).sum((1, 3)).masked_fill(~free, -1).argmax(1)
        chosen.append(best.where(free.any(1), -1))
        free = free.scatter(1, best[:, None], False)
        # One step of Gaussian elimination is the least-squares refit.
        index = best[:, None, None, None]
        column = gram.take_along_dim(index, 3)
        share = column * power_or_zero(column.take_along_dim(index, 2).real, -1)
        correlation = correlation - share * correlation.take_along_dim(index, 2)
        gram = gram - share * column.mH
    return torch.stack(chosen, 1)
