"""Random probes and sparse estimation: the compressed-sensing baseline."""

import torch
from torch import Tensor

from ...channels import Link
from ...numerics import Config, abs2, linalg
from ...physics import Design
from ...pilots import (
    Grid,
    Observations,
    Prior,
    ProbeHistory,
    Route,
    SensingTuning,
    clutter_power,
    design_from_paths,
    recover,
    slots_for_direct_link,
    strongest_delay,
    wide_beams,
)
from ..pilot_model import TableModel, measures

# So many slots go to the route via the IRS alone. A longer budget adds probes and takes none away.
_REFLECTED_FIRST = 32
# Fewer random beams say too little about the direct link to count on it.
_FEWEST_DIRECT_PROBES = 4
# Chosen as that of ActiveSensing was: by the rate on validation channels, each in steps of 5 dB.
_CLUTTER = {"own": 0.01, "shared": 0.03}


class BayesianPursuit(TableModel):
    """Designs from fixed random probes by compressed sensing, with a Bayesian matching pursuit.

    It differs from textbook orthogonal matching pursuit (OMP) in these points:

    - Each step takes the peak of the posterior over pairs of directions, and not the largest correlation. It
      refines that peak off the grid.
    - The paths are fitted again one by one, and not by joint least squares.
    - It stops at two paths via the IRS and two direct paths, or at one of each for a single stream.

    The IRS takes random phases, and the RX sweeps a DFT codebook. The TX beam points at the IRS, and after
    the first 32 slots, random TX beams also sound the direct link. The design from the estimated paths and
    the test for phase drift are those of :class:`ActiveSensing`, so the two differ only in their probes and
    their prior. The last slot meets the direct link with wide beams, as in :class:`BeamSweep`.

    Config name: ``bayesian_pursuit``. It needs pilots only, with any feedback, and serves one user.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        tuning: The constants of the grids and of the design, as a :class:`SensingTuning` or a dict of the
            changed ones.
    """

    def __init__(
        self, slots: int = 16, symbols: int = 64, tuning: SensingTuning | Config | None = None
    ) -> None:
        super().__init__(slots, symbols)
        self.tuning = SensingTuning.of(tuning)

    @measures
    def acquire(self, link: Link) -> Design:
        history, system = ProbeHistory(link, check_drift=True, tuning=self.tuning), link.system
        codebook = linalg.angle(Grid.whole(system.rx, 1, history.scale).responses)
        schedule = list(map(_sounds_direct, range(history.left - slots_for_direct_link(history))))
        for slot, direct in enumerate(schedule):
            beam = history.random_phases(("beam", slot), system.tx_elements)
            sweep, place = divmod(slot * system.rx_chains, system.rx_elements)
            order = history.random_phases(("order", sweep), system.rx_elements)[0].argsort()
            combiner = codebook[order.roll(-place)[: system.rx_chains]].T.expand(link.samples, -1, -1)
            irs = history.random_phases(("irs", slot), system.irs_elements)
            history.probe(irs, beam if direct else linalg.angle(history.feed), combiner)
        routes = [Route(history, via_irs, _flat(history, via_irs)) for via_irs in (True, False)]
        found = recover(routes[: 1 + (sum(schedule) >= _FEWEST_DIRECT_PROBES)], _observe)
        return design_from_paths(found, spare=wide_beams(history))


def _sounds_direct(slot: int) -> bool:
    """Every second slot, until the direct link has had a quarter of all; then every fourth."""
    return slot >= _REFLECTED_FIRST and slot % (2 if slot < 2 * _REFLECTED_FIRST else 4) == 1


def _flat(history: ProbeHistory, via_irs: bool) -> Prior:
    """Return a uniform prior on directions, with a gain that explains the energy above the noise."""
    received, fields = torch.stack(history.received, 1), history.reflected if via_irs else history.sent
    excess = (abs2(received).mean((1, 2, 3)) - 1).clamp_min(0.3 * received.shape[1:].numel() ** -0.5)
    reach = linalg.energy(torch.stack(fields, 1)).mean(1).clamp_min(1e-30)
    level = excess.log() - reach.log() - 2 * history.scale.log()

    def nowhere(at: Tensor) -> Tensor:
        return torch.zeros_like(at[..., 0])

    return Prior(nowhere, nowhere, lambda at: level[:, None] + nowhere(at))


def _observe(route: Route, received: Tensor) -> Observations:
    combined, delay = strongest_delay(route.history, received)
    precision = (1 + clutter_power(combined, **_CLUTTER)).reciprocal()
    return Observations(combined, delay, precision, torch.ones_like(precision[:, 0]))
