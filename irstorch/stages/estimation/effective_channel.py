"""A last slot that measures the chosen beams themselves, and the baseband that follows from it.

Estimates of a few paths miss whatever lies some 15 dB below the strongest. At high SNR that still carries
streams, and one slot shows all of it that the beams can reach.
"""

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.design import Design
from ..baseband.water_filling import to_budget, water_fill_modes
from .measurements import Soundings

_FEWEST_SLOTS = 10  # with fewer, the search itself gains more from the last slot
_LEAST_SURPRISE = 0.05  # of the noise's power: the prediction is never taken to be exact


def slots_to_keep(soundings: Soundings, fewest: int = _FEWEST_SLOTS) -> int:
    """One, unless there is a single stream, only powers are heard, or the search needs every slot."""
    return int(soundings.system.streams > 1 and soundings.feedback != "power" and soundings.slots >= fewest)


def confirmed(soundings: Soundings, design: Design, predicted: Tensor, known_gain: bool = True) -> Design:
    """``design`` with a baseband for the effective channel that the next slot measures.

    The estimate is ``predicted + (heard - predicted) * spread / (spread + noise)``, where ``spread`` is the
    power by which that difference exceeds the noise.

    Args:
        predicted: The ``[B, K, Nr_RF, Nt_RF]`` effective channel that was expected.
        known_gain: If false, ``predicted`` gives a shape, whose complex gain is fitted on each subcarrier.
    """
    system, (irs, precoder, _, combiner, _) = soundings.system, design
    tx_white, rx_white = (linalg.whitener(beams)[:, None] for beams in (precoder, combiner))
    noise = system.tx_chains / soundings.link.symbols
    heard = rx_white.mH @ soundings.measure(irs, precoder, combiner) * noise**0.5
    expected = rx_white.mH @ predicted
    if not known_gain:
        expected = expected * linalg.power_or_zero(linalg.abs2(expected).sum((2, 3), keepdim=True), -0.5)
        expected = expected * (expected.conj() * heard).sum((2, 3), keepdim=True)
    turn = linalg.unit((expected.conj() * heard).sum((1, 2, 3), keepdim=True))
    expected = soundings.either(lambda: expected, lambda: expected * turn)
    surprise = heard - expected
    spread = (linalg.abs2(surprise).mean((1, 2, 3), keepdim=True) - noise).clamp_min(_LEAST_SURPRISE * noise)
    # The linear MMSE estimate between orthonormal beams, which also holds where two beams nearly coincide.
    mixing = tx_white.mH @ (precoder.mH @ precoder)[:, None]
    ridge = (noise / spread + 1e-4) * linalg.eye(system.tx_chains, system.tx_chains, mixing)
    gain = mixing.mH @ torch.linalg.inv_ex(mixing @ mixing.mH + ridge).inverse
    send, receive = water_fill_modes(expected @ tx_white + surprise @ gain, system.streams)
    send = to_budget(soundings.amplitude, precoder, tx_white @ send)
    return Design(irs, precoder, send, combiner, rx_white @ receive)
