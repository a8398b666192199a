"""Statistical channel models, reproducible channel sources, CSI error and the simulated pilot link."""

from .coupling import Coupling, DipoleCoupling
from .fitting import ChannelFit, fit_channel
from .models.base import ChannelModel
from .models.geometry import Geometry
from .models.panels import Panel
from .models.published import FixedSite, RicianSite, TwoHop
from .models.rician import Rician
from .models.saleh_valenzuela import SalehValenzuela
from .models.tr38901 import TR38901
from .sample_context import SampleContext, current, drawing, for_users, fresh_noise, within
from .sounder import (
    Link,
    Sounder,
    checked_drift,
    checked_feedback,
    checked_slots,
    checked_uplink,
    require_symbols,
    warn_of_plane_hypotheses,
)
from .sources.base import ChannelSource, needs_angles
from .sources.estimation import PATH_ERRORS, Errors, perturb
from .sources.stored import (
    StoredChannels,
    distinct_users,
    fingerprints_of,
    record_training_users,
    training_users,
)
from .sources.synthetic import SyntheticChannels
