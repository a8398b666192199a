"""Probes chosen from the pilots received so far, under a learned prior."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...channels import Link
from ...layers import SIDE, ProbeNetwork
from ...numerics import Config, checks, cis, linalg, power_or_zero, select, warn
from ...physics import Channels, System, users_of
from ...pilots import (
    Observations,
    PathLabel,
    Posterior,
    ProbeHistory,
    Route,
    SensingTuning,
    StaticPath,
    UplinkHistory,
    clutter_power,
    covering_beams,
    design_from_paths,
    explained_by,
    informative_field,
    recover,
    robust_design,
    sense_group,
    slots_to_keep,
    static_path_values,
    strongest_delay,
)
from ...stages import irs_from_phases
from ..pilot_model import measures
from .site_model import ABSENT, SiteModel

# The options that make the model robust to a link that is not as it assumes.
SAFEGUARDS = ("detect_drift", "mix_prior", "learn_ti", "static_path")
_CONCAVITY = {"rate": 1.0, "gain": 0.0}


class Probe(NamedTuple):
    """One route's proposal for the next slot: phases, and their ``[B]`` expected information."""

    irs: Tensor
    beam: Tensor
    combiner: Tensor
    information: Tensor


class ActiveSensing(SiteModel):
    """Designs from pilots by Bayesian active sensing, with a prior that is learned for a site.

    It keeps a posterior over the directions of the path via the IRS and of the direct path. In each slot it
    sends the probe that should give most information about either. Training learns the prior (the directions
    and gains of the paths, and the TX-IRS link) by maximum likelihood, from channels alone. One set of
    weights serves any number of slots and of users, any array sizes and any feedback.

    Config names: ``active``, and with other weights ``active_munich``, ``active_rician_site``,
    ``active_two_hop`` and ``active_tracking``. It needs pilots only, and serves one user or a group.

    - With several streams and at least ten slots, the last slot measures the effective channel for the
      baseband. With power feedback, the direct path and the path via the IRS carry at most one stream each.
    - Without a phase reference the posterior needs a finer grid, which is much slower.
    - If the link's TX-IRS paths are not those of the learned site, it works as an untrained model does.
      Weights of the wrong site can still do harm with fewer than 16 slots, or on a link without ``ti``. There
      the learned TX beam is checked only if the site has no direct link and there are at least 24 slots. If
      no signal is received, it warns.
    - With several antennas, the IRS phase is not aligned with the direct path.
    - In a group, each user has a posterior and one stream, and all share each probe. The design maximises the
      mean sum rate over 32 samples of the posterior. This needs coherent feedback, a TX-IRS link that is
      given or constant, and a dominant path to each user. Phase drift is not detected. The TX receives
      through fixed beams towards the IRS, so with fewer RF chains than antennas it finds little of a direct
      link.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        learned_probes: The number of first probes that a neural network chooses. It is trained through them,
            with a second network that learns the precision of each measurement. This helps with a few slots,
            and is made for an 8 x 8 IRS and coherent feedback.
        aim: What the IRS maximises under the posterior: ``"rate"`` for the mean rate, or ``"gain"`` for the
            mean SNR.
        detect_drift: Repeat a strong probe to detect phase drift, once from 6 slots and twice from 16. If
            there is drift, the model warns and uses moduli only.
        mix_prior: From 16 slots, mix the prior with a uniform one, and at another site use that alone.
        learn_ti: In training, also learn the TX-IRS link, and what links without a phase reference need.
        static_path: On a narrowband single-antenna link, test for a static path, and use that as a phase
            reference.
        tuning: The constants of the posterior, as a :class:`SensingTuning` or a dict of the changed ones.
    """

    def __init__(
        self,
        slots: int = 16,
        symbols: int = 64,
        learned_probes: int = 0,
        aim: str = "rate",
        *,
        detect_drift: bool = True,
        mix_prior: bool = True,
        learn_ti: bool = True,
        static_path: bool = True,
        tuning: SensingTuning | Config | None = None,
    ) -> None:
        super().__init__(slots, symbols)
        self.learned_probes = checks.integer("learned_probes", learned_probes, 0, 1000)
        self.aim, self.tuning = checks.choice("aim", aim, list(_CONCAVITY)), SensingTuning.of(tuning)
        self.detect_drift, self.mix_prior, self.learn_ti, self.static_path = map(
            checks.flag, SAFEGUARDS, (detect_drift, mix_prior, learn_ti, static_path)
        )
        self.arguments |= {name: getattr(self, name) for name in ("learned_probes", "aim", *SAFEGUARDS)}
        self.arguments["tuning"] = self.tuning.changes()
        self.proposer = ProbeNetwork(learned_probes) if learned_probes else None

    @measures
    def acquire(self, link: Link) -> Any:
        if hasattr(link, "users"):
            return robust_design(*self.search_group(link))
        history, system = self.history(link, self.detect_drift), link.system
        routes = self.routes(history)
        self._warn_of_misfit(routes[0])
        static = StaticPath(history) if self._seeks_static_path(system) and len(routes) > 1 else None
        for _ in self.probe(routes, static):
            pass
        if history.unverified and not history.has_signal():
            warn("no signal came: if this is not the site of these weights, their TX beam misses the IRS")
        design = design_from_paths(recover(routes, self._observe), _CONCAVITY[self.aim])
        if static is None:
            return design
        present, phases = static.best()
        return design._replace(irs=select(present, irs_from_phases(phases, system), design.irs))

    @torch.no_grad()
    def search_group(self, link: Link) -> tuple[UplinkHistory, Posterior]:
        # Internal: measures a group's slots, and returns the posterior of each of its users.
        history = self.uplink_history(link)
        prior = self.prior(history, self.site(history, via_irs=True), self._uniform_weight(history))
        self._warn_of_misfit(Route(history, True, prior))
        direct = self.gains.direct_power(history.scale, history.other_site) * self._presence(history)
        prior = self.gains.with_mean(prior, link.system, history.other_site)
        direct_power = direct if self._has_direct(history) else None
        return history, sense_group(history, prior, direct_power, _gain_scale)

    def routes(self, history: ProbeHistory) -> list[Route]:
        uniform_weight = self._uniform_weight(history)
        direct = self._has_direct(history)
        return [
            Route(history, via_irs, self.prior(history, self.site(history, via_irs), uniform_weight))
            for via_irs in (True, False)[: 1 + direct]
        ]

    def probe(self, routes: list[Route], static: StaticPath | None = None) -> Iterator[list[Posterior]]:
        # Internal: measures the slots of the search, and before each yields the posteriors that choose it.
        history, posteriors = routes[0].history, [Posterior(route, None) for route in routes]
        while history.left > slots_to_keep(history):
            posteriors = self._update(posteriors, routes) if history.received else posteriors
            yield posteriors
            best, *others = map(self._propose, posteriors)
            for other in others:
                best = select(best.information >= other.information, best, other)
            if static and len(history.received) > 1:
                best = best._replace(irs=select(*static.probe(), best.irs))
            history.probe(*best[:3])

    def _seeks_static_path(self, system: System) -> bool:
        return self.static_path and system.tx_elements * system.rx_elements * system.subcarriers == 1

    def _table_values(self, channel: Channels, system: System) -> float:
        values = super()._table_values(channel, system)
        if self._seeks_static_path(system) and not users_of(channel):
            values += static_path_values(system, self.tuning)
        return values

    def _uniform_weight(self, history: ProbeHistory) -> Tensor | None:
        """Return the ``[B]`` mixing weight of the uniform prior."""
        if not self.mix_prior:
            return None
        usual = torch.where(
            self.ti.steady, self.tuning.site_uniform_prior_share, self.tuning.uniform_prior_share
        )
        usual = usual * (history.slots >= self.tuning.slots_to_mix_prior)
        return usual.to(history.scale).masked_fill(history.other_site, 1)

    def _has_direct(self, history: ProbeHistory) -> bool:
        return history.scale.is_meta or bool((self._presence(history) > ABSENT).any())

    def _presence(self, history: ProbeHistory) -> Tensor:
        """The ``[B]`` probability of a direct link."""
        return self.direct.presence.to(history.scale).masked_fill(history.other_site, 1)

    def _training_slots(self) -> int:
        """Draw a pilot budget. Short ones are most likely, as the first probes have most to learn."""
        share = float(torch.rand((), device="cpu")) ** 2
        return max(self.tuning.slots_to_learn_probes, 1 + int(self.slots * share))

    def _weighted(self, label: PathLabel) -> PathLabel:
        """For the mean gain, strong users count for more."""
        return label._replace(weight=label.squared_gain.sqrt()) if self.aim == "gain" else label

    def _probing_loss(self, history: ProbeHistory, label: PathLabel) -> Tensor | float:
        if self.proposer is None:
            return 0.0
        routes = self.routes(history)
        by_slot = list(self.probe(routes))
        later = (*by_slot[self.tuning.slots_to_learn_probes :], self._update(by_slot[-1], routes))
        return sum(label.posterior_nll(posteriors[0]) for posteriors in later)

    def _warn_of_misfit(self, route: Route) -> None:
        if reason := self._misfit(route):
            warn(f"these weights of ActiveSensing do not fit this link, as {reason}; see +experiment=pilots")

    def _misfit(self, route: Route) -> str:
        history = route.history
        if self.direct.seen.is_meta or not self.direct.seen:
            return ""
        if not self.site(history, True).seen:
            return f"they were trained {'without' if history.knows_ti else 'with'} the paths from TX to IRS"
        if self.proposer is not None and history.system.irs != (SIDE, SIDE):
            return f"their first probes are made for {SIDE} x {SIDE} elements"
        if self.proposer is not None and history.feedback != "coherent":
            return f"their first probes need coherent feedback, and it has {history.feedback}"
        aligned = route.size.detach().amax(1) * history.incident.abs().sum(1)
        snr_db = 20 * float(aligned.median().log10()) - 10 * math.log10(history.link.symbols)
        implausible = snr_db > self.tuning.most_snr_db or -math.inf < snr_db < self.tuning.least_snr_db
        return f"their gains would give it an SNR of {snr_db:.0f} dB" if implausible else ""

    def _update(self, posteriors: list[Posterior], routes: list[Route]) -> list[Posterior]:
        """Return each route's posterior, after the other's estimate is cancelled from the signal."""
        received, posteriors = torch.stack(posteriors[0].route.history.received, 1), list(posteriors)
        for index, route in enumerate(routes):
            other = explained_by(posteriors[1 - index], received) if len(posteriors) > 1 else 0
            posteriors[index] = Posterior(route, self._observe(route, received - other))
        return posteriors

    def _observe(self, route: Route, received: Tensor) -> Observations:
        """Return the observations, with other paths and off-grid error as signal-dependent noise."""
        combined, delay = strongest_delay(route.history, received)
        energy, powers = linalg.energy(combined), route.patterns()[1].detach()
        gain_scale = _gain_scale(route, combined)
        noise = clutter_power(combined, own=1, shared=0.1)
        coherent = route.history.feedback == "coherent"
        if self.proposer is None or not coherent:
            share = self.tuning.clutter_share if coherent else self.tuning.moduli_clutter_share
            return Observations(combined, delay, (1 + share * noise).reciprocal(), gain_scale)
        expected = (powers @ route.log_priors[1].detach().softmax(-1)[..., None])[..., 0] * combined.shape[2]
        clutter, wider = self.proposer.scales(energy, expected)
        precision = (1 + self.tuning.learned_clutter_share * noise * clutter).reciprocal()
        return Observations(combined, delay, precision, gain_scale * wider, heavy_tails=True)

    def _propose(self, posterior: Posterior) -> Probe:
        route, history = posterior.route, posterior.route.history
        system, slot = history.system, len(history.received)
        combiner, captured = covering_beams(route, posterior.arrivals.detach(), system.rx_chains)
        elements = math.prod(route.departures.shape)
        learned = route.via_irs and slot < self.learned_probes and history.feedback == "coherent"
        if learned and self.proposer is not None:
            field, information = self.proposer(posterior, slot), torch.full_like(history.scale, math.inf)
        else:
            amplitude = history.incident.abs() if route.via_irs else elements**-0.5
            start = cis(history.random_phases(("opening", slot), elements)[:1])
            start = start.expand(history.samples, -1)
            field, information = informative_field(posterior, captured, amplitude, start)
        if route.via_irs:
            irs = history.irs_for(field)
            return Probe(irs, linalg.angle(history.feed), linalg.angle(combiner), information)
        idle = history.random_phases(("idle", slot), system.irs_elements)
        information = information * self.tuning.direct_discount * self._presence(history)
        return Probe(idle, linalg.angle(field), linalg.angle(combiner), information)


def _gain_scale(route: Route, received: Tensor) -> Tensor:
    """Return the ``[B]`` factor that widens the gain's prior, if a path is far stronger than expected."""
    excess = (
        (linalg.energy(received) - route.history.tuning.noise_margin * received.shape[2]).clamp_min(0).sum(1)
    )
    reach = route.patterns()[1].detach().amax(2).sum(1) * route.history.system.rx_elements
    return (1 + excess * power_or_zero(reach, -1, 1e-30)).clamp_max(1e25)
