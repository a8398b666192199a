"""From the received pilots to a few paths, and from those to a design."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import abs2, cis, linalg, over_largest, padded, power_or_zero, take_rows, with_fixed_phases
from ...optim import PAIRS, digital_ascent, share_pairs
from ...physics import BoundChannel, Channel, Design, Paths, bind, water_filled_rate
from ...stages import fit_beams, irs_from_phases, whitened_design
from ..directions import angles_of, response
from ..link.beams import measures_beams, or_blind, with_all_outputs, with_measured_baseband
from ..link.history import ProbeHistory
from ..tuning import SensingTuning
from .posterior import Observations, Posterior, matched_moduli
from .probing import data_field
from .routes import Route

# Turns the [B, T, K, R] measurements that are left for a route into observations.
Observer = Callable[[Route, Tensor], Observations]


class PathEstimate(NamedTuple):
    """One estimated path.

    Attributes:
        posterior, fine: The posterior on the whole grid, and around its peak.
        departure, arrival: ``[B, 2]`` frequencies.
        gain: ``[B]``, of about the size that is to be expected there, given the uncertainty of the place.
        explained: ``[B, T, K, R]``, its mean share of the received signal.
    """

    posterior: Posterior
    fine: Posterior
    departure: Tensor
    arrival: Tensor
    delay: Tensor
    gain: Tensor
    explained: Tensor


def find(route: Route, received: Tensor, observe: Observer, certain: bool = True) -> PathEstimate:
    """The strongest path of a route in ``received``, off the grid.

    Args:
        certain: The route is known to have a path there, as opposed to perhaps one more.
    """
    observations = observe(route, received)
    posterior = Posterior(route, observations)
    fine, confidence = posterior.refined(), posterior.confidence
    departure, arrival = fine.center()
    signal, gain, variance = _fit(route, received, observations, departure, arrival)
    if certain:
        size = (confidence * (abs2(gain) + variance) + 1e-30).sqrt() * cis(linalg.angle(gain))
    else:
        size = gain * confidence**route.history.tuning.confidence_exponent
    explained = _as_received(route.history, signal * (gain * confidence)[:, None, None, None], received)
    unit = route.typical_gain(departure)
    return PathEstimate(posterior, fine, departure, arrival, observations.delay, size * unit, explained)


def explained_by(posterior: Posterior, received: Tensor) -> Tensor:
    """A quick ``PathEstimate.explained``, from the grid's peak. ``received`` may have later slots."""
    if posterior.observations is None:
        return torch.zeros_like(received)
    precision = posterior.observations.precision
    observations = posterior.observations._replace(
        precision=pad(precision, (0, received.shape[1] - precision.shape[1]))
    )
    signal, gain, _ = _fit(posterior.route, received, observations, *posterior.peak)
    signal = signal * (gain * posterior.confidence)[:, None, None, None]
    return _as_received(posterior.route.history, signal, received)


def recover(routes: Sequence[Route], observe: Observer) -> list[PathEstimate]:
    """Matching pursuit: each route's strongest path, the IRS's first, and a second if streams allow."""
    history = routes[0].history
    rest = torch.stack(history.received, 1)
    order = [(route, True) for route in reversed(routes)]
    if history.system.streams > 1 and history.feedback != "power":
        order += [(route, False) for route in routes]
    found: dict[int, PathEstimate] = {}
    # The first paths are estimated again once the others no longer disturb them.
    for index in (*range(len(order)), *range(len(routes) if len(order) > 1 else 0)):
        rest = rest + found[index].explained if index in found else rest
        found[index] = find(order[index][0], rest, observe, order[index][1])
        rest = rest - found[index].explained
    return [found.pop(len(routes) - 1), *found.values()]


def design_from_paths(
    found: Sequence[PathEstimate], concavity: float = 1.0, spare: Tensor | None = None
) -> Design:
    """A design for the estimated paths, which also covers where else they may be.

    If a slot is left, it measures the effective channel of the chosen beams, or else tries random phases.

    Args:
        concavity: Towards zero, the IRS maximises the mean gain in place of the mean rate.
        spare: ``[B, Nt, n]`` weighted beams for the TX chains that no path needs in that slot.
    """
    main, history = found[0], found[0].posterior.route.history
    system, incident = history.system, history.incident
    history.finish()
    near, confidence = main.posterior.nearby(), main.posterior.confidence[:, None]
    start = response(system.irs, main.departure)
    parts = [(main.posterior, 1 - near), (main.fine, confidence)]
    field = data_field(parts, incident.abs(), start, concavity)
    bound = bind(_channel(history, found), history.plain)
    irs = irs_from_phases(history.irs_for(field), system)
    total = bound.reflect(_or_shared(bound, irs, history.tuning) if system.streams > 1 else irs)
    right, gains, left = total.detached().modes(system.streams)
    snr = linalg.water_fill(gains) * gains  # a mode counts for the analog beams as snr / (1 + snr)
    use = (snr / (1 + snr))[:, :, None]
    use = (over_largest(use, (1, 3)) / system.subcarriers).sqrt()
    tx_beams, rx_beams = ((with_fixed_phases(x) * use).transpose(1, 2).flatten(2) for x in (right, left))
    tx_beams = torch.cat([tx_beams, history.tuning.feed_weight * history.feed[..., None]], 2)
    if history.left and measures_beams(history):
        tx_beams = torch.cat([tx_beams, _other_departures(found), *([] if spare is None else [spare])], 2)
    rx_beams = torch.cat([rx_beams, _other_arrivals(found)], 2)
    precoder = fit_beams(tx_beams, system.tx_end)
    combiner = fit_beams(rx_beams, system.rx_end)
    design = whitened_design(total, precoder, combiner)
    if history.left and measures_beams(history):
        return with_measured_baseband(history, design, total.effective(precoder, combiner))
    own_outputs = system.subcarriers > 1 and system.streams < system.rx_chains
    design = design if own_outputs else with_all_outputs(design, rx_beams)
    return or_blind(history, design, gains[..., 0].mean(1) * history.link.symbols) if history.left else design


