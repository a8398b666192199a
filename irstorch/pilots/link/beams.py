"""Designs from measured beams: by their received powers, and by the effective channel of a last slot.

Estimates of a few paths miss whatever lies some 15 dB below the strongest. At high SNR that still carries
streams, and one slot shows all of it that the beams can reach.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import abs2, cis, eye_like, leading_eigen, linalg, power_or_zero, select, whitener
from ...physics import Design
from ...stages import fit_beams, irs_from_phases, to_budget, water_fill_modes
from .history import ProbeHistory

_FEWEST_SLOTS = 10  # with fewer, the search itself gains more from the last slot
_FEWEST_FOR_DIRECT_LINK = 3  # slots
_WIDE_WEIGHT = 0.1  # beside a stream's weight of one
_SIGNIFICANCE = 2.0  # standard deviations of the noise's energy, which are taken off a measured one
_LEAST_INNOVATION = 0.05  # of the noise's power: the prediction is never taken to be exact


def slots_to_keep(history: ProbeHistory) -> int:
    """Return 1, or 0 if there is a single stream, the feedback is power, or the search needs every slot."""
    return int(history.system.streams > 1 and history.feedback != "power" and history.slots >= _FEWEST_SLOTS)


def slots_for_direct_link(history: ProbeHistory) -> int:
    """Return 1 if the last slot is to show what the direct link offers, and otherwise 0.

    A TX that aims at the IRS meets that link with a sidelobe, and on one stream. Where it is the stronger
    route, even random beams do better.
    """
    system = history.system
    return int(max(system.streams, system.tx_elements) > 1 and history.left >= _FEWEST_FOR_DIRECT_LINK)


def measures_beams(history: ProbeHistory) -> bool:
    """Whether one slot can show the aimed beam and wide ones together, and how to combine them."""
    return history.system.tx_chains > 1 and history.feedback != "power"


def wide_beams(history: ProbeHistory) -> Tensor:
    """Return ``[B, Nt, tx_chains - 1]`` weak targets, which give the idle TX chains random beams."""
    system = history.system
    phases = history.random_phases("wide", system.tx_elements, system.tx_chains - 1)
    return _WIDE_WEIGHT * cis(phases) * system.tx_elements**-0.5


def or_blind(history: ProbeHistory, design: Design, snr: Tensor) -> Design:
    """Measure random phases in one slot, and return them where they beat the ``[B]`` SNR of ``design``."""
    system, drawn = history.system, history.random_phases
    irs = irs_from_phases(drawn("blind irs", system.irs_elements), system)
    phases = drawn("blind tx", system.tx_elements, system.streams)
    precoder = system.tx_end.from_phases(
        torch.cat([phases, linalg.angle(design.analog_precoder[..., system.streams :])], 2)
    )
    combiner = system.rx_end.from_phases(drawn("blind rx", system.rx_elements, system.rx_chains))
    powers = abs2(history.measure(irs, precoder[..., : system.streams], combiner)).mean(1).flatten(1)
    excess = powers.sum(1) - powers.shape[1] - _SIGNIFICANCE * powers.shape[1] ** 0.5
    send, receive = (eye_like(x).expand_as(x) for x in (design.baseband_precoder, design.baseband_combiner))
    blind = Design(irs, precoder, to_budget(history.amplitude, precoder, send), combiner, receive)
    return select(excess * (system.streams / system.rx_chains) > snr, blind, design)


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
    tx_white, rx_white = (whitener(beams)[:, None] for beams in (precoder, combiner))
    noise = system.tx_chains / history.link.symbols
    received = rx_white.mH @ history.measure(irs, precoder, combiner) * noise**0.5
    expected = rx_white.mH @ predicted
    if not known_gain:
        expected = expected * power_or_zero(abs2(expected).sum((2, 3), keepdim=True), -0.5)
        expected = expected * (expected.conj() * received).sum((2, 3), keepdim=True)
    turn = linalg.unit((expected.conj() * received).sum((1, 2, 3), keepdim=True))
    expected = history.by_coherence(lambda: expected, lambda: expected * turn)
    innovation = received - expected
    excess = abs2(innovation).mean((1, 2, 3), keepdim=True) - noise
    variance = excess.clamp_min(_LEAST_INNOVATION * noise)
    # The linear MMSE estimate between orthonormal beams, which also holds where two beams nearly coincide.
    mixing = tx_white.mH @ (precoder.mH @ precoder)[:, None]
    ridge = (noise / variance + 1e-4) * linalg.eye(system.tx_chains, system.tx_chains, mixing)
    gain = mixing.mH @ torch.linalg.inv_ex(mixing @ mixing.mH + ridge).inverse
    send, receive = water_fill_modes(expected @ tx_white + innovation @ gain, system.streams)
    send = to_budget(history.amplitude, precoder, tx_white @ send)
    return Design(irs, precoder, send, combiner, rx_white @ receive)


def received_powers(
    history: ProbeHistory, irs: Tensor, rx_beams: Tensor, tx_beams: Tensor | None = None
) -> Tensor:
    """Measure one slot, and return the ``[B, R]`` powers over the noise power, averaged over subcarriers.

    Args:
        irs: ``[B, M]`` phases.
        rx_beams, tx_beams: ``[B, Nr, R]`` and ``[B, Nt]`` beams. By default the TX aims at the IRS.
    """
    system, beam = history.system, history.feed if tx_beams is None else tx_beams
    precoder, combiner = system.tx_end.project(beam[..., None]), system.rx_end.project(rx_beams)
    return abs2(history.measure(irs_from_phases(irs, system), precoder, combiner)).mean(1)[..., 0]


def with_direct_link(
    history: ProbeHistory, irs: Tensor, tx_beams: Tensor, rx_beams: Tensor, arrival: Tensor, snr: Tensor
) -> Design:
    """Return :func:`design_from_beams`, improved by a last slot in which wide beams meet the direct link.

    Args:
        arrival, snr: The ``[B, Nr, 1]`` RX beam of the strongest stream, and its ``[B]`` SNR in a slot.
    """
    if not measures_beams(history):
        return or_blind(history, design_from_beams(history, irs, tx_beams, rx_beams), snr)
    design = design_from_beams(history, irs, tx_beams, rx_beams, wide_beams(history))
    strongest = (design.analog_combiner.mH @ arrival) @ (tx_beams[..., :1].mH @ design.analog_precoder)
    return with_measured_baseband(history, design, strongest[:, None], known_gain=False)


def design_from_beams(
    history: ProbeHistory, irs: Tensor, tx_beams: Tensor, rx_beams: Tensor, spare: Tensor | None = None
) -> Design:
    """Return the feasible design that is nearest to these beams.

    Args:
        irs: ``[B, M]`` phases.
        tx_beams: ``[B, Nt, n]``, one weighted beam for each stream that is used.
        rx_beams: ``[B, Nr, n]`` weighted beams, as many as there may be.
        spare: ``[B, Nt, n]`` weighted beams for the TX chains that no stream needs.
    """
    system = history.system
    targets = tx_beams if spare is None else torch.cat([tx_beams, spare], 2)
    precoder = fit_beams(targets, system.tx_end)
    send = linalg.least_squares(precoder, tx_beams)
    send = pad(send, (0, system.streams - send.shape[2]))
    send = to_budget(history.amplitude, precoder, send[:, None].expand(-1, system.subcarriers, -1, -1))
    combiner = fit_beams(rx_beams, system.rx_end)
    blank = send.new_empty(history.samples, system.subcarriers, system.rx_chains, system.streams)
    return with_all_outputs(Design(irs_from_phases(irs, system), precoder, send, combiner, blank), rx_beams)


def with_all_outputs(design: Design, target: Tensor) -> Design:
    """The design with outputs for the strongest directions of a ``[B, Nr, n]`` target.

    An output that no stream is meant for still catches what the others miss, and costs nothing.
    """
    white = whitener(design.analog_combiner)
    captured = (design.analog_combiner @ white).mH @ target
    outputs = leading_eigen(linalg.gram(captured.mH), design.baseband_combiner.shape[3])[1]
    receive = (white @ outputs.to(white.dtype))[:, None].expand_as(design.baseband_combiner)
    return design._replace(baseband_combiner=receive.contiguous())
