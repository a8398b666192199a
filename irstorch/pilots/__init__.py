"""From received pilots to channel estimates and designs: the algorithms of the models that have no CSI."""

from .bayes.labels import PathLabel, true_direction, true_gain, without_ti
from .bayes.memory import cascade_values, posterior_values, static_path_values
from .bayes.path_recovery import design_from_paths, explained_by, recover
from .bayes.posterior import Observations, Posterior, clutter_power, strongest_delay
from .bayes.posterior_table import Factors, Marginals
from .bayes.probing import covering_beams, covering_field, informative_field
from .bayes.routes import Map, Prior, Route, grid_densities, whole_grids
from .bayes.static_path import StaticPath
from .directions import Grid, Sector, Wave, angles_of, grid_sides, response, strongest_wave, wrapped
from .link.beams import (
    design_from_beams,
    received_powers,
    slots_for_direct_link,
    slots_to_keep,
    wide_beams,
    with_direct_link,
)
from .link.history import ProbeHistory
from .link.receiver import PilotReceiver, checked_result
from .link.ti_paths import steady_paths
from .multi_user.sensing import robust_design, sense_group
from .multi_user.uplink import PerUserLink, UplinkHistory, measured_design
from .tracking.kalman import Gaussian, Noises
from .tracking.particle_filter import FrameFilter, Particles
from .tracking.steered_link import SteeredLink, can_steer
from .tuning import DEFAULT_SENSING, FilterTuning, SensingTuning
