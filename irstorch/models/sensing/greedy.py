"""Greedy search on the IRS phases from received powers, as testbeds run it."""

import math
from collections.abc import Iterator
from itertools import cycle, product

import torch
from torch import Tensor

from ...channels import Link
from ...numerics import checks, select, take_rows
from ...physics import Design, System
from ...pilots import (
    ProbeHistory,
    Sector,
    design_from_beams,
    received_powers,
    slots_for_direct_link,
    with_direct_link,
)
from ..pilot_model import PilotModel, measures

# Each stage goes through its parts with one angle after another, before the next begins.
_CHANGES = {
    "auto": (("column", "row"), ("element",)),
    "lines": (("column", "row"),),
    **{part: ((part,),) for part in ("column", "row", "element")},
}
_FINEST_BITS = 4  # a smaller phase shift gains less than 0.1 dB


class Greedy(PilotModel):
    """Changes one part of the IRS in each slot, and keeps the change if the received power rises.

    It starts with all phases zero. The first pass shifts the phase of each part by ``pi``. Later passes try
    smaller shifts in both directions, down to the resolution of the IRS or to 4 bits. The TX beam points at
    the IRS. An RX with more antennas than RF chains first uses up to a quarter of the slots to choose its
    beams. A TX with several antennas keeps the last slot for the direct link, as in :class:`BeamSweep`.

    Config name: ``greedy``. It needs only the received powers of pilots, with any feedback, and serves one
    user.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        change: The part that changes in one slot: ``"element"``, ``"column"``, ``"row"``, or ``"lines"`` for
            the columns and then the rows. ``"auto"`` takes the lines, and then the elements.
    """

    def __init__(self, slots: int = 16, symbols: int = 64, change: str = "auto") -> None:
        super().__init__(slots, symbols)
        self.change = checks.choice("change", change, list(_CHANGES))

    @measures
    def acquire(self, link: Link) -> Design:
        history = ProbeHistory(link, by_directions=False)
        irs = history.scale.new_zeros(link.samples, link.system.irs_elements)
        kept = slots_for_direct_link(history)
        rx_beams, best = _receive_beams(history, irs)
        for _, turn in zip(range(history.left - kept), self._turns(link.system, irs), strict=False):
            powers = received_powers(history, irs + turn, rx_beams)
            irs, best = (
                select(powers.sum(1) > best.sum(1), *pair) for pair in ((irs + turn, irs), (powers, best))
            )
        feed, rx_beams = history.feed[..., None], rx_beams * best.sqrt()[:, None]
        if not kept:
            return design_from_beams(history, irs, feed, rx_beams)
        arrival = take_rows(rx_beams.mT, best.argmax(1, keepdim=True)).mT
        return with_direct_link(history, irs, feed, rx_beams, arrival, best.amax(1) - 1)

    def _turns(self, system: System, like: Tensor) -> Iterator[Tensor]:
        """Yield the ``[M]`` phase shifts in radians of each trial, without end."""
        (columns, rows), element = system.irs, torch.arange(system.irs_elements, device=like.device)
        owners = {"column": element // rows, "row": element % rows, "element": element}
        counts = {"column": columns, "row": rows, "element": columns * rows}
        one_line = 1 in system.irs and self.change in ("auto", "lines")  # which has only its elements
        bits = min(system.irs_bits or _FINEST_BITS, _FINEST_BITS)
        angles = [math.pi, *(sign * math.pi / 2**bit for bit in range(1, bits) for sign in (1, -1))]
        for stage in cycle(_CHANGES["element" if one_line else self.change]):
            for angle, kind in product(angles, stage):
                yield from (angle * (owners[kind] == part).to(like.dtype) for part in range(counts[kind]))


def _receive_beams(history: ProbeHistory, irs: Tensor) -> tuple[Tensor, Tensor]:
    """The ``[B, Nr, R]`` strongest of a sweep of sectors, and their ``[B, R]`` powers."""
    system = history.system
    whole = Sector(system.rx, irs.new_zeros(len(irs), 2))
    affordable = system.rx_chains * max(1, history.left // 4)
    sector, centers = whole.split(min(whole.halvings(), int(math.log2(affordable))))
    beams = sector.beam(centers)
    powers = torch.cat(
        [received_powers(history, irs, some.mT) for some in beams.split(system.rx_chains, 1)], 1
    )
    powers, strongest = powers.topk(min(system.rx_chains, powers.shape[1]))
    return take_rows(beams, strongest).mT, powers
