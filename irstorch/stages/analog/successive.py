"""Analog beams that maximise the rate one RF chain at a time.

Both methods maximise ``log det(I + A^H F_RF F_RF^H A)``. At the TX, ``A = H^H / sqrt(chains)`` for an ideal
receiver and equal powers. At the RX, ``A = H F`` under the water-filled precoder. In OFDM, ``A A^H`` is the
mean over subcarriers. With the other chains ``G`` fixed, the beam ``f`` of one chain adds

    log(1 + norm(Z^H f)^2),    Z Z^H = A (I + A^H G G^H A)^-1 A^H
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch import Tensor

from ...numerics import checks, linalg, row_space, whitener, with_fixed_phases
from ...numerics.phasors import phasors
from ...physics import End, TotalChannel
from ..baseband.water_filling import water_fill_modes


def sohrabi_yu_beams(total: TotalChannel, sweeps: int = 8) -> tuple[Tensor, Tensor]:
    """Compute analog beams by the coordinate ascent of Sohrabi and Yu, one phase shifter at a time.

        f_i <- exp(1j angle(sum over l != i of (Z Z^H)_il f_l)) * modulus

    ``Z Z^H`` is the channel's Gram matrix as the other chains leave it. It starts from equal phases, updates
    only the connected entries, and rounds each to ``analog_bits``. It takes a fixed number of sweeps, whereas
    the paper runs to convergence. The beams carry no gradient.

    Reference: Sohrabi and Yu, IEEE JSTSP 2016, Algorithms 1 and 2; for OFDM and subarrays, IEEE JSAC 2017.

    Args:
        total: The result of ``bound.reflect(irs)``.
        sweeps: The number of passes over all phase shifters of an end.

    Returns:
        The ``[B, Nt, Nt_RF]`` analog precoder and the ``[B, Nr, Nr_RF]`` analog combiner.
    """
    return _both_ends(total, partial(_coordinate_ascent, sweeps=checks.integer("sweeps", sweeps)))


def sic_beams(total: TotalChannel) -> tuple[Tensor, Tensor]:
    """Compute analog beams for subarrays by successive interference cancellation (SIC).

        f = exp(1j angle(the leading eigenvector of the subarray's block of Z Z^H)) * modulus

    ``Z Z^H`` is the channel's Gram matrix as the earlier chains leave it. The paper has a fully digital
    receiver and a diagonal baseband; here the RX repeats the method, and the baseband is a step of its own.
    The beams carry no gradient.

    Reference: Gao, Dai, Han, I and Heath, IEEE JSAC 2016.

    Args:
        total: The result of ``bound.reflect(irs)``.

    Returns:
        The ``[B, Nt, Nt_RF]`` analog precoder and the ``[B, Nr, Nr_RF]`` analog combiner.
    """
    return _both_ends(total, _cancellation)


def _both_ends(total: TotalChannel, method: Callable[[Tensor, Tensor, End], Tensor]) -> tuple[Tensor, Tensor]:
    total, system = total.detached(), total.bound.system

    def beams(signals: Tensor, end: End) -> Tensor:
        """Return an end's beams, for the ``[B, K, N, n]`` matrices ``A`` of all subcarriers."""
        if end.is_digital:
            return end.identity(signals)
        factor = signals.transpose(1, 2).flatten(2).to(linalg.WIDE) / system.subcarriers**0.5
        if factor.shape[2] > end.antennas:  # only A A^H counts
            factor = torch.linalg.qr(factor.mH, mode="r").R.mH
        equal_phases = factor.new_ones(len(factor), end.antennas, end.chains)
        return end.project(method(factor, equal_phases * end.moduli(equal_phases), end).to(signals.dtype))

    right, gains, _ = total.modes(min(system.tx_elements, system.rx_elements))
    precoder = beams(right * (gains / system.tx_chains).sqrt()[..., None, :], system.tx_end)
    received = total.received(precoder @ whitener(precoder))
    return precoder, beams(received @ water_fill_modes(received, system.streams)[0], system.rx_end)


def _remaining(factor: Tensor, others: Tensor) -> Tensor:
    """Return ``Z``, from ``A`` and the beams ``G`` of the other chains."""
    return factor @ linalg.noise_whitener(linalg.gram(others.mH @ factor)).mH


def _cancellation(factor: Tensor, equal_phases: Tensor, end: End) -> Tensor:
    beams = torch.zeros_like(equal_phases)
    for chain, moduli in enumerate(equal_phases.split(1, 2)):
        block = _remaining(factor, beams) * moduli
        leading = with_fixed_phases(row_space(block.mH, 1)[1])
        beams[..., chain, None] = phasors(linalg.angle(leading), end.bits) * moduli
    return beams


def _coordinate_ascent(factor: Tensor, equal_phases: Tensor, end: End, sweeps: int) -> Tensor:
    beams = equal_phases.clone()
    for _, chain in product(range(sweeps), range(end.chains)):
        beam, beams[..., chain] = beams[..., chain].T.clone(), 0
        rows = _remaining(factor, beams).transpose(0, 1).contiguous()
        own, overlap = linalg.energy(rows), (rows.conj() * beam[..., None]).sum(0)
        for antenna, row in enumerate(rows):
            pull = (row * overlap).sum(1) - own[antenna] * beam[antenna]
            moved = phasors(linalg.angle(pull), end.bits) * equal_phases[:, antenna, chain]
            overlap += row.conj() * (moved - beam[antenna])[:, None]
            beam[antenna] = moved
        beams[..., chain] = beam.T
    return beams