def _fit(
    route: Route, received: Tensor, observations: Observations, departure: Tensor, arrival: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The signal of a typical path there, and the posterior mean and variance of its factor.

    ``variance = 1 / (sum(precision * |signal|^2) + 1 / gain_scale)``, and the mean is
    ``variance * sum(precision * signal^H y)``.
    """
    unit = route.typical_gain(departure)
    signal = route.signal(departure, arrival, observations.delay) * unit[:, None, None, None]
    precision = observations.precision[..., None, None]
    energy = (precision * abs2(signal)).sum((1, 2, 3))
    variance = (energy + observations.gain_scale.reciprocal()).reciprocal()
    match = route.history.by_coherence(
        lambda: (signal.conj() * received).sum((2, 3)),
        lambda: matched_moduli(route.history, signal, received, (2, 3)).to(received.dtype),
    )
    return signal, (observations.precision * match).sum(1) * variance, variance


def _as_received(history: ProbeHistory, signal: Tensor, received: Tensor) -> Tensor:
    """What to take out of ``received`` for a path's ``signal``: in each slot's own phase, or as a power."""
    if history.feedback == "power":
        return received - power_or_zero(abs2(received) - abs2(signal), 0.5)
    return history.by_coherence(
        lambda: signal, lambda: signal * linalg.unit((signal.conj() * received).sum((2, 3), keepdim=True))
    )


def _channel(history: ProbeHistory, found: Sequence[PathEstimate]) -> Channel:
    links = []
    for via_irs in (False, True):
        own = [path for path in found if path.posterior.route.via_irs == via_irs]
        own = own or [found[0]._replace(gain=0 * found[0].gain)]
        departure, arrival, delay, gain = (
            torch.stack(parts, 1).detach()
            for parts in zip(*((p.departure, p.arrival, p.delay, p.gain) for p in own), strict=True)
        )
        delay = delay[..., 0] - (history.ti_delay if via_irs else 0)
        links.append(Paths(gain, *angles_of(departure), *angles_of(arrival), delay))
    return Channel(links[0], history.ti, links[1])


def _or_shared(bound: BoundChannel, irs: Tensor, tuning: SensingTuning) -> Tensor:
    """``irs``, unless sharing the surface among the estimated paths is clearly better than aiming at one."""
    ideal = bound.ideal()
    pairs, snr = ideal.strongest_pairs(PAIRS)
    start = share_pairs(pairs, snr, snr.new_full((PAIRS - 1,), tuning.pair_weight))
    phases = linalg.angle(digital_ascent(ideal, start, tuning.sharing_steps).total.irs)
    shared, aimed = (
        water_filled_rate(ideal.reflect(x).mode_gains(bound.system.streams))
        for x in (irs_from_phases(phases, ideal.system), pairs[:, 0])
    )
    better = shared > tuning.sharing_factor * aimed + tuning.sharing_margin
    return irs_from_phases(phases, bound.system).where(better[:, None], irs)


def _other_arrivals(found: Sequence[PathEstimate]) -> Tensor:
    """``[B, Nr, arrivals]`` responses, weighted by the probability that a strongest path comes from there."""
    posteriors = [path.posterior for path in found[: 1 + any(not p.posterior.route.via_irs for p in found)]]
    tuning = posteriors[0].route.history.tuning
    weighted = zip((tuning.reflected_arrival_weight, tuning.direct_arrival_weight), posteriors, strict=False)
    probability = sum(weight * posterior.arrivals for weight, posterior in weighted)
    responses = posteriors[0].route.arrivals.responses
    return responses.T * (torch.as_tensor(probability).detach()[:, None] / responses.shape[1]).sqrt()


def _other_departures(found: Sequence[PathEstimate]) -> Tensor:
    """``[B, Nt, n]`` beams for the chains that no stream needs yet: to the IRS, and along likely paths."""
    history = found[0].posterior.route.history
    size = history.ti.gain.abs()
    beams = [history.ti_departures * (over_largest(size, 1))[..., None]]
    for path in (path for path in found if not path.posterior.route.via_irs):
        departures = path.posterior.departures.detach()
        probability, index = departures.topk(min(history.tuning.direct_departures, departures.shape[1]))
        share = (probability / probability.sum(1, keepdim=True)).sqrt()[..., None]
        beams.append(path.posterior.route.departures.responses[index] * share)
    return _strongest(torch.cat(beams, 1).mT, history.system.tx_chains) * (
        history.tuning.departure_weight * history.system.tx_elements**-0.5
    )


def _strongest(beams: Tensor, count: int) -> Tensor:
    """Return the ``count`` strongest of ``[B, N, n]`` beams, so that padded paths change no shape."""
    rows = padded(beams, max(count, beams.shape[2])).mT
    return take_rows(rows, linalg.energy(rows).topk(count).indices).mT
