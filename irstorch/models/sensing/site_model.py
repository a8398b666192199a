"""The base class of the pilot models that learn a site's priors."""

import math
from typing import Any

import torch
from torch import Tensor

from ...channels import Link, Sounder
from ...layers import SiteGains, SitePrior, SiteTI
from ...numerics import full_precision
from ...physics import BoundGroup, Channel, ChannelLike, GroupLike, System, bind
from ...pilots import (
    PathLabel,
    Prior,
    ProbeHistory,
    Route,
    UplinkHistory,
    true_direction,
    true_gain,
    whole_grids,
    without_ti,
)
from ..pilot_model import TableModel

# The weight of a map's squared entries, which keeps it flat where no user was. Fine grids need more.
_SMOOTHING = {False: 1e-4, True: 1e-3}
_TI_EVERY = 100  # batches. One shows the TX-IRS link, and fitting it takes as long as ten steps.
ABSENT = 0.01  # a site with a smaller share of direct links is not searched for any
# The SNR that an untrained model expects of each route, once its beams are aligned.
_USUAL_SNR = {True: 30.0, False: 1.0}


class SiteModel(TableModel):
    """Learns the prior of the directions and gains of a site's paths, by maximum likelihood.

    The prior depends on neither the pilot budget nor the feedback.

    Attributes:
        reflected: The prior of the IRS-RX path.
        direct: The prior of the TX-RX path.
        cascade: The prior of the cascaded channel, which is the unknown if the TX-IRS paths are not given.
        ti: The site's TX-IRS link.
        gains: The further gain statistics that multi-user designs need.
        learn_ti: It also learns what links without ``ti`` or without a phase reference need.
    """

    learn_ti = True

    def __init__(self, slots: int = 16, symbols: int = 64) -> None:
        super().__init__(slots, symbols)
        self.arguments: dict[str, Any] = {"slots": slots, "symbols": symbols}
        self.reflected, self.cascade, self.direct = SitePrior(), SitePrior(), SitePrior()
        self.ti, self.gains = SiteTI(), SiteGains()

    def uplink_history(self, link: Link) -> UplinkHistory:
        return UplinkHistory(link, self.ti.expected(link.system), self._is_blocked(), self.tuning)

    def history(self, link: Link, check_drift: bool = False) -> ProbeHistory:
        return ProbeHistory(
            link, self.ti.expected(link.system), check_drift, self._is_blocked(), tuning=self.tuning
        )

    def prior(self, history: ProbeHistory, site: SitePrior, uniform_weight: Tensor | None = None) -> Prior:
        """One of the site's priors, for this link. ``uniform_weight`` is as ``SitePrior.prior`` takes it."""
        system, via_irs = history.system, site is not self.direct
        reach = history.incident.abs().sum(1).clamp_min(1e-15) if via_irs else system.tx_elements**0.5
        usual = _USUAL_SNR[via_irs] * history.link.symbols / system.rx_elements
        spacings = system.irs_pitch if via_irs else system.spacing, system.spacing
        return site.prior(spacings, math.log(usual) - 2 * (history.scale * reach).log(), uniform_weight)

    def site(self, history: ProbeHistory, via_irs: bool) -> SitePrior:
        return (self.reflected if history.knows_ti else self.cascade) if via_irs else self.direct

    @full_precision()
    def training_loss(self, channel: ChannelLike | GroupLike, system: System) -> Tensor:
        """Return the scalar training loss, which is the negative log-likelihood of the true paths.

        Args:
            channel: A batch of true channels or groups.
            system: The arrays, the transmit power and the noise.
        """
        bound, whole = BoundGroup.of(bind(channel, system)).everyone, self.learn_ti
        system = bound.system
        if self.training and whole and self.direct.seen % _TI_EVERY == 0:
            self.ti.observe(bound)
        slots = self._training_slots()
        # A stored user is drawn many times, and needs new noise each time.
        seed = int(torch.randint(2**62, (), device="cpu"))
        history = self.history(Sounder(bound, system, slots, self.symbols, seed=seed))
        labels = [
            (self.site(history, via_irs), true_direction(bound, history, via_irs))
            for via_irs in (True, False)
        ]
        if isinstance(bound.channel, Channel) and whole and self.ti.expected(system) is None:
            labels.append((self.cascade, without_ti(labels[0][1], history)))
        loss = history.scale.new_zeros(())
        for site, label in labels:
            if self.training:
                site.observe(label.squared_gain)
            if site is not self.direct or site.presence > ABSENT:
                via_irs, label = site is not self.direct, self._weighted(label)
                route = Route(
                    history, via_irs, self.prior(history, site), whole_grids(history, via_irs, whole)
                )
                loss = loss + label.prior_nll(route) + label.gain_nll(route)
                loss = loss + _SMOOTHING[whole] * site.roughness()
        if self.training and whole and history.knows_ti:
            departure, gain = true_gain(bound, history, labels[0][1])
            typical = (self.prior(history, self.reflected).log_gain(departure[:, None])[:, 0] / 2).exp()
            self.gains.observe(bound, departure, gain / typical)
        return loss + self._probing_loss(history, self._weighted(labels[0][1]))

    def _is_blocked(self) -> bool:
        return not self.direct.presence.is_meta and bool(self.direct.presence <= ABSENT)

    def _training_slots(self) -> int:
        return self.slots

    def _weighted(self, label: PathLabel) -> PathLabel:
        return label

    def _probing_loss(self, history: ProbeHistory, label: PathLabel) -> Tensor | float:
        return 0.0
