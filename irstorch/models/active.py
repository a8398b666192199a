"""Probes chosen from what has been heard, under a learned prior."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..numerics import checks, linalg
from ..numerics.notices import warn
from ..numerics.precision import full_precision
from ..stages.estimation import group_search
from ..stages.estimation.effective_channel import slots_to_keep
from ..stages.estimation.measurements import Soundings
from ..stages.estimation.path_recovery import design_from_paths, explained_by, recover
from ..stages.estimation.posterior import Belief, Evidence, clutter_power, strongest_delay
from ..stages.estimation.probing import covering_beams, telling_field
from ..stages.estimation.routes import Route
from ..stages.estimation.static_path import StaticPath
from ..stages.estimation.true_paths import Truth
from ..stages.estimation.uplink import GroupSoundings
from ..stages.per_channel import select
from ..stages.phases import irs_from_phases
from .layers.probe_network import SIDE, ProbeNetwork
from .site_model import ABSENT, SiteModel

# A slot is worth more to the route via the IRS, which also has more to lose from being left half searched.
_DIRECT_DISCOUNT = 0.5
# Chosen by the rate on validation channels. Fitting it by likelihood costs up to half of the rate.
_CLUTTER, _CLUTTER_OF_MODULI = 0.09, 0.02  # the second goes with finer grids
_LEARNED_CLUTTER = 0.02  # where the network that scales it starts
_NOISE_MARGIN = 1.5  # energy up to this multiple of the noise's is no sign of a path
_PLAUSIBLE_SNR_DB = (-60, 90)
_CAUTION = {"rate": 1.0, "gain": 0.0}
# A gain and a direction are four real unknowns, which fewer slots leave open.
_FEWEST_TO_LEARN_PROBES = 3


# From this budget on, a share of the prior is even, so that wrong weights lose under 5 points to untrained
# ones. It is small for a site that can be told from others by its TX-IRS link.
_FEWEST_TO_DOUBT, _DOUBT, _DOUBT_AT_A_SITE = 16, 0.4, 0.1


class Probe(NamedTuple):
    """One route's proposal for the next slot: phases, and a ``[B]`` measure of what it should tell."""

    irs: Tensor
    beam: Tensor
    combiner: Tensor
    worth: Tensor


