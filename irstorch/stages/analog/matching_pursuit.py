"""Analog beams by simultaneous orthogonal matching pursuit."""

import torch
from torch import Tensor

from ...numerics import abs2, left_product, linalg, power_or_zero, take_rows
from ...physics import SteeringAperture, TotalChannel, matrix_of, require_paths
from .projection import for_any_architecture
from .selection import steered_beams


@for_any_architecture
def omp_beams(total: TotalChannel) -> tuple[Tensor, Tensor]:
    """Choose analog beams among the paths' array responses, by orthogonal matching pursuit (OMP).

    With the leading right singular vectors ``V`` and the responses ``a``, each TX chain takes

        argmax over a of norm(a^H residual),    residual = V - F_RF pinv(F_RF) V

    The RX does the same for the MMSE combiner, in the norm that the received covariance weights. In OFDM the
    correlations are summed over subcarriers. The beams carry no gradient.

    Reference: El Ayach, Rajagopal, Abu-Surra, Pi and Heath, IEEE TWC 2014, Algorithms 1 and 2.

    Args:
        total: The result of ``bound.reflect(irs)``, for a ``Channel`` of paths.

    Returns:
        The analog precoder and combiner, with zero columns for chains that no path is left for.
    """
    total = total.detached()
    bound = require_paths(total.bound, "OMP")
    system, (tx, rx) = bound.system, bound.steering
    target = total.modes(system.streams)[0]
    precoder = matrix_of(steered_beams(tx, _pursue(tx, target, system.tx_chains), system.tx_end))
    baseband = linalg.least_squares(precoder[:, None], target)
    power = abs2(precoder[:, None] @ baseband).sum((2, 3), keepdim=True)
    signal = total.received(precoder) @ (baseband * power_or_zero(power, -0.5))
    chosen = _pursue(rx, signal, system.rx_chains, weighted=True)
    return precoder, matrix_of(steered_beams(rx, chosen, system.rx_end))


def _pursue(aperture: SteeringAperture, target: Tensor, chains: int, weighted: bool = False) -> Tensor:
    """The ``[B, chains]`` paths chosen for a ``[B, K, N, Ns]`` target; -1 where none is left.

    With ``weighted``, ``target`` is the received signal ``S``. Distances are then weighted by the
    covariance ``R = I + S S^H``, and the goal is the MMSE combiner ``R^-1 S``, whose weighted correlation
    with the responses is that of ``S`` itself.
    """
    responses = aperture.responses().to(linalg.WIDE)
    first = left_product(responses.conj(), target.to(linalg.WIDE).transpose(1, 2)).transpose(1, 2)
    # Pivoted Cholesky of the responses' Gram matrix, of which only the chosen columns are formed.
    correlation, factor = first, first[..., :0]
    remaining = responses.shape[2] + (
        linalg.energy(first) if weighted else first.real.new_zeros(first.shape[:3])
    )
    free, chosen = aperture.real, []
    for _ in range(chains):
        # A response that lies in the span of those chosen is no candidate.
        free = free & (remaining.amin(1) > 1e-7 * responses.shape[2])
        best = linalg.energy(correlation).sum(1).masked_fill(~free, -1).argmax(1)
        chosen.append(best.where(free.any(1), -1))
        free, index = free.scatter(1, best[:, None], False), best[:, None, None, None]
        column = (responses @ take_rows(responses, best[:, None]).mH).conj()[:, None]
        if weighted:
            column = column + first @ first.take_along_dim(index, 2).mH
        column = column - factor @ factor.take_along_dim(index, 2).mH
        scale = power_or_zero(column.take_along_dim(index, 2).real, -0.5)
        column = column * scale
        # One step of Gaussian elimination is the least-squares refit.
        correlation = correlation - column * (scale * correlation.take_along_dim(index, 2))
        factor, remaining = torch.cat([factor, column], 3), remaining - abs2(column[..., 0])
    return torch.stack(chosen, 1)
