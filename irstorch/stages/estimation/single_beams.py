"""Searches that compare the powers of beams, and so find beams and no channel."""

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.design import Design
from ..analog.factorization import fit_phases
from ..baseband.water_filling import to_budget
from ..phases import beams_from_phases, irs_from_phases
from .measurements import Soundings
from .path_recovery import hear_all


def powers_heard(soundings: Soundings, irs: Tensor, hearing: Tensor, sending: Tensor | None = None) -> Tensor:
    """Spend a slot, for the ``[B, R]`` powers in units of the noise, as a mean over the subcarriers.

    Args:
        irs: ``[B, M]`` phases.
        hearing, sending: ``[B, Nr, R]`` and ``[B, Nt]`` beams. By default the TX lights the IRS.
    """
    system, beam = soundings.system, soundings.feed if sending is None else sending
    precoder, combiner = (beams_from_phases(linalg.angle(x), system) for x in (beam[..., None], hearing))
    return linalg.abs2(soundings.measure(irs_from_phases(irs, system), precoder, combiner)).mean(1)[..., 0]


def design_from_beams(soundings: Soundings, irs: Tensor, sending: Tensor, hearing: Tensor) -> Design:
    """The nearest design that the hardware has.

    Args:
        irs: ``[B, M]`` phases.
        sending: ``[B, Nt, n]``, one weighted beam for each stream that is used.
        hearing: ``[B, Nr, n]`` weighted beams, as many as there may be.
    """
    system = soundings.system
    precoder = beams_from_phases(fit_phases(sending, system.tx_chains), system)
    white = linalg.whitener(precoder)
    send = torch.nn.functional.pad(
        white @ (precoder @ white).mH @ sending, (0, system.streams - sending.shape[2])
    )
    send = to_budget(soundings.amplitude, precoder, send[:, None].expand(-1, system.subcarriers, -1, -1))
    combiner = beams_from_phases(fit_phases(hearing, system.rx_chains), system)
    blank = send.new_empty(soundings.samples, system.subcarriers, system.rx_chains, system.streams)
    return hear_all(Design(irs_from_phases(irs, system), precoder, send, combiner, blank), hearing)