class ActiveSensing(SiteModel):
    """Keeps a posterior over the directions of the path via the IRS and of the direct path, and spends each
    slot on the probe that should tell most about either.

    It learns where paths tend to be and how strong, from the likelihood of the true paths. One set of weights
    serves any number of slots and of users, and any array sizes.

    Args:
        learned_probes: A network chooses this many probes at the start, and is trained through them, with
            another that learns how far to trust each measurement. That pays for a surface of about 8 x 8
            elements and a handful of slots.
        aim: Where the user's direction is still in doubt, the IRS raises the mean ``"rate"``, or with
            ``"gain"`` the mean SNR.
        wary: Allow for a link that is not as expected: check its coherence, doubt the prior, learn the TX-IRS
            link, and between single antennas look for a static path. Without that, every slot goes to the
            search, as in checkpoints of irstorch 0.2.
    """

    wary = False  # of a model that irstorch 0.2 pickled

    def __init__(
        self,
        slots: int = 16,
        symbols: int = 64,
        learned_probes: int = 0,
        aim: str = "rate",
        wary: bool = True,
    ) -> None:
        super().__init__(slots, symbols)
        if aim not in _CAUTION:
            raise ValueError(f"aim must be rate or gain, got {aim!r}")
        self.learned_probes, self.aim = checks.integer("learned_probes", learned_probes, 0, 1000), aim
        self.wary = checks.flag("wary", wary)
        self.arguments |= {"learned_probes": learned_probes, "aim": aim, "wary": wary}
        self.proposer = ProbeNetwork(learned_probes) if learned_probes else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if clutter := self._modules.pop("clutter", None):  # irstorch 0.2 kept that network here
            self.get_submodule("proposer").clutter = clutter

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}clutter.")]:  # likewise
            state_dict[f"{prefix}proposer.{key.removeprefix(prefix)}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @full_precision()
    def acquire(self, link: Link) -> Any:
        if hasattr(link, "users"):
            return group_search.design_for(*self.search_group(link))
        soundings, system = self.soundings(link, watch=self.wary), link.system
        routes = self.routes(soundings)
        self._warn_of_misfit(routes[0])
        single = system.tx_elements * system.rx_elements * system.subcarriers == 1
        static = StaticPath(soundings) if self.wary and single and len(routes) > 1 else None
        for _ in self.probe(routes, static):
            pass
        if soundings.unverified and not soundings.heard_anything():
            warn("nothing was heard: if this is not the site of these weights, their TX beam misses the IRS")
        design = design_from_paths(recover(routes, self._judge), _CAUTION[self.aim])
        if static is None:
            return design
        present, phases = static.best()
        return design._replace(irs=select(present, irs_from_phases(phases, system), design.irs))

    @torch.no_grad()
    def search_group(self, link: Link) -> tuple[GroupSoundings, Belief]:
        """Spend a group's slots, for the posterior of each of its users."""
        soundings = self.group_soundings(link)
        prior = self.prior(soundings, self.site(soundings, via_irs=True), self._doubt(soundings))
        self._warn_of_misfit(Route(soundings, True, prior))
        direct = self.gains.direct_power(soundings.scale, soundings.foreign) * self._presence(soundings)
        prior = self.gains.with_mean(prior, link.system, soundings.foreign)
        return soundings, group_search.search(
            soundings, prior, direct if self._has_direct(soundings) else None, _spread
        )

    def routes(self, soundings: Soundings) -> list[Route]:
        doubt = self._doubt(soundings)
        direct = self._has_direct(soundings)
        return [
            Route(soundings, via_irs, self.prior(soundings, self.site(soundings, via_irs), doubt))
            for via_irs in (True, False)[: 1 + direct]
        ]

    def probe(self, routes: list[Route], static: StaticPath | None = None) -> Iterator[list[Belief]]:
        """Spend the slots of the search. Before each, yield the beliefs from which its probe is chosen."""
        soundings, beliefs = routes[0].soundings, [Belief(route, None) for route in routes]
        while soundings.left > slots_to_keep(soundings):
            beliefs = self._update(beliefs, routes) if soundings.heard else beliefs
            yield beliefs
            best, *others = map(self._propose, beliefs)
            for other in others:
                best = select(best.worth >= other.worth, best, other)
            if static and len(soundings.heard) > 1:
                best = best._replace(irs=select(*static.probe(), best.irs))
            soundings.probe(*best[:3])

    def _doubt(self, soundings: Soundings) -> Tensor | None:
        """``[B]``: how much of the site's prior gives way to an even one."""
        if not self.wary:
            return None
        usual = torch.where(self.ti.steady, _DOUBT_AT_A_SITE, _DOUBT) * (soundings.slots >= _FEWEST_TO_DOUBT)
        return usual.to(soundings.scale).masked_fill(soundings.foreign, 1)

    def _has_direct(self, soundings: Soundings) -> bool:
        return soundings.scale.is_meta or bool((self._presence(soundings) > ABSENT).any())

    def _presence(self, soundings: Soundings) -> Tensor:
        """The ``[B]`` chance of a direct link."""
        return self.direct.presence.to(soundings.scale).masked_fill(soundings.foreign, 1)

    def _serves_any_link(self) -> bool:
        return self.wary

    def _training_slots(self) -> int:
        """The first probes have most to learn, so short budgets come up most."""
        return max(_FEWEST_TO_LEARN_PROBES, 1 + int(self.slots * float(torch.rand((), device="cpu")) ** 2))

    def _weighted(self, truth: Truth) -> Truth:
        """For the mean gain, strong users count for more."""
        return truth._replace(weight=truth.squared_gain.sqrt()) if self.aim == "gain" else truth

    def _probing_loss(self, soundings: Soundings, truth: Truth) -> Tensor | float:
        if self.proposer is None:
            return 0.0
        routes = self.routes(soundings)
        history = list(self.probe(routes))
        later = (*history[_FEWEST_TO_LEARN_PROBES:], self._update(history[-1], routes))
        return sum(truth.surprise(beliefs[0]) for beliefs in later)

    def _warn_of_misfit(self, route: Route) -> None:
        if reason := self._misfit(route):
            warn(f"these weights of ActiveSensing do not fit this link, as {reason}; see +experiment=pilots")

    def _misfit(self, route: Route) -> str:
        soundings = route.soundings
        if self.direct.seen.is_meta or not self.direct.seen:
            return ""
        if not self.site(soundings, True).seen:
            return f"they were trained {'without' if soundings.knows_ti else 'with'} the paths from TX to IRS"
        if self.proposer is not None and soundings.system.irs != (SIDE, SIDE):
            return f"their first probes are made for {SIDE} x {SIDE} elements"
        if self.proposer is not None and soundings.feedback != "coherent":
            return f"their first probes need coherent feedback, and it has {soundings.feedback}"
        aligned = route.size.detach().amax(1) * soundings.lit.abs().sum(1)
        snr_db = 20 * float(aligned.median().log10()) - 10 * math.log10(soundings.link.symbols)
        return (
            f"their gains would give it an SNR of {snr_db:.0f} dB"
            if snr_db > _PLAUSIBLE_SNR_DB[1] or -math.inf < snr_db < _PLAUSIBLE_SNR_DB[0]
            else ""
        )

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
        spread = _spread(route, combined)
        noise = clutter_power(combined, own=1, shared=0.1)
        coherent = route.soundings.feedback == "coherent"
        if self.proposer is None or not coherent:
            return Evidence(
                combined,
                delay,
                (1 + (_CLUTTER if coherent else _CLUTTER_OF_MODULI) * noise).reciprocal(),
                spread,
            )
        expected = (powers @ route.log_priors[1].detach().softmax(-1)[..., None])[..., 0] * combined.shape[2]
        clutter, wider = self.proposer.doubts(energy, expected)
        trust = (1 + _LEARNED_CLUTTER * noise * clutter).reciprocal()
        return Evidence(combined, delay, trust, spread * wider, heavy_tails=True)

    def _propose(self, belief: Belief) -> Probe:
        route, soundings = belief.route, belief.route.soundings
        system, slot = soundings.system, len(soundings.heard)
        combiner, caught = covering_beams(route, belief.arrivals.detach(), system.rx_chains)
        elements = math.prod(route.departures.shape)
        if (
            route.via_irs
            and self.proposer is not None
            and slot < self.learned_probes
            and soundings.feedback == "coherent"
        ):
            field, worth = self.proposer(belief, slot), torch.full_like(soundings.scale, math.inf)
        else:
            amplitude = soundings.lit.abs() if route.via_irs else elements**-0.5
            start = linalg.cis(soundings.random_phases(("opening", slot), elements)[:1])
            field, worth = telling_field(belief, caught, amplitude, start.expand(soundings.samples, -1))
        if route.via_irs:
            return Probe(
                soundings.irs_for(field), linalg.angle(soundings.feed), linalg.angle(combiner), worth
            )
        idle = soundings.random_phases(("idle", slot), system.irs_elements)
        worth = worth * _DIRECT_DISCOUNT * self._presence(soundings)
        return Probe(idle, linalg.angle(field), linalg.angle(combiner), worth)


def _spread(route: Route, heard: Tensor) -> Tensor:
    """``[B]``: a path far above the prior's scale widens that scale."""
    excess = (linalg.energy(heard) - _NOISE_MARGIN * heard.shape[2]).clamp_min(0).sum(1)
    reach = route.patterns()[1].detach().amax(2).sum(1) * route.soundings.system.rx_elements
    return (1 + excess * linalg.power_or_zero(reach, -1, 1e-30)).clamp_max(1e25)
