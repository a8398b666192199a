"""Building blocks for neural networks that map pilots or CSI to a feasible design."""

from .directions import DirectionHead
from .equivariant import AcrossUsers, ElementLayer, UserLayer, mean_of_others, mlp
from .heads import Standardize, as_complex, as_real, beam_head, irs_head, power_head, zero_forcing_head
from .probes import Probes, receive, snr_amplitude
from .refiners.gated_update import apply_gates
from .refiners.phase_update import PhaseUpdate
from .refiners.sharing import Sharing
from .refiners.step_control import StepControl
from .sites.feed import SiteFeed
from .sites.mobility import Mobility
from .sites.prior import SitePrior
from .sites.probe_network import SIDE, ProbeNetwork
from .sites.statistics import SiteGains, SiteTI

__all__ = [
    "DirectionHead",
    "ElementLayer",
    "Probes",
    "Standardize",
    "UserLayer",
    "as_complex",
    "as_real",
    "beam_head",
    "irs_head",
    "mean_of_others",
    "mlp",
    "power_head",
    "receive",
    "snr_amplitude",
    "zero_forcing_head",
]
