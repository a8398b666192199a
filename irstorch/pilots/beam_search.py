"""Beam training: searches that compare the received powers of beams, without estimating the channel."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics import linalg
from ..numerics.linalg import abs2
from ..physics.design import Design
from ..stages.analog.factorization import fit_beams
from ..stages.baseband.water_filling import to_budget
from ..stages.phases import irs_from_phases, nearest_beams
from .effective_channel import measures_beams, or_blind, wide_beams, with_measured_baseband
from .history import ProbeHistory
from .path_recovery import with_all_outputs


def received_powers(
    history: ProbeHistory, irs: Tensor, rx_beams: Tensor, tx_beams: Tensor | None = None
) -> Tensor:
    """Measure one slot, and return the ``[B, R]`` powers over the noise power, averaged over subcarriers.

    Args:
        irs: ``[B, M]`` phases.
        rx_beams, tx_beams: ``[B, Nr, R]`` and ``[B, Nt]`` beams. By default the TX aims at the IRS.
    """
    system, beam = history.system, history.feed if tx_beams is None else tx_beams
    precoder, combiner = (nearest_beams(x, system) for x in (beam[..., None], rx_beams))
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
    precoder = fit_beams(targets, system.tx_chains, system)
    send = linalg.least_squares(precoder, tx_beams)
    send = pad(send, (0, system.streams - send.shape[2]))
    send = to_budget(history.amplitude, precoder, send[:, None].expand(-1, system.subcarriers, -1, -1))
    combiner = fit_beams(rx_beams, system.rx_chains, system)
    blank = send.new_empty(history.samples, system.subcarriers, system.rx_chains, system.streams)
    return with_all_outputs(Design(irs_from_phases(irs, system), precoder, send, combiner, blank), rx_beams)
