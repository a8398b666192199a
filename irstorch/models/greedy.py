"""Trial and error on the surface: what testbeds run."""

import math
from collections.abc import Iterator
from itertools import cycle, product

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..numerics import checks, linalg
from ..numerics.per_channel import select
from ..physics.design import Design
from ..physics.system import System
from ..pilots.beam_search import design_from_beams, received_powers
from ..pilots.directions import Sector
from ..pilots.history import ProbeHistory
from .pilot_model import PilotModel, measures

# Each stage goes through its parts with one angle after another, before the next begins.
_CHANGES = {
    "auto": (("column", "row"), ("element",)),
    "lines": (("column", "row"),),
    **{part: ((part,),) for part in ("column", "row", "element")},
}
_FINEST_BITS = 4  # a smaller turn gains less than 0.1 dB


class Greedy(PilotModel):
    """Changes one part of the surface in each slot, and keeps the change if the power rose.

    It starts from all phases zero, and uses powers alone on any link. The first pass turns each part by half
    a circle, and later ones by less, each way, as far as the surface's bits allow. The TX aims at the IRS,
    and an RX with more antennas than chains first spends up to a quarter of the slots on choosing its beams.

    Args:
        change: ``"element"``, ``"column"``, ``"row"``, or ``"lines"`` for the columns and then the rows.
            ``"auto"`` takes the lines, and then the elements.
    """

    def __init__(self, slots: int = 16, symbols: int = 64, change: str = "auto") -> None:
        super().__init__(slots, symbols)
        self.change = checks.choice("change", change, list(_CHANGES))

    @measures
    def acquire(self, link: Link) -> Design:
        history = ProbeHistory(link, by_directions=False)
        irs = history.scale.new_zeros(link.samples, link.system.irs_elements)
        rx_beams, best = _receive_beams(history, irs)
        for _, turn in zip(range(history.left), self._turns(link.system, irs), strict=False):
            powers = received_powers(history, irs + turn, rx_beams)
            irs, best = (
                select(powers.sum(1) > best.sum(1), *pair) for pair in ((irs + turn, irs), (powers, best))
            )
        return design_from_beams(history, irs, history.feed[..., None], rx_beams * best.sqrt()[:, None])

    def _turns(self, system: System, like: Tensor) -> Iterator[Tensor]:
        """``[M]`` radians for each trial, without end."""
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
    return linalg.take_rows(beams, strongest).mT, powers
