"""The analog stage: beams along paths or along singular vectors, and difference beams beside them."""

import math

import torch
from torch import Tensor

from ...numerics import accelerated, padded, take_rows, vector
from ...physics import (
    Beams,
    Design,
    End,
    ProjectedBeams,
    SteeringAperture,
    System,
    TotalChannel,
    matrix_of,
    require_paths,
)
from ..baseband.water_filling import water_filled_design, whitened_design
from ..phases import beam_phases, phases_of
from .projection import for_any_architecture


@for_any_architecture
@accelerated
def select_beams(total: TotalChannel) -> tuple[Tensor, Tensor]:
    """Select as analog beams the array responses of the paths that carry most power, as the paper does.

    The candidates are the direct paths and the paths to or from the IRS. In OFDM each subcarrier votes for
    its strongest responses, and a tie goes to the one with more power summed over subcarriers. An RF chain
    for which no path is left gets a zero column, which the baseband stages treat as idle.

    Reference: Hong, Park, Kim and Choi, IEEE TWC 2022.

    Args:
        total: The result of ``bound.reflect(irs)``, for a ``Channel`` of paths. A ``DenseChannel`` is
            refused.

    Returns:
        The ``[B, Nt, Nt_RF]`` analog precoder and the ``[B, Nr, Nr_RF]`` analog combiner, feasible for
        the architectures and for ``analog_bits``.
    """
    precoder, combiner = select_projected_beams(total)
    return matrix_of(precoder), matrix_of(combiner)


def select_projected_beams(total: TotalChannel) -> tuple[Beams, Beams]:
    """:func:`select_beams`, in a form that spares the baseband stage some work, on fully connected arrays."""
    bound = require_paths(total.bound, "Beam selection")
    system = bound.system
    (tx, rx), (tx_power, rx_power) = bound.steering, bound.beam_powers(total)
    return (
        steered_beams(tx, _vote(tx_power, tx.real, system.tx_chains), system.tx_end),
        steered_beams(rx, _vote(rx_power, rx.real, system.rx_chains), system.rx_end),
    )


@for_any_architecture
def subspace_beams(total: TotalChannel) -> tuple[Tensor, Tensor]:
    """Build analog beams from the phases of the channel's leading singular vectors.

    In OFDM they are the eigenvectors of the channel's Gram matrices, summed over subcarriers. No path angles
    are needed.

    Args:
        total: The result of ``bound.reflect(irs)``.

    Returns:
        The ``[B, Nt, Nt_RF]`` analog precoder and the ``[B, Nr, Nr_RF]`` analog combiner, feasible for
        the architectures and for ``analog_bits``.
    """
    system, (precoder, combiner) = total.bound.system, subspace_phases(total)
    return system.tx_end.from_phases(precoder), system.rx_end.from_phases(combiner)


def subspace_phases(total: TotalChannel) -> tuple[Tensor, Tensor]:
    system = total.bound.system
    if not system.is_fully_connected:
        precoder, combiner = map(phases_of, subspace_beams(total))
        return precoder, combiner
    right, left = total.subspaces(system.tx_chains, system.rx_chains)
    return beam_phases(right), beam_phases(left)


@accelerated
def design_for(total: TotalChannel) -> Design:
    """The expert's beams and baseband under any IRS; on matrices, which have no angles, ``Subspace``'s."""
    if not total.bound.has_paths:
        return whitened_design(total, *subspace_beams(total))
    if not total.bound.system.is_fully_connected:
        return water_filled_design(total, *select_beams(total))
    return water_filled_design(total, *select_projected_beams(total))


def steered_beams(aperture: SteeringAperture, chosen: Tensor, end: End) -> Beams:
    """Beams along the ``[B, chains]`` chosen paths; zero for the index -1."""
    index = chosen.clamp_min(0)
    rows, active = aperture.responses(index), (chosen >= 0)[..., None]
    if end.bits is not None:
        return end.project(rows.mT) * active.mT
    scale = active * vector((rows.shape[-1] ** -0.5,), rows)
    return ProjectedBeams((rows * scale).mT, (take_rows(aperture.gram, index) * scale).mH)


def _vote(power: Tensor, real: Tensor, chains: int) -> Tensor:
    """``[B, K, L]`` powers to the ``[B, chains]`` winners, -1 where paths run out."""
    _, subcarriers, paths = power.shape
    count, padding = min(chains, paths), ~real
    winners = power.masked_fill(padding[:, None], -torch.inf).topk(count).indices.flatten(1)
    if subcarriers > 1:
        place = power.sum(1).masked_fill(padding, -torch.inf).argsort(1).argsort(1)
        votes = torch.zeros_like(place).scatter_add_(1, winners, torch.ones_like(winners))
        winners = (votes * real * paths + place).topk(count).indices
    return padded(winners.masked_fill(padding.gather(1, winners), -1), chains, -1)


def difference_beams(phases: Tensor, weight: Tensor, system: System) -> Tensor:
    """Turn the last two receive beams, if nearly idle, into difference beams of the first.

    Negating half of the aperture gives a beam that catches what the original misses when its path is
    slightly off, as in monopulse radar.

    Args:
        phases: ``[B, Nr, chains]``, strongest beam first.
        weight: ``[B, chains]``, each beam's load relative to the strongest.
    """
    halves = (torch.arange(side, device=phases.device) >= side // 2 for side in system.rx)
    flips = [half.flatten() for half in torch.meshgrid(*halves, indexing="ij")]
    columns = list(phases.unbind(2))
    usable = (flip for flip, side in zip(flips, system.rx, strict=True) if side > 1)
    for chain, flip in zip(range(len(columns) - 1, 0, -1), usable, strict=False):
        flank = columns[0] + math.pi * flip.to(phases.dtype)
        columns[chain] = torch.where(weight[:, chain, None] < 0.1, flank, columns[chain])
    return torch.stack(columns, 2)
