"""Active sensing for several users: a posterior for each, one probe for all, and a robust design."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics import linalg
from ..numerics.linalg import abs2, cis, take_rows, whitener
from ..numerics.per_channel import best_of
from ..optim.multistart import Round, multistart
from ..optim.steps.stochastic_wmmse import SampledProblem, stochastic_wmmse
from ..physics.design import MultiUserDesign
from ..physics.system import System
from ..stages.baseband.water_filling import to_budget
from ..stages.phases import nearest_beams
from .directions import Grid, response
from .multi_user_baseband import all_chains, amplitude_of, measured_design
from .posterior import Observations, Posterior, clutter_power, strongest_delay
from .posterior_samples import sampled_problem
from .probing import Shared, covering_beams, informative_field
from .routes import Prior, Route, whole_grids
from .tuning import SensingTuning
from .uplink import UplinkHistory


def search(
    history: UplinkHistory,
    prior: Prior,
    direct: Tensor | None,
    gain_scale_of: Callable[[Route, Tensor], Tensor],
) -> Posterior:
    """Measure the slots, each with the probe that is most informative about all users together.

    Args:
        direct: The ``[B * U]`` power of the direct links in units of the noise, if there are any.
    """
    system, tuning = history.system, history.tuning
    if direct is not None and not _steers(history):
        history.static = direct
    kept = direct is not None and _steers(history) and history.slots >= tuning.slots_to_measure
    dense = has_dense_grid(system, tuning)

    def updated(route: Route) -> Posterior:
        received, delay = strongest_delay(history, torch.stack(history.received, 1))
        precision = (1 + tuning.group_clutter_share * clutter_power(received, own=1, shared=0.1)).reciprocal()
        # Strong signals widen the prior only as far as its gain is not steady.
        unsteady = 1 if route.mean is None else (1 + abs2(route.mean[:, 0])).reciprocal()
        gain_scale = gain_scale_of(route, received) ** unsteady
        return Posterior(route, Observations(received, delay, precision, gain_scale))

    grids = whole_grids(history, via_irs=True, fine=False)
    departures = Grid.whole(system.irs, tuning.dense_density, history.scale) if dense else grids[0]
    route, incident = Route(history, True, prior, (departures, grids[1])), history.incident
    posterior, weights = Posterior(route, None), history.each.weights.reshape(-1, 1)
    while history.left > kept:
        if _steers(history) or not history.received:
            combiner, captured = covering_beams(route, posterior.arrivals, system.rx_chains)
        start = cis(history.random_phases(("opening", len(history.received)), system.irs_elements))
        known = history.direct_estimate()[0][:, None] * history.mean_irs * incident
        shared = Shared(known, weights, tuning.shaping_steps)
        field = informative_field(posterior, captured, incident.abs(), start, shared)[0]
        history.probe(history.irs_for(field), history.feed, linalg.angle(combiner))
        posterior = updated(route)
    if dense:
        return posterior
    return updated(Route(history, True, prior, whole_grids(history, via_irs=True, fine=True)))


def has_dense_grid(system: System, tuning: SensingTuning) -> bool:
    return system.irs_elements * system.rx_elements <= tuning.largest_dense_table


def _steers(history: UplinkHistory) -> bool:
    """Whether users choose among beams. Their direct link then changes with each, and counts as clutter."""
    return history.system.rx_chains < history.system.rx_elements


def design_for(
    history: UplinkHistory,
    posterior: Posterior,
    change: Callable[[SampledProblem], SampledProblem] = lambda problem: problem,
) -> MultiUserDesign:
    """The design with the highest mean sum rate over samples of ``posterior``, which ``change`` may edit."""
    each, system = history.each, history.each.group.system
    rx_beams = history.rx_beams[-1].mT
    if _steers(history):
        covering = covering_beams(posterior.route, posterior.arrivals, rx_beams.shape[2])[0]
        rx_beams = nearest_beams(covering, system)
    tx_white = whitener(history.beams)
    problem, outputs = sampled_problem(history, posterior, rx_beams, tx_white)
    problem = change(problem)
    patterns = each.by_group(cis(history.irs_for(response(system.irs, posterior.peak[0]))))
    strength = each.weights * abs2(problem.gain).mean((1, 2)).sqrt()
    starts = take_rows(patterns, strength.topk(min(history.tuning.group_starts, each.size)).indices).unbind(1)
    rule = Round(partial(stochastic_wmmse, system=system), history.tuning.group_steps)
    irs, precoders = best_of(multistart(problem, starts, rule)).at
    if history.left:
        return measured_design(history, irs, rx_beams)
    beams, tx_white = history.beams[:: each.size], tx_white[:: each.size]
    streams = pad(precoders[..., None], (0, system.streams - 1)).flatten(3)
    send = to_budget(amplitude_of(history), beams, tx_white[:, None] @ streams)
    combiner, receive = all_chains(history, rx_beams, outputs[:, None].expand(-1, system.subcarriers, -1, -1))
    return MultiUserDesign(irs, beams, send, combiner, receive)
