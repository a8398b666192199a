"""From what was heard to a few paths, and from those to a design."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import bind
from ...physics.bound import BoundChannel
from ...physics.channel import Channel, Paths
from ...physics.design import Design
from ...physics.rate import water_filled_rate
from ..analog.factorization import fit_phases
from ..baseband.water_filling import whitened_design
from ..phases import beams_from_phases, irs_from_phases
from ..reflection.digital_ascent import scout, steady_schedule
from ..reflection.sharing import PAIRS, share_pairs
from .directions import angles_of, response
from .effective_channel import confirmed
from .measurements import Soundings
from .posterior import Belief, Evidence, matched_moduli
from .probing import serving_field
from .routes import Route

# Sharing the surface: each weaker pair's weight at the start, and the steps from there. Estimates flatter it,
# so it must win by a factor and by so many bit/s/Hz.
_SHARE, _SHARING_STEPS, _CLEARLY = 0.8, 6, (1.05, 0.2)

# A path that may not be there at all keeps this power of its confidence, so that a doubtful one gets no
# stream.
_SCEPTICISM = 4
# What the spare chains are fitted to, beside a stream's weight of one: the feed, the chances of the arrivals
# via the IRS and of the direct ones, and the TX's other beams, of which so many come from the direct route.
_FEED, _ARRIVALS, _OTHER_BEAMS, _LIKELIEST_DEPARTURES = 1e-3, (0.5, 0.2), 0.15, 6

# Turns the [B, T, K, R] measurements that are left for a route into evidence.
Judge = Callable[[Route, Tensor], Evidence]


class Found(NamedTuple):
    """One estimated path.

    Attributes:
        belief, fine: The posterior on the whole grid, and around its peak.
        departure, arrival: ``[B, 2]`` frequencies.
        gain: ``[B]``, of about the size that is to be expected there, given the doubt that it is the place.
        explained: ``[B, T, K, R]``, its mean share of what was heard.
    """

    belief: Belief
    fine: Belief
    departure: Tensor
    arrival: Tensor
    delay: Tensor
    gain: Tensor
    explained: Tensor


def find(route: Route, heard: Tensor, judge: Judge, certain: bool = True) -> Found:
    """The strongest path of a route in ``heard``, off the grid.

    Args:
        certain: The route is known to have a path there, as opposed to perhaps one more.
    """
    evidence = judge(route, heard)
    belief = Belief(route, evidence)
    fine, confidence = belief.closer(), belief.confidence
    departure, arrival = fine.center()
    signal, gain, variance = _fit(route, heard, evidence, departure, arrival)
    if certain:
        size = (confidence * (linalg.abs2(gain) + variance) + 1e-30).sqrt() * linalg.cis(linalg.angle(gain))
    else:
        size = gain * confidence**_SCEPTICISM
    explained = _as_heard(route.soundings, signal * (gain * confidence)[:, None, None, None], heard)
    unit = route.typical_gain(departure)
    return Found(belief, fine, departure, arrival, evidence.delay, size * unit, explained)


def explained_by(belief: Belief, heard: Tensor) -> Tensor:
    """A quick ``Found.explained``, from the grid's own peak. ``heard`` may have slots that came later."""
    if belief.evidence is None:
        return torch.zeros_like(heard)
    trust = belief.evidence.trust
    evidence = belief.evidence._replace(
        trust=torch.nn.functional.pad(trust, (0, heard.shape[1] - trust.shape[1]))
    )
    signal, gain, _ = _fit(belief.route, heard, evidence, *belief.peak)
    return _as_heard(belief.route.soundings, signal * (gain * belief.confidence)[:, None, None, None], heard)


def recover(routes: Sequence[Route], judge: Judge) -> list[Found]:
    """Matching pursuit: each route's strongest path, the IRS's first, and a second if streams allow."""
    soundings = routes[0].soundings
    rest = torch.stack(soundings.heard, 1)
    order = [(route, True) for route in reversed(routes)]
    if soundings.system.streams > 1 and soundings.feedback != "power":
        order += [(route, False) for route in routes]
    found: dict[int, Found] = {}
    # The first paths are estimated again once the others no longer disturb them.
    for index in (*range(len(order)), *range(len(routes) if len(order) > 1 else 0)):
        rest = rest + found[index].explained if index in found else rest
        found[index] = find(order[index][0], rest, judge, order[index][1])
        rest = rest - found[index].explained
    return [found.pop(len(routes) - 1), *found.values()]


def design_from_paths(found: Sequence[Found], caution: float = 1.0) -> Design:
    """A design for the estimated paths, which also covers where else they may be.

    If a slot is left, it goes to measuring the chosen beams.

    Args:
        caution: Towards zero, the IRS goes for the mean gain in place of the mean rate.
    """
    main, soundings = found[0], found[0].belief.route.soundings
    system, lit = soundings.system, soundings.lit
    soundings.finish()
    near, confidence = main.belief.nearby(), main.belief.confidence[:, None]
    start = response(system.irs, main.departure)
    field = serving_field([(main.belief, 1 - near), (main.fine, confidence)], lit.abs(), start, caution)
    bound = bind(_channel(soundings, found), soundings.plain)
    irs = irs_from_phases(soundings.irs_for(field), system)
    total = bound.reflect(_or_shared(bound, irs) if system.streams > 1 else irs)
    right, gains, left = total.detached().modes(system.streams)
    snr = linalg.water_fill(gains) * gains  # a mode counts for the analog beams as snr / (1 + snr)
    use = (snr / (1 + snr))[:, :, None]
    use = (use * linalg.power_or_zero(use.amax((1, 3), keepdim=True), -1) / system.subcarriers).sqrt()
    sending, hearing = ((linalg.with_fixed_phases(x) * use).transpose(1, 2).flatten(2) for x in (right, left))
    sending = torch.cat([sending, _FEED * soundings.feed[..., None]], 2)
    sending = torch.cat([sending, _other_departures(found)], 2) if soundings.left else sending
    hearing = torch.cat([hearing, _other_arrivals(found)], 2)
    precoder = beams_from_phases(fit_phases(sending, system.tx_chains), system)
    combiner = beams_from_phases(fit_phases(hearing, system.rx_chains), system)
    design = whitened_design(total, precoder, combiner)
    if soundings.left:
        return confirmed(soundings, design, total.effective(precoder, combiner))
    own_outputs = system.subcarriers > 1 and system.streams < system.rx_chains
    return design if own_outputs else hear_all(design, hearing)


