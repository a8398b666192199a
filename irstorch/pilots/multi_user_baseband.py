"""The multi-user baseband design, for given IRS phases and analog beams."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.linalg import abs2, power_or_zero, whitener
from ..optim.problem import Problem
from ..optim.starts.zero_forcing import zero_forcing_design
from ..physics.binding import bind_direct
from ..physics.design import MultiUserDesign
from ..physics.system import watts
from ..stages.baseband.water_filling import to_budget
from .uplink import UplinkHistory


def amplitude_of(history: UplinkHistory) -> Tensor:
    """Return the ``[B]`` norm of a precoder that uses the full downlink power."""
    link = history.each.group
    power = torch.as_tensor(link.system.power_dbm).detach().to(history.scale)
    return (watts(power) / link.system.subcarriers).sqrt().expand(link.samples)


def all_chains(history: UplinkHistory, rx_beams: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The two combiners of a design, from ``[B * U, Nr, R]`` beams and their ``[B * U, K, R, n]`` outputs.

    Chains that the pilots had no symbols for repeat the first beam, and stay unused.
    """
    each, system = history.each, history.each.group.system
    spare, outputs = system.rx_chains - rx_beams.shape[2], outputs[..., : system.streams]
    combiner = torch.cat([rx_beams, rx_beams[..., :1].expand(-1, -1, spare)], 2)
    receive = pad(outputs, (0, system.streams - outputs.shape[3], 0, spare))
    return each.by_group(combiner), each.by_group(receive)


def measured_design(history: UplinkHistory, irs: Tensor, rx_beams: Tensor) -> MultiUserDesign:
    """Measure the effective channel of the chosen IRS and beams in one slot, and apply zero forcing."""
    each, system, beams = history.each, history.each.group.system, history.beams
    tx_white, rx_white = whitener(beams), whitener(rx_beams)
    received = history.measure(each.to_each(irs), beams, rx_beams).detach()
    # Anything at or below the noise level is treated as zero.
    received = received * (1 - power_or_zero(abs2(received), -1)).clamp_min(0.1)
    tr = rx_white.mH[:, None] @ received @ tx_white[:, None] / history.scale[:, None, None, None]
    outputs, inputs = tr.shape[2:]
    streams = min(system.streams, outputs)
    digital = replace(
        system, tx=(inputs, 1), rx=(outputs, 1), rx_chains=outputs, streams=streams, analog_bits=None
    )
    inner = zero_forcing_design(Problem(bind_direct(tr, each.weights, digital).detached())).design()
    send = (inner.analog_precoder[:, None] @ inner.baseband_precoder).unflatten(3, (each.size, -1))
    send = pad(send, (0, system.streams - streams)).flatten(3)
    send = to_budget(amplitude_of(history), beams[:: each.size], tx_white[:: each.size, None] @ send)
    receive = (inner.analog_combiner[:, :, None] @ inner.baseband_combiner).flatten(0, 1)
    return MultiUserDesign(
        irs, beams[:: each.size], send, *all_chains(history, rx_beams, rx_white[:, None] @ receive)
    )
