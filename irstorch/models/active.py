"""Probes chosen from what has been heard, under a learned prior."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channels.sounder import Link, Sounder
from ..numerics import linalg
from ..physics.binding import ChannelLike, bind
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..physics.rate import spectral_efficiency
from ..physics.system import System
from ..stages.beliefs import Belief, Evidence, Route, strongest_delay
from ..stages.probing import covering_beams, telling_field
from ..stages.recovery import design_from_paths, explained_by, recover
from ..stages.soundings import Soundings
from ..stages.true_paths import true_direction
from .pilot_model import PilotModel
from .site_prior import SitePrior

_HIDDEN = 24
_OPENINGS, _OPENING_SIDE = 10, 8
# A slot is worth more to the route via the IRS, which also has more to lose from being left half searched.
_DIRECT_DISCOUNT = 0.5
_TRAINED_ON = ("likelihood", "rate", "gain")


class Probe(NamedTuple):
    """One route's proposal for the next slot: phases, and a ``[B]`` measure of what it should tell."""

    irs: Tensor
    beam: Tensor
    combiner: Tensor
    worth: Tensor


class ActiveSensing(PilotModel):
    """Keeps a posterior over the directions of the path via the IRS and of the direct path, and spends each
    slot on the probe that should tell most about either.

    It learns where paths tend to be and how strong, how far to trust each measurement, and how boldly to
    probe. One set of weights serves any number of slots and any array sizes.

    Args:
        train_on: ``"likelihood"`` of the true directions, which learns a site in minutes. ``"rate"`` and
            ``"gain"``, the mean SNR, add that payoff through every probe. This tunes the probing too, and is
            affordable for small arrays and few slots.
    """

    _values_per_phase = 100

    def __init__(self, slots: int = 16, symbols: int = 64, train_on: str = "likelihood") -> None:
        super().__init__(slots, symbols)
        if train_on not in _TRAINED_ON:
            raise ValueError(f"train_on must be one of {', '.join(_TRAINED_ON)}; got {train_on!r}")
        self.train_on = train_on
        self.arguments = {"slots": slots, "symbols": symbols, "train_on": train_on}
        # Without the TX-IRS paths, the unknown hop is the whole cascade, which has a prior of its own.
        self.reflected, self.cascade, self.direct = SitePrior(-90), SitePrior(-190), SitePrior(-160)
        self.clutter, self.policy = _network(6, 2), _network(8, 3)
        self.openings = nn.Parameter(torch.zeros(_OPENINGS, 2, _OPENING_SIDE, _OPENING_SIDE))

    def acquire(self, link: Link) -> Design:
        routes = self.routes(Soundings(link))
        for _ in self.probe(routes):
            pass
        return self._conclude(routes)

    def routes(self, soundings: Soundings) -> list[Route]:
        system = soundings.system
        routes = [Route(soundings, True, self._site(soundings, True).prior(system.spacing))]
        if self.direct.presence.is_meta or self.direct.presence > 0.01:
            routes.append(Route(soundings, False, self.direct.prior(system.spacing)))
        return routes

    def probe(self, routes: list[Route]) -> Iterator[list[Belief]]:
        """Spend the slots. Before each, yield the beliefs from which its probe is chosen."""
        soundings, beliefs = routes[0].soundings, [Belief(route, None) for route in routes]
        while soundings.left:
            beliefs = self._update(beliefs, routes) if soundings.heard else beliefs
            yield beliefs
            best, *others = map(self._propose, beliefs)
            for other in others:
                keep = best.worth >= other.worth
                best = Probe(
                    *(
                        a.where(keep.view(-1, *[1] * (a.ndim - 1)), b)
                        for a, b in zip(best, other, strict=True)
                    )
                )
            soundings.probe(*best[:3])

    def training_loss(self, channel: ChannelLike, system: System) -> Tensor:
        """What training minimises in place of minus the rate. The budget varies from batch to batch."""
        bound = bind(channel, system)
        slots = int(torch.randint(1, self.slots + 1, (), device="cpu"))
        # A stored user comes up again and again, and should not bring the same noise each time.
        seed = int(torch.randint(2**62, (), device="cpu"))
        soundings = Soundings(Sounder(bound, system, slots, self.symbols, seed=seed))
        truths = [true_direction(bound, soundings, via_irs) for via_irs in (True, False)]
        for via_irs, truth in zip((True, False), truths, strict=True):
            if self.training:
                self._site(soundings, via_irs).observe(truth.squared_gain)
        end_to_end = self.train_on != "likelihood"
        with torch.set_grad_enabled(end_to_end and torch.is_grad_enabled()):
            routes = self.routes(soundings)
            (last,) = deque(self.probe(routes), maxlen=1)
        loss = (
            -100 * self._payoff(self._conclude(routes), bound)
            if end_to_end
            else soundings.scale.new_zeros(())
        )
        routes = self.routes(soundings)
        for route, truth, posterior in zip(routes, truths, self._update(last, routes), strict=False):
            loss = loss + truth.surprise(Belief(route, None)) + truth.gain_surprise(route)
            loss = loss + truth.surprise(posterior) + 1e-4 * self._site(soundings, route.via_irs).roughness()
        return loss

    def _payoff(self, design: Design, bound: BoundChannel) -> Tensor:
        """The mean rate or SNR, as a share of its own value."""
        rates = spectral_efficiency(design, bound, bound.system)
        mean = (rates if self.train_on == "rate" else rates.exp2()).mean()
        return mean * linalg.power_or_zero(mean.detach(), -1)

    def _site(self, soundings: Soundings, via_irs: bool) -> SitePrior:
        return (self.reflected if soundings.knows_ti else self.cascade) if via_irs else self.direct

    def _update(self, beliefs: list[Belief], routes: list[Route]) -> list[Belief]:
        """Each route's posterior, once the other's best guess is taken out of what was heard."""
        heard, beliefs = torch.stack(beliefs[0].route.soundings.heard, 1), list(beliefs)
        for index, route in enumerate(routes):
            rest = heard - explained_by(beliefs[1 - index], heard) if len(beliefs) > 1 else heard
            beliefs[index] = Belief(route, self._judge(route, rest))
        return beliefs

    def _judge(self, route: Route, heard: Tensor) -> Evidence:
        """Other paths, and the grid's own coarseness, act as noise that grows with the signal."""
        combined, delay = strongest_delay(route.soundings, heard)
        energy, powers = linalg.energy(combined), route.patterns()[1].detach()
        chances = route.log_prior.detach().logsumexp(0).softmax(0)
        expected = powers @ chances * combined.shape[2]
        # A path far above the prior's scale widens that scale.
        excess = (energy - 1.5 * combined.shape[2]).clamp_min(0).sum(1)
        spread = 1 + excess / (powers.amax(2).sum(1) * route.soundings.system.rx_elements + 1e-20)
        shared = [energy.mean(1), energy.amax(1), expected.mean(1), torch.full_like(spread, energy.shape[1])]
        features = torch.stack(torch.broadcast_tensors(energy, expected, *(x[:, None] for x in shared)), 2)
        clutter, wider = _apply(self.clutter, features.clamp_max(1e8).log1p() / 3 - 1).unbind(2)
        noise = 1 + (0.02 * energy + 0.002 * energy.mean(1, keepdim=True)) * clutter.exp()
        return Evidence(combined, delay, noise.reciprocal(), spread * wider.mean(1).exp())

    def _propose(self, belief: Belief) -> Probe:
        route, soundings = belief.route, belief.route.soundings
        system, slot = soundings.system, len(soundings.heard)
        log_eagerness, hold, _ = self._steer(belief).unbind(1)
        combiner, caught = covering_beams(route, belief.arrivals.detach(), system.rx_chains)
        elements = math.prod(route.departures.shape)
        lit = soundings.illumination(soundings.feed).abs() if route.via_irs else elements**-0.5
        opening = self._opening(route, slot)
        field, worth = telling_field(belief, caught, lit, opening, log_eagerness.exp(), hold)
        if route.via_irs:
            return Probe(
                soundings.irs_for(field), linalg.angle(soundings.feed), linalg.angle(combiner), worth
            )
        idle = soundings.random_phases(("idle", slot), system.irs_elements)
        worth = worth * _DIRECT_DISCOUNT * self.direct.presence
        return Probe(idle, linalg.angle(field), linalg.angle(combiner), worth)

    def _opening(self, route: Route, slot: int) -> Tensor:
        """``[B, N]`` phasors from which a probe is shaped: random ones, which the first slots learn to bend."""
        shape = route.departures.shape
        field = linalg.cis(route.soundings.random_phases(("opening", slot), math.prod(shape)))
        if not route.via_irs or slot >= _OPENINGS:
            return field
        learned = nn.functional.interpolate(self.openings[slot][None], shape, mode="bilinear")[0].flatten(1)
        return linalg.unit(field + 8 * torch.complex(*learned.to(field.real.dtype)))

    def _steer(self, belief: Belief) -> Tensor:
        route, soundings = belief.route, belief.route.soundings
        chances = belief.departures.detach()
        snr = (chances * belief.energy.detach() * route.size.detach().square()).sum(1)
        snr = (
            snr * route.soundings.illumination(soundings.feed).abs().sum(1).square() if route.via_irs else snr
        )
        slot = len(soundings.heard)
        facts = (slot == 0, slot == 1, math.log1p(slot) - 1, math.log1p(soundings.left) - 1, route.via_irs)
        entropy = -(chances * chances.log()).sum(1)
        own = torch.stack([entropy / 2 - 1, 2 * chances.amax(1), snr.clamp_max(1e9).log1p() / 4 - 2], 1)
        return _apply(self.policy, torch.cat([own, own.new_tensor(facts).expand(len(own), -1)], 1))

    def _conclude(self, routes: list[Route]) -> Design:
        found = recover(routes, self._judge)
        return design_from_paths(found, (4 * self._steer(found[0].belief)[:, 2:]).exp())


def _network(inputs: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(_HIDDEN, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.Tanh(), last)


def _apply(network: nn.Sequential, features: Tensor) -> Tensor:
    """The network's outputs, between -5 and 5, at the precision of ``features``."""
    return 5 * (network(features.to(next(network.parameters()).dtype)) / 10).tanh().to(features.dtype)