def hear_all(design: Design, target: Tensor) -> Design:
    """The design with outputs for the strongest directions of a ``[B, Nr, n]`` target.

    An output that no stream is meant for still catches what the others miss, and costs nothing.
    """
    white = linalg.whitener(design.analog_combiner)
    caught = (design.analog_combiner @ white).mH @ target
    outputs = linalg.leading_eigen(linalg.gram(caught.mH), design.baseband_combiner.shape[3])[1]
    receive = (white @ outputs.to(white.dtype))[:, None].expand_as(design.baseband_combiner)
    return design._replace(baseband_combiner=receive.contiguous())


def _fit(
    route: Route, heard: Tensor, evidence: Evidence, departure: Tensor, arrival: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """What a typical path there would have read as, and the posterior mean and variance of its factor.

    ``variance = 1 / (sum(trust * |signal|^2) + 1 / spread)``, and the mean is ``variance * sum(trust *
    signal^H heard)``.
    """
    unit = route.typical_gain(departure)
    signal = route.signal(departure, arrival, evidence.delay) * unit[:, None, None, None]
    trust = evidence.trust[..., None, None]
    variance = ((trust * linalg.abs2(signal)).sum((1, 2, 3)) + evidence.spread.reciprocal()).reciprocal()
    match = route.soundings.either(
        lambda: (signal.conj() * heard).sum((2, 3)),
        lambda: matched_moduli(route.soundings, signal, heard, (2, 3)).to(heard.dtype),
    )
    return signal, (evidence.trust * match).sum(1) * variance, variance


def _as_heard(soundings: Soundings, signal: Tensor, heard: Tensor) -> Tensor:
    """What to take out of ``heard`` for a path's ``signal``: in each slot's own phase, or as a power."""
    if soundings.feedback == "power":
        return heard - linalg.power_or_zero(linalg.abs2(heard) - linalg.abs2(signal), 0.5)
    return soundings.either(
        lambda: signal, lambda: signal * linalg.unit((signal.conj() * heard).sum((2, 3), keepdim=True))
    )


def _channel(soundings: Soundings, found: Sequence[Found]) -> Channel:
    links = []
    for via_irs in (False, True):
        own = [path for path in found if path.belief.route.via_irs == via_irs]
        own = own or [found[0]._replace(gain=0 * found[0].gain)]
        departure, arrival, delay, gain = (
            torch.stack(parts, 1).detach()
            for parts in zip(*((p.departure, p.arrival, p.delay, p.gain) for p in own), strict=True)
        )
        delay = delay[..., 0] - (soundings.ti_delay if via_irs else 0)
        links.append(Paths(gain, *angles_of(departure), *angles_of(arrival), delay))
    return Channel(links[0], soundings.ti, links[1])


def _or_shared(bound: BoundChannel, irs: Tensor) -> Tensor:
    """``irs``, unless sharing the surface among the estimated paths is clearly better than aiming at one."""
    ideal = bound.ideal()
    pairs, snr = ideal.strongest_pairs(PAIRS)
    start = share_pairs(pairs, snr, snr.new_full((PAIRS - 1,), _SHARE))
    phases = linalg.angle(scout(ideal, start, steady_schedule(_SHARING_STEPS, snr)).total.irs)
    shared, aimed = (
        water_filled_rate(ideal.reflect(x).mode_gains(bound.system.streams))
        for x in (irs_from_phases(phases, ideal.system), pairs[:, 0])
    )
    better = shared > _CLEARLY[0] * aimed + _CLEARLY[1]
    return irs_from_phases(phases, bound.system).where(better[:, None], irs)


def _other_arrivals(found: Sequence[Found]) -> Tensor:
    """``[B, Nr, arrivals]`` responses, weighted by the chance that a strongest path comes from there."""
    beliefs = [path.belief for path in found[: 1 + any(not p.belief.route.via_irs for p in found)]]
    chance = sum(share * belief.arrivals for share, belief in zip(_ARRIVALS, beliefs, strict=False))
    responses = beliefs[0].route.arrivals.responses()
    return responses.T * (torch.as_tensor(chance).detach()[:, None] / responses.shape[1]).sqrt()


def _other_departures(found: Sequence[Found]) -> Tensor:
    """``[B, Nt, n]`` beams for the chains that no stream needs yet: to the IRS, and along likely paths."""
    soundings = found[0].belief.route.soundings
    size = soundings.ti.gain.abs()
    beams = [
        soundings.ti_departures * (size * linalg.power_or_zero(size.amax(1, keepdim=True), -1))[..., None]
    ]
    for path in (path for path in found if not path.belief.route.via_irs):
        chance, index = path.belief.departures.detach().topk(
            min(_LIKELIEST_DEPARTURES, path.belief.departures.shape[1])
        )
        share = (chance / chance.sum(1, keepdim=True)).sqrt()[..., None]
        beams.append(path.belief.route.departures.responses()[index] * share)
    return torch.cat(beams, 1).mT * (_OTHER_BEAMS * soundings.system.tx_elements**-0.5)
