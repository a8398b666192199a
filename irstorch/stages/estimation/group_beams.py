"""Completing a group's design, once its IRS and its analog beams are chosen."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import bind
from ...physics.channel import DenseChannel
from ...physics.design import MultiUserDesign
from ...physics.groups import MultiUserChannel
from ...physics.system import watts
from ..baseband.water_filling import to_budget
from ..baseband.zero_forcing import best_closed_form
from ..optimization.group_point import Task
from .uplink import GroupSoundings


def amplitude_of(soundings: GroupSoundings) -> Tensor:
    """``[B]``, the norm of a precoder that spends the downlink's budget."""
    link = soundings.each.group
    power = torch.as_tensor(link.system.power_dbm).detach().to(soundings.scale)
    return (watts(power) / link.system.subcarriers).sqrt().expand(link.samples)


def all_chains(soundings: GroupSoundings, listening: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The two combiners of a design, from ``[B * U, Nr, R]`` beams and their ``[B * U, K, R, n]`` outputs.

    Chains that the pilots had no symbols for repeat the first beam, and stay unused.
    """
    each, system = soundings.each, soundings.each.group.system
    spare, outputs = system.rx_chains - listening.shape[2], outputs[..., : system.streams]
    combiner = torch.cat([listening, listening[..., :1].expand(-1, -1, spare)], 2)
    receive = torch.nn.functional.pad(outputs, (0, system.streams - outputs.shape[3], 0, spare))
    return each.by_group(combiner), each.by_group(receive)


def measured_design(soundings: GroupSoundings, irs: Tensor, listening: Tensor) -> MultiUserDesign:
    """Spend a slot on the chosen IRS and beams, and zero-force the channel that it shows between them."""
    each, system, beams = soundings.each, soundings.each.group.system, soundings.beams
    tx_white, rx_white = linalg.whitener(beams), linalg.whitener(listening)
    heard = soundings.measure(each.to_each(irs), beams, listening).detach()
    # What lies no higher than the noise is taken for none.
    heard = heard * (1 - linalg.power_or_zero(linalg.abs2(heard), -1)).clamp_min(0.1)
    tr = rx_white.mH[:, None] @ heard @ tx_white[:, None] / soundings.scale[:, None, None, None]
    outputs, inputs = tr.shape[2:]
    ends = {
        "tx": (inputs, 1),
        "rx": (outputs, 1),
        "rx_chains": outputs,
        "streams": min(system.streams, outputs),
    }
    plain: dict[str, Any] = ends | {"irs": (1, 1), "irs_bits": None, "analog_bits": None, "surface": None}
    digital = replace(system, **plain)
    links = DenseChannel(*map(each.by_group, (tr, 0 * tr[:, :, :1], 0 * tr[..., :1])))
    inner = best_closed_form(Task(bind(MultiUserChannel(links, each.weights), digital).detached())).design()
    send = (inner.analog_precoder[:, None] @ inner.baseband_precoder).unflatten(3, (each.size, -1))
    send = torch.nn.functional.pad(send, (0, system.streams - digital.streams)).flatten(3)
    send = to_budget(amplitude_of(soundings), beams[:: each.size], tx_white[:: each.size, None] @ send)
    receive = (inner.analog_combiner[:, :, None] @ inner.baseband_combiner).flatten(0, 1)
    return MultiUserDesign(
        irs, beams[:: each.size], send, *all_chains(soundings, listening, rx_white[:, None] @ receive)
    )
