"""Estimation of the effective channel in a last slot, and the baseband design that follows from it.

Estimates of a few paths miss whatever lies some 15 dB below the strongest. At high SNR that still carries
streams, and one slot shows all of it that the beams can reach.
"""

import torch
from torch import Tensor

from ..numerics import linalg
from ..physics.design import Design
from ..stages.baseband.water_filling import to_budget, water_fill_modes
from .history import ProbeHistory

_FEWEST_SLOTS = 10  # with fewer, the search itself gains more from the last slot
_LEAST_INNOVATION = 0.05  # of the noise's power: the prediction is never taken to be exact


def slots_to_keep(history: ProbeHistory, fewest: int = _FEWEST_SLOTS) -> int:
    """Return 1, or 0 if there is a single stream, the feedback is power, or the search needs every slot."""
    return int(history.system.streams > 1 and history.feedback != "power" and history.slots >= fewest)


def with_measured_baseband(
    history: ProbeHistory, design: Design, predicted: Tensor, known_gain: bool = True
) -> Design:
    """``design`` with a baseband for the effective channel that the next slot measures.

    The estimate is ``predicted + (received - predicted) * variance / (variance + noise)``, where ``variance``
    is the power by which that difference exceeds the noise.

    Args:
        predicted: The ``[B, K, Nr_RF, Nt_RF]`` effective channel that was expected.
        known_gain: If false, ``predicted`` gives a shape, whose complex gain is fitted on each subcarrier.
    """
    system, (irs, precoder, _, combiner, _) = history.system, design
    tx_white, rx_white = (linalg.whitener(beams)[:, None] for beams in (precoder, combiner))
    noise = system.tx_chains / history.link.symbols
    received = rx_white.mH @ history.measure(irs, precoder, combiner) * noise**0.5
    expected = rx_white.mH @ predicted
    if not known_gain:
        expected = expected * linalg.power_or_zero(linalg.abs2(expected).sum((2, 3), keepdim=True), -0.5)
        expected = expected * (expected.conj() * received).sum((2, 3), keepdim=True)
    turn = linalg.unit((expected.conj() * received).sum((1, 2, 3), keepdim=True))
    expected = history.by_coherence(lambda: expected, lambda: expected * turn)
    innovation = received - expected
    excess = linalg.abs2(innovation).mean((1, 2, 3), keepdim=True) - noise
    variance = excess.clamp_min(_LEAST_INNOVATION * noise)
    # The linear MMSE estimate between orthonormal beams, which also holds where two beams nearly coincide.
    mixing = tx_white.mH @ (precoder.mH @ precoder)[:, None]
    ridge = (noise / variance + 1e-4) * linalg.eye(system.tx_chains, system.tx_chains, mixing)
    gain = mixing.mH @ torch.linalg.inv_ex(mixing @ mixing.mH + ridge).inverse
    send, receive = water_fill_modes(expected @ tx_white + innovation @ gain, system.streams)
    send = to_budget(history.amplitude, precoder, tx_white @ send)
    return Design(irs, precoder, send, combiner, rx_white @ receive)
