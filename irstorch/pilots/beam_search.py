"""Beam training: searches that compare the received powers of beams, without estimating the channel."""

import torch
from torch import Tensor

from ..numerics import linalg
from ..physics.design import Design
from ..stages.analog.factorization import fit_phases
from ..stages.baseband.water_filling import to_budget
from ..stages.phases import beams_from_phases, irs_from_phases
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
    precoder, combiner = (beams_from_phases(linalg.angle(x), system) for x in (beam[..., None], rx_beams))
    return linalg.abs2(history.measure(irs_from_phases(irs, system), precoder, combiner)).mean(1)[..., 0]


def design_from_beams(history: ProbeHistory, irs: Tensor, tx_beams: Tensor, rx_beams: Tensor) -> Design:
    """Return the feasible design that is nearest to these beams.

    Args:
        irs: ``[B, M]`` phases.
        tx_beams: ``[B, Nt, n]``, one weighted beam for each stream that is used.
        rx_beams: ``[B, Nr, n]`` weighted beams, as many as there may be.
    """
    system = history.system
    precoder = beams_from_phases(fit_phases(tx_beams, system.tx_chains), system)
    send = linalg.least_squares(precoder, tx_beams)
    send = torch.nn.functional.pad(send, (0, system.streams - send.shape[2]))
    send = to_budget(history.amplitude, precoder, send[:, None].expand(-1, system.subcarriers, -1, -1))
    combiner = beams_from_phases(fit_phases(rx_beams, system.rx_chains), system)
    blank = send.new_empty(history.samples, system.subcarriers, system.rx_chains, system.streams)
    return with_all_outputs(Design(irs_from_phases(irs, system), precoder, send, combiner, blank), rx_beams)
