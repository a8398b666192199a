"""Random probes and sparse estimation: the compressed-sensing baseline."""

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..numerics import linalg
from ..physics.design import Design
from ..pilots.directions import Grid
from ..pilots.effective_channel import slots_to_keep
from ..pilots.history import ProbeHistory
from ..pilots.path_recovery import design_from_paths, recover
from ..pilots.posterior import Observations, clutter_power, strongest_delay
from ..pilots.routes import Prior, Route
from .pilot_model import TableModel, measures

# So many slots go to the route via the IRS alone. A longer budget adds probes and takes none away.
_REFLECTED_FIRST = 32
# Fewer random beams say too little about the direct link to count on it.
_FEWEST_DIRECT_PROBES = 4
# Chosen as that of ActiveSensing was: by the rate on validation channels, each in steps of 5 dB.
_CLUTTER = {"own": 0.01, "shared": 0.03}


class OMP(TableModel):
    """Compressed sensing from fixed probes: a Bayesian matching pursuit over pairs of directions.

    It is not the textbook algorithm. Each step takes the posterior's peak in place of the largest correlation
    and refines it off the grid, the paths are fitted again one by one in place of a joint least-squares fit,
    and it stops at two paths for each route, or one for a single stream.

    The IRS takes random phases, and the RX goes through a DFT codebook. The TX aims at the IRS, and from the
    33rd slot on, random beams also sound the direct link. The design from the estimated paths is that of
    ``ActiveSensing``, so the two differ in their probes and their prior alone.
    """

    @measures
    def acquire(self, link: Link) -> Design:
        history, system = ProbeHistory(link, check_drift=True), link.system
        codebook = linalg.angle(Grid.whole(system.rx, 1, history.scale).responses)
        schedule = list(map(_sounds_direct, range(history.left - slots_to_keep(history))))
        for slot, direct in enumerate(schedule):
            beam = history.random_phases(("beam", slot), system.tx_elements)
            sweep, place = divmod(slot * system.rx_chains, system.rx_elements)
            order = history.random_phases(("order", sweep), system.rx_elements)[0].argsort()
            combiner = codebook[order.roll(-place)[: system.rx_chains]].T.expand(link.samples, -1, -1)
            irs = history.random_phases(("irs", slot), system.irs_elements)
            history.probe(irs, beam if direct else linalg.angle(history.feed), combiner)
        routes = [Route(history, via_irs, _flat(history, via_irs)) for via_irs in (True, False)]
        return design_from_paths(recover(routes[: 1 + (sum(schedule) >= _FEWEST_DIRECT_PROBES)], _observe))


def _sounds_direct(slot: int) -> bool:
    """Every second slot, until the direct link has had a quarter of all; then every fourth."""
    return slot >= _REFLECTED_FIRST and slot % (2 if slot < 2 * _REFLECTED_FIRST else 4) == 1


def _flat(history: ProbeHistory, via_irs: bool) -> Prior:
    """Any direction, and a gain that would account for the energy received above the noise."""
    received, fields = torch.stack(history.received, 1), history.reflected if via_irs else history.sent
    excess = (linalg.abs2(received).mean((1, 2, 3)) - 1).clamp_min(0.3 * received.shape[1:].numel() ** -0.5)
    reach = linalg.energy(torch.stack(fields, 1)).mean(1).clamp_min(1e-30)
    level = excess.log() - reach.log() - 2 * history.scale.log()

    def nowhere(at: Tensor) -> Tensor:
        return torch.zeros_like(at[..., 0])

    return Prior(nowhere, nowhere, lambda at: level[:, None] + nowhere(at))


def _observe(route: Route, received: Tensor) -> Observations:
    combined, delay = strongest_delay(route.history, received)
    precision = (1 + clutter_power(combined, **_CLUTTER)).reciprocal()
    return Observations(combined, delay, precision, torch.ones_like(precision[:, 0]))
