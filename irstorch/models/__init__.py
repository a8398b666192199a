"""Complete designs, in families, all called as ``model(channel, system)``."""

from .base import Model
from .checkpoints import (
    as_shipped,
    describe,
    load_model,
    pretrained,
    read_checkpoint,
    shipped_weights,
    untrained_like,
)
from .csi.converged import Converged
from .csi.expert import Expert
from .csi.fixed_irs import NoIRS, RandomIRS
from .csi.multi_user import WMMSE, ZeroForcing
from .csi.sample_average import SampleAverage
from .csi.single_user import GMD, MO, Subspace
from .csi.two_stage import TwoStage
from .error_aware import ErrorAware, told_of
from .migration import migrate_weights
from .pilot_model import (
    PILOT_SETTINGS,
    PilotModel,
    errors_of,
    estimates,
    fitted_to,
    input_for,
    link_for,
    measures,
    pilots_of,
    uses_pilots,
    with_pilots,
)
from .pilot_networks.gnn import GNN
from .pilot_networks.lstm import LSTMSensing
from .pilot_networks.pilot_network import PilotNetwork
from .refiners.base import Refiner
from .refiners.general import GeneralRefiner
from .refiners.multiuser import MultiUserRefiner, closed_form_objective
from .refiners.residual import ResidualRefiner
from .refiners.risnet import RISNet
from .refiners.robust import RobustRefiner
from .refiners.unfolded import UnfoldedRefiner
from .registry import (
    ENTRIES,
    MODELS,
    NETWORKS,
    TRAINABLE,
    WITH_WEIGHTS,
    config_of,
    entry_of,
    require_pilots,
    target_of,
)
from .running import as_realized, design_of, flat_design_for, has_memory
from .sensing.active import ActiveSensing
from .sensing.beam_sweep import BeamSweep
from .sensing.estimators import LMMSE, Estimator, LeastSquares
from .sensing.greedy import Greedy
from .sensing.pursuit import BayesianPursuit
from .sensing.site_codebook import SiteCodebook
from .trackers.neighbours import NeighbourSearch
from .trackers.tracker import Tracker
from .trackers.two_timescale import TwoTimescale
