"""What the pilot models that learn a site share: its priors, and how they are fitted."""

import math
from typing import Any

import torch
from torch import Tensor

from ..channels.sounder import Link, Sounder
from ..numerics.precision import full_precision
from ..physics.binding import ChannelLike, GroupLike, bind
from ..physics.bound_group import BoundGroup
from ..physics.channel import Channel
from ..physics.system import System
from ..stages.estimation.measurements import Soundings
from ..stages.estimation.routes import Prior, Route, whole_grids
from ..stages.estimation.true_paths import Truth, true_direction, true_gain, without_ti
from ..stages.estimation.uplink import GroupSoundings
from .layers.site_gains import SiteGains
from .layers.site_prior import SitePrior
from .layers.site_ti import SiteTI
from .pilot_model import TableModel

# The weight of a map's squared entries, which keeps it flat where no user was. Fine grids need more.
_SMOOTHING = {False: 1e-4, True: 1e-3}
_TI_EVERY = 100  # batches. One shows the TX-IRS link, and fitting it takes as long as ten steps.
ABSENT = 0.01  # a site with a smaller share of direct links is not searched for any
# The SNR that an untrained model expects of each route, once its beams are aligned.
_USUAL_SNR = {True: 30.0, False: 1.0}
_LATER_PARTS = {"ti": SiteTI, "gains": SiteGains}  # which weights of irstorch 0.2 lack


class SiteModel(TableModel):
    """Learns where a site's paths tend to be and how strong, from the likelihood of the true paths.

    None of that depends on the budget or on the kind of feedback.

    Attributes:
        reflected, direct: The priors of the IRS-RX and the TX-RX path.
        cascade: Without the TX-IRS paths the unknown hop is the whole cascade, which has a prior of its own.
        ti: The site's TX-IRS link.
        gains: What groups need besides.
    """

    def __init__(self, slots: int = 16, symbols: int = 64) -> None:
        super().__init__(slots, symbols)
        self.arguments: dict[str, Any] = {"slots": slots, "symbols": symbols}
        self.reflected, self.cascade, self.direct = SitePrior(), SitePrior(), SitePrior()
        self.ti, self.gains = SiteTI(), SiteGains()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, kind in _LATER_PARTS.items():
            if name not in self._modules:
                setattr(self, name, kind().to(self.direct.seen))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name, kind in _LATER_PARTS.items():
            if not any(key.startswith(f"{prefix}{name}.") for key in state_dict):
                state_dict.update(kind().state_dict(prefix=f"{prefix}{name}."))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def group_soundings(self, link: Link) -> GroupSoundings:
        return GroupSoundings(link, self.ti.expected(link.system), self._is_blocked())

    def soundings(self, link: Link, watch: bool = False) -> Soundings:
        return Soundings(link, self.ti.expected(link.system), watch, self._is_blocked())

    def prior(self, soundings: Soundings, site: SitePrior, doubt: Tensor | None = None) -> Prior:
        """One of the site's priors, for this link. ``doubt`` is as ``SitePrior.prior`` takes it."""
        system, via_irs = soundings.system, site is not self.direct
        reach = soundings.lit.abs().sum(1).clamp_min(1e-15) if via_irs else system.tx_elements**0.5
        usual = _USUAL_SNR[via_irs] * soundings.link.symbols / system.rx_elements
        spacings = system.irs_pitch if via_irs else system.spacing, system.spacing
        return site.prior(spacings, math.log(usual) - 2 * (soundings.scale * reach).log(), doubt)

    def site(self, soundings: Soundings, via_irs: bool) -> SitePrior:
        return (self.reflected if soundings.knows_ti else self.cascade) if via_irs else self.direct

    @full_precision()
    def training_loss(self, channel: ChannelLike | GroupLike, system: System) -> Tensor:
        """What training minimises in place of minus the rate: the surprise at the true paths."""
        bound, whole = BoundGroup.of(bind(channel, system)).everyone, self._serves_any_link()
        system = bound.system
        if self.training and whole and self.direct.seen % _TI_EVERY == 0:
            self.ti.observe(bound)
        slots = self._training_slots()
        # A stored user comes up again and again, and should not bring the same noise each time.
        seed = int(torch.randint(2**62, (), device="cpu"))
        soundings = self.soundings(Sounder(bound, system, slots, self.symbols, seed=seed))
        lessons = [
            (self.site(soundings, via_irs), true_direction(bound, soundings, via_irs))
            for via_irs in (True, False)
        ]
        if isinstance(bound.channel, Channel) and whole and self.ti.expected(system) is None:
            lessons.append((self.cascade, without_ti(lessons[0][1], soundings)))
        loss = soundings.scale.new_zeros(())
        for site, truth in lessons:
            if self.training:
                site.observe(truth.squared_gain)
            if site is not self.direct or site.presence > ABSENT:
                via_irs, truth = site is not self.direct, self._weighted(truth)
                route = Route(
                    soundings, via_irs, self.prior(soundings, site), whole_grids(soundings, via_irs, whole)
                )
                loss = loss + truth.prior_surprise(route) + truth.gain_surprise(route)
                loss = loss + _SMOOTHING[whole] * site.roughness()
        if self.training and whole and soundings.knows_ti:
            departure, gain = true_gain(bound, soundings, lessons[0][1])
            typical = (self.prior(soundings, self.reflected).log_gain(departure[:, None])[:, 0] / 2).exp()
            self.gains.observe(bound, departure, gain / typical)
        return loss + self._probing_loss(soundings, self._weighted(lessons[0][1]))

    def _is_blocked(self) -> bool:
        return not self.direct.presence.is_meta and bool(self.direct.presence <= ABSENT)

    def _serves_any_link(self) -> bool:
        """Whether it also learns what links without ``ti`` or without a phase reference need."""
        return True

    def _training_slots(self) -> int:
        return self.slots

    def _weighted(self, truth: Truth) -> Truth:
        return truth

    def _probing_loss(self, soundings: Soundings, truth: Truth) -> Tensor | float:
        return 0.0
