"""Codebook search: the beam-training baseline."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...channels import Link
from ...numerics import linalg, take_rows
from ...physics import Design
from ...pilots import (
    ProbeHistory,
    Sector,
    design_from_beams,
    received_powers,
    slots_for_direct_link,
    with_direct_link,
)
from ..pilot_model import PilotModel, measures

# From this budget on, the direct link is searched too: with the slots that the IRS's search of this length
# leaves over, and in a longer one with at least a quarter of all.
_FEWEST_FOR_DIRECT = 64


class _Winner(NamedTuple):
    """The sectors to search further, and the strongest ``[B, N]`` pair of beams so far with its ``[B]`` SNR.

    A path on the border between two halves is stronger in their whole than in either.
    """

    departure: Sector
    arrival: Sector
    tx_beams: Tensor
    rx_beams: Tensor
    snr: Tensor

    def after(self, new: "_Winner") -> "_Winner":
        stronger = new.snr >= self.snr
        tx_beams, rx_beams = (a.where(stronger[:, None], b) for a, b in zip(new[2:4], self[2:4], strict=True))
        return new._replace(tx_beams=tx_beams, rx_beams=rx_beams, snr=new.snr.maximum(self.snr))


class BeamSweep(PilotModel):
    """Designs from pilots by hierarchical beam training, at the IRS and at the RX together.

    The first sweep uses the narrowest codebook beams that the budget allows, since they detect a weak path
    best. The other slots bisect the strongest sector, down to half a beamwidth. The TX beam points at the
    IRS. From 64 slots it also searches the direct link, which then carries a second stream or replaces the
    path via the IRS. From three slots on, the last one meets the direct link with wide TX beams: it measures
    the effective channel for the baseband or, with one TX chain or on powers, tries random phases.

    Config name: ``beam_sweep``. It needs pilots only, with any feedback, and serves one user.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
    """

    @measures
    def acquire(self, link: Link) -> Design:
        history, system = ProbeHistory(link), link.system
        kept = slots_for_direct_link(history)
        budget = history.left - kept
        winners = [_search(history, True, max(min(budget, _FEWEST_FOR_DIRECT - 1), 3 * budget // 4))]
        if history.slots >= _FEWEST_FOR_DIRECT and history.left > kept:
            winners.append(_search(history, False, history.left - kept))
        beams = [history.feed, *(w.tx_beams * system.tx_elements**-0.5 for w in winners[1:])]
        snr, order = torch.stack([winner.snr for winner in winners], 1).sort(1, descending=True)
        used = order[:, : system.streams]
        shares = linalg.water_fill(snr[:, : used.shape[1]] / link.symbols)
        wanted = take_rows(torch.stack(beams, 1), used).mT * shares.sqrt()[:, None]
        around = [_around(winner.arrival) for winner in winners]
        rx_beams = torch.cat([torch.stack([w.rx_beams for w in winners], 2), *around], 2)
        irs = history.irs_for(winners[0].tx_beams)
        if not kept:
            return design_from_beams(history, irs, wanted, rx_beams)
        arrival = take_rows(rx_beams.mT, used[:, :1]).mT
        return with_direct_link(history, irs, wanted, rx_beams, arrival, snr[:, 0])


def _around(sector: Sector) -> Tensor:
    """Return ``[B, Nr, 4]`` weak targets for the RX chains that are left: beams around the sector.

    They lie symmetrically, so at equal weights rounding errors would choose among them.
    """
    beams = sector.beam(sector.split(2)[1]).mT
    return beams * torch.linspace(0.3, 0.303, beams.shape[2], dtype=beams.real.dtype, device=beams.device)


def _search(history: ProbeHistory, via_irs: bool, budget: int) -> _Winner:
    """Sweep once, and then halve the strongest sectors for as long as the budget lasts."""
    system, origin = history.system, history.scale.new_zeros(history.samples, 2)
    departure, arrival = Sector(system.irs if via_irs else system.tx, origin), Sector(system.rx, origin)
    end = history.left - budget
    # Several RX chains measure as many sectors in each slot. A single one needs slots of its own.
    at_once = min(int(math.log2(system.rx_chains)), arrival.halvings())
    # A halving takes two slots. The first sweep is as wide as leaves enough to reach a beamwidth.
    needed, for_rx = departure.halvings(), 0 if at_once else arrival.halvings()
    first = max((n for n in range(1, needed + 1) if 2**n + 2 * (needed + for_rx - n) <= budget), default=0)
    first = first or min(1 + (budget >= 6), needed, int(math.log2(budget)))
    rounds = int(math.log2(max(1, (budget - 4 - 2 * for_rx) // 2**first))) if first == needed else 0
    winner = _best_of(history, via_irs, departure, first, arrival, min(arrival.halvings(), at_once + rounds))
    while history.left > end and (winner.departure.halvings(2) or winner.arrival.halvings(2)):
        parent = winner if history.left - end == 1 else None
        rx_alone = not winner.departure.halvings(2) or (
            not (at_once or parent) and winner.arrival.halvings() > 0
        )
        if parent and rx_alone and not at_once:  # an RX sector's halves overlap too much to infer one
            break
        rx_halvings = min(max(at_once, rx_alone), winner.arrival.halvings(2))
        halved = _best_of(
            history, via_irs, winner.departure, not rx_alone, winner.arrival, rx_halvings, parent
        )
        winner = winner.after(halved)
    return winner


def _best_of(
    history: ProbeHistory,
    via_irs: bool,
    departure: Sector,
    halvings: int,
    arrival: Sector,
    rx_halvings: int,
    parent: _Winner | None = None,
) -> _Winner:
    """Measure every pair of the parts of two sectors.

    Args:
        parent: The whole, if only one slot is left. The half that is not measured is then taken to be the
            strongest if the other has less than a quarter of the whole's power.
    """
    system = history.system
    (departure, leaving), (arrival, coming) = departure.split(halvings), arrival.split(rx_halvings)
    combiners = arrival.beam(coming).mT
    idle = history.random_phases("idle", system.irs_elements)
    powers: list[Tensor] = []
    for center in leaving.unbind(1):
        field = departure.beam(center)
        irs, beam = (history.irs_for(field), history.feed) if via_irs else (idle, field)
        for combiner in combiners.split(2 ** int(math.log2(system.rx_chains)), 2):
            if parent and powers:
                top = powers[0].amax(1, keepdim=True)
                powers.append((2 + 1.25 * parent.snr[:, None] - top) * (powers[0] == top))
            else:
                powers.append(received_powers(history, irs, combiner, beam))
    power, best = torch.cat(powers, 1).max(1, keepdim=True)
    departure = departure._replace(center=take_rows(leaving, best // coming.shape[1])[:, 0])
    arrival = arrival._replace(center=take_rows(coming, best % coming.shape[1])[:, 0])
    return _Winner(departure, arrival, departure.beam(), arrival.beam(), (power[:, 0] - 1).clamp_min(1e-6))
