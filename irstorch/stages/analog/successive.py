"""Analog beams that maximise the rate one RF chain at a time.

Both methods maximise ``log det(I + A^H F_RF F_RF^H A)``. At the TX, ``A = H^H / sqrt(chains)`` for an ideal
receiver and equal powers. At the RX, ``A = H F`` under the water-filled precoder. In OFDM, ``A A^H`` is the
mean over subcarriers. With the other chains ``G`` fixed, the beam ``f`` of one chain adds

    log(1 + norm(Z^H f)^2),    Z Z^H = A (I + A^H G G^H A)^-1 A^H
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product

from torch import Tensor

from ...numerics import abs2, checks, linalg, row_space, whitener, with_fixed_phases
from ...numerics.phasors import phasors
from ...physics import End, TotalChannel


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


def _both_ends(total: TotalChannel, method: Callable[[Tensor, End], Tensor]) -> tuple[Tensor, Tensor]:
    """Apply a method that maps ``A`` as ``[N, n, B]`` to ``[chains, N, B]`` beams.

    With the batch axis last, each of its operations runs over long contiguous rows.
    """
    total, system = total.detached(), total.bound.system

    def beams(factor: Tensor, end: End) -> Tensor:
        if end.is_digital:
            return end.identity(factor)
        factor = factor.permute(1, 2, 0).contiguous() / system.subcarriers**0.5
        return end.project(method(factor, end).permute(2, 1, 0))

    precoder = beams(total.gram_root() / system.tx_chains**0.5, system.tx_end)
    received = total.received(precoder @ whitener(precoder))
    gains, right = (
        x.unflatten(0, received.shape[:2]) for x in row_space(received.flatten(0, 1), system.streams)
    )
    signals = received @ (right * linalg.water_fill(gains).sqrt()[..., None, :])
    return precoder, beams(signals.transpose(1, 2).flatten(2), system.rx_end)


def _subarrays(end: End) -> list[list[int]]:
    return [own.nonzero()[:, 0].tolist() for own in end.analog.connections(end.antennas, end.chains).T]


def _after(factor: Tensor, beam: Tensor) -> Tensor:
    """Return ``Z`` with one more chain fixed: ``Z (I + b b^H)^(-1/2)``, where ``b = Z^H beam``."""
    overlap = (factor * beam.conj()[:, None]).sum(0)
    root = (1 + abs2(overlap).sum(0)).sqrt()
    return factor.addcmul(
        (factor * overlap.conj()).sum(1, keepdim=True), overlap / (root * (root + 1)), value=-1
    )


def _cancellation(factor: Tensor, end: End) -> Tensor:
    beams = factor.new_zeros(end.chains, end.antennas, factor.shape[2])
    for beam, antennas in zip(beams, _subarrays(end), strict=True):
        leading = with_fixed_phases(row_space(factor[antennas].permute(2, 1, 0).conj(), 1)[1])
        beam[antennas] = phasors(linalg.angle(leading[..., 0].T), end.bits) / len(antennas) ** 0.5
        factor = _after(factor, beam)
    return beams


def _coordinate_ascent(factor: Tensor, end: End, sweeps: int) -> Tensor:
    beams, subarrays = factor.new_zeros(end.chains, end.antennas, factor.shape[2]), _subarrays(end)
    for beam, antennas in zip(beams, subarrays, strict=True):
        beam[antennas] = len(antennas) ** -0.5
    for _, (chain, antennas) in product(range(sweeps), enumerate(subarrays)):
        rows, beam = reduce(_after, [*beams[:chain], *beams[chain + 1 :]], factor), beams[chain]
        conjugates = rows.conj().resolve_conj()
        overlap = (conjugates * beam[:, None]).sum(0)
        for antenna in antennas:
            overlap.addcmul_(conjugates[antenna], beam[antenna], value=-1)
            pull = (rows[antenna] * overlap).sum(0)
            best = pull.sgn() if end.bits is None else phasors(linalg.angle(pull), end.bits)
            beam[antenna] = best / len(antennas) ** 0.5
            overlap.addcmul_(conjugates[antenna], beam[antenna])
    return beams
