"""Active sensing for several users: a posterior for each, one probe for all, and a robust design."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import abs2, best_of, cis, leading_eigen, linalg, take_rows, whitener
from ...optim import Round, SampledProblem, multistart, stochastic_wmmse
from ...physics import MultiUserDesign
from ...stages import to_budget
from ..bayes.posterior import Observations, Posterior, clutter_power, strongest_delay
from ..bayes.probing import Shared, covering_beams, informative_field
from ..bayes.routes import Prior, Route, has_dense_grid, whole_grids
from ..directions import Grid, response
from .uplink import UplinkHistory, all_chains, amplitude_of, measured_design


def sense_group(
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


def _steers(history: UplinkHistory) -> bool:
    """Whether users choose among beams. Their direct link then changes with each, and counts as clutter."""
    return history.system.rx_chains < history.system.rx_elements


def robust_design(
    history: UplinkHistory,
    posterior: Posterior,
    change: Callable[[SampledProblem], SampledProblem] = lambda problem: problem,
) -> MultiUserDesign:
    """The design with the highest mean sum rate over samples of ``posterior``, which ``change`` may edit."""
    each, system = history.each, history.each.group.system
    rx_beams = history.rx_beams[-1].mT
    if _steers(history):
        covering = covering_beams(posterior.route, posterior.arrivals, rx_beams.shape[2])[0]
        rx_beams = system.rx_end.project(covering)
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


_DRAWS = 32  # chosen by the rate on validation groups


def sampled_problem(
    history: UplinkHistory, posterior: Posterior, rx_beams: Tensor, tx_white: Tensor
) -> tuple[SampledProblem, Tensor]:
    """Channels from the posterior, and the ``[B * U, R, R]`` outputs, strongest first, that they are for."""
    each, system, count = history.each, history.system, _DRAWS
    subcarriers, shape = system.subcarriers, history.mean_received.shape[1:]

    def fixed(label: str, *shape: int) -> Tensor:
        """Phases that differ between the users of a group, and are the same in every group."""
        return history.random_phases(label, each.size, *shape)[:: each.size].flatten(0, 1)

    def antithetic(label: str, *shape: int) -> Tensor:
        """Antithetic phasors, so that the samples keep their mean."""
        half = cis(fixed(label, count // 2, *shape))
        return torch.stack([half, -half], 2).flatten(1, 2)

    uniforms = (2 * fixed("place", count // 2).argsort(1) + 1).to(history.scale.dtype) / count  # stratified
    uniforms = uniforms.repeat_interleave(2, 1)
    departure, arrival, gain = posterior.draws(uniforms, antithetic("gain"))
    delay = posterior.observations.delay if posterior.observations else torch.zeros_like(uniforms[:, :1])
    gain = gain[..., None] * history.spectrum(delay) * subcarriers**-0.5
    # [B U, S, K, R]: the gain, as each of the user's beams receives it.
    gain = gain[..., None] * (response(system.rx, arrival) @ rx_beams.conj())[:, :, None]
    wave = response(system.irs, departure).conj()
    incident = torch.stack([history.illumination(beam) for beam in history.beams.unbind(2)], 2)
    share, variance = (x[:, None, None, None, None] for x in history.direct_estimate())
    explained = gain[..., None] * (wave @ (history.mean_irs[..., None] * incident))[:, :, None, None]
    direct = share * (history.mean_received[:, None] - explained)
    direct = direct + variance.sqrt() * antithetic("direct", *shape)
    aligned = gain * history.incident.abs().sum(1)[:, None, None, None]
    rx_white = whitener(rx_beams)
    seen = torch.cat([aligned.flatten(1, 2), direct.mT.flatten(1, 3)], 1).conj() @ rx_white
    outputs = rx_white @ leading_eigen(linalg.gram(seen), seen.shape[2])[1].to(seen.dtype)
    output = outputs[:, None, None, :, 0].conj()
    level = each.to_each(amplitude_of(history)) / history.amplitude / math.sqrt(each.symbols)
    direct = (output[..., None] * direct).sum(3) @ tx_white[:, None] * level[:, None, None, None]
    gain = (output * gain).sum(3) * level[:, None, None]
    direct, gain = (each.by_group(part).transpose(1, 3).contiguous() for part in (direct, gain))
    wave = each.by_group(wave).transpose(1, 2).contiguous()
    return SampledProblem(direct, gain, wave, (incident @ tx_white)[:: each.size], each.weights), outputs
