"""Active sensing for a group: a posterior for each user, one probe for all, and a design for the doubts."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.design import MultiUserDesign
from ..baseband.water_filling import to_budget
from ..optimization.mean_rate import Draws, raise_mean_rate
from ..per_channel import Best, best_of
from ..phases import beams_from_phases
from .directions import Grid, response
from .group_beams import all_chains, amplitude_of, measured_design
from .group_draws import posterior_draws
from .posterior import Belief, Evidence, clutter_power, strongest_delay
from .probing import Shared, covering_beams, telling_field
from .routes import Prior, Route, whole_grids
from .uplink import GroupSoundings

# Chosen by the rate on validation groups. A gain of known phase needs a dense grid, which small tables
# afford.
_CLUTTER, _SHAPING_STEPS = 0.02, 6
_DENSITY, _MOST_FOR_DENSE = 6.0, 256
_LEADERS = 4  # users that the IRS starts out aimed at, in turn
_FEWEST_TO_MEASURE = 6  # slots, from which users who steer spend the last on their direct links


def search(
    soundings: GroupSoundings,
    prior: Prior,
    direct: Tensor | None,
    spread_of: Callable[[Route, Tensor], Tensor],
) -> Belief:
    """Spend the slots, each on the probe that should tell most about all users together.

    Args:
        direct: The ``[B * U]`` power of the direct links in units of the noise, if there are any.
    """
    if direct is not None and not _steers(soundings):
        soundings.static = direct
    kept = direct is not None and _steers(soundings) and soundings.slots >= _FEWEST_TO_MEASURE
    system = soundings.system
    dense = system.irs_elements * system.rx_elements <= _MOST_FOR_DENSE

    def judged(route: Route) -> Belief:
        heard, delay = strongest_delay(soundings, torch.stack(soundings.heard, 1))
        trust = (1 + _CLUTTER * clutter_power(heard, own=1, shared=0.1)).reciprocal()
        # Loud readings widen the prior only as far as its gain is not steady.
        unsteady = 1 if route.mean is None else (1 + linalg.abs2(route.mean[:, 0])).reciprocal()
        return Belief(route, Evidence(heard, delay, trust, spread_of(route, heard) ** unsteady))

    grids = whole_grids(soundings, via_irs=True, fine=False)
    route = Route(
        soundings,
        True,
        prior,
        (Grid.whole(system.irs, _DENSITY, soundings.scale), grids[1]) if dense else grids,
    )
    belief, weights, lit = Belief(route, None), soundings.each.weights.reshape(-1, 1), soundings.lit
    while soundings.left > kept:
        if _steers(soundings) or not soundings.heard:
            combiner, caught = covering_beams(route, belief.arrivals, system.rx_chains)
        start = linalg.cis(soundings.random_phases(("opening", len(soundings.heard)), system.irs_elements))
        known = soundings.direct_estimate()[0][:, None] * soundings.mean_irs * lit
        field = telling_field(belief, caught, lit.abs(), start, Shared(known, weights, _SHAPING_STEPS))[0]
        soundings.probe(soundings.irs_for(field), soundings.feed, linalg.angle(combiner))
        belief = judged(route)
    if dense:
        return belief
    return judged(Route(soundings, True, prior, whole_grids(soundings, via_irs=True, fine=True)))


def _steers(soundings: GroupSoundings) -> bool:
    """Whether users choose among beams. Their direct link then changes with each, and counts as clutter."""
    return soundings.system.rx_chains < soundings.system.rx_elements


def design_for(
    soundings: GroupSoundings, belief: Belief, change: Callable[[Draws], Draws] = lambda draws: draws
) -> MultiUserDesign:
    """The design with the highest mean sum rate over draws from ``belief``, which ``change`` may replace."""
    each, system = soundings.each, soundings.each.group.system
    listening = soundings.listened[-1].mT
    if _steers(soundings):
        listening = beams_from_phases(
            linalg.angle(covering_beams(belief.route, belief.arrivals, listening.shape[2])[0]), system
        )
    tx_white = linalg.whitener(soundings.beams)
    draws, outputs = posterior_draws(soundings, belief, listening, tx_white)
    draws = change(draws)
    aims = each.by_group(linalg.cis(soundings.irs_for(response(system.irs, belief.peak[0]))))
    promise = each.weights * linalg.abs2(draws.gain).mean((1, 2)).sqrt()
    leaders = linalg.take_rows(aims, promise.topk(min(_LEADERS, each.size)).indices).unbind(1)
    irs, precoders = best_of(Best(*raise_mean_rate(draws, each.weights, aim, system)) for aim in leaders).at
    if soundings.left:
        return measured_design(soundings, irs, listening)
    beams, tx_white = soundings.beams[:: each.size], tx_white[:: each.size]
    streams = torch.nn.functional.pad(precoders[..., None], (0, system.streams - 1)).flatten(3)
    send = to_budget(amplitude_of(soundings), beams, tx_white[:, None] @ streams)
    combiner, receive = all_chains(
        soundings, listening, outputs[:, None].expand(-1, system.subcarriers, -1, -1)
    )
    return MultiUserDesign(irs, beams, send, combiner, receive)
