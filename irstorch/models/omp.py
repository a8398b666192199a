"""Random probes and sparse estimation: the compressed-sensing baseline."""

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..numerics import linalg
from ..numerics.precision import full_precision
from ..physics.design import Design
from ..stages.beliefs import Evidence, Prior, Route, strongest_delay
from ..stages.confirming import slots_to_keep
from ..stages.directions import Grid
from ..stages.recovery import design_from_paths, recover
from ..stages.soundings import Soundings
from .pilot_model import PilotModel

# Below this budget, every slot goes to the route via the IRS.
_FEWEST_FOR_DIRECT, _DIRECT_EVERY = 48, 4


class OMP(PilotModel):
    """Orthogonal matching pursuit over pairs of directions, refined off the grid, from fixed probes.

    The IRS takes random phases, and the RX goes through a DFT codebook. The TX aims at the IRS, except in
    every fourth slot of a long budget, when a random beam sounds the direct link. The design from the
    estimated paths is that of ``ActiveSensing``, so the two differ in their probes and their prior alone.
    """

    _values_per_phase = 30

    @full_precision()
    def acquire(self, link: Link) -> Design:
        soundings, system = Soundings(link), link.system
        codebook = linalg.angle(Grid.whole(system.rx, 1, soundings.scale).responses())
        for slot in range(soundings.left - slots_to_keep(soundings)):
            direct = soundings.slots >= _FEWEST_FOR_DIRECT and slot % _DIRECT_EVERY == _DIRECT_EVERY - 1
            beam = soundings.random_phases(("beam", slot), system.tx_elements)
            sweep, place = divmod(slot * system.rx_chains, system.rx_elements)
            order = soundings.random_phases(("order", sweep), system.rx_elements)[0].argsort()
            combiner = codebook[order.roll(-place)[: system.rx_chains]].T.expand(link.samples, -1, -1)
            irs = soundings.random_phases(("irs", slot), system.irs_elements)
            soundings.probe(irs, beam if direct else linalg.angle(soundings.feed), combiner)
        routes = [Route(soundings, via_irs, _flat(soundings, via_irs)) for via_irs in (True, False)]
        return design_from_paths(recover(routes[: 1 + (soundings.slots >= _FEWEST_FOR_DIRECT)], _judge))


def _flat(soundings: Soundings, via_irs: bool) -> Prior:
    """Any direction, and a gain that would account for the energy heard above the noise."""
    heard, fields = torch.stack(soundings.heard, 1), soundings.reflected if via_irs else soundings.sent
    excess = (linalg.abs2(heard).mean((1, 2, 3)) - 1).clamp_min(0.3 * heard.shape[1:].numel() ** -0.5)
    reach = linalg.energy(torch.stack(fields, 1)).mean(1).clamp_min(1e-30)
    level = excess.log() - reach.log() - 2 * soundings.scale.log()

    def nowhere(at: Tensor) -> Tensor:
        return torch.zeros_like(at[..., 0])

    return Prior(nowhere, nowhere, lambda at: level[:, None] + nowhere(at))


def _judge(route: Route, heard: Tensor) -> Evidence:
    combined, delay = strongest_delay(route.soundings, heard)
    # Weaker paths and the grid's coarseness add a share of the signal to the noise.
    trust = (1 + 0.03 * linalg.energy(combined).mean(1, keepdim=True)).reciprocal()
    return Evidence(combined, delay, trust.expand(combined.shape[:2]), torch.ones_like(trust[:, 0]))
