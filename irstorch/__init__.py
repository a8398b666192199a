"""Learning-in-the-loop hybrid beamforming for IRS-aided millimetre-wave MIMO.

The public interface is what this module and its ``stages``, ``layers``, ``surfaces``, ``objectives``,
``evaluation``, ``training`` and ``rl`` list in ``__all__``. Everything else may change.
"""

from . import layers, objectives, stages, surfaces
from .channels.base import ChannelModel
from .channels.coupling import Coupling, DipoleCoupling
from .channels.estimation import perturb
from .channels.fitting import ChannelFit, fit_channel
from .channels.fixed_site import FixedSite
from .channels.geometry import Geometry
from .channels.panels import Panel
from .channels.rician import Rician
from .channels.rician_site import RicianSite
from .channels.saleh_valenzuela import SalehValenzuela
from .channels.sounder import Link, Sounder
from .channels.stored_source import StoredChannels
from .channels.synthetic_source import SyntheticChannels
from .channels.tr38901 import TR38901
from .channels.two_hop import TwoHop
from .deployment.onnx_export import export_onnx
from .deployment.programs import export
from .deployment.programs import register_containers as _register_containers
from .io.channels.files import load_channels, munich_path, munich_site_path, save_channels
from .io.designs import load_designs, save_designs
from .io.measurements.coupling import load_coupling
from .io.measurements.patterns import load_patterns, save_patterns
from .io.ray_tracers.deepmimo import from_deepmimo
from .io.ray_tracers.sionna import from_sionna
from .layers.phase_update import PhaseUpdate
from .models.active import ActiveSensing
from .models.base import Model
from .models.beam_sweep import BeamSweep
from .models.checkpoints import load_model, pretrained
from .models.converged import Converged
from .models.estimator import Estimator
from .models.expert import Expert
from .models.general import GeneralRefiner
from .models.gmd import GMD
from .models.gnn import GNN
from .models.greedy import Greedy
from .models.linear_estimators import LMMSE, LeastSquares
from .models.lstm import LSTMSensing
from .models.mo import MO
from .models.multiuser import MultiUserRefiner
from .models.neighbours import NeighbourSearch
from .models.no_irs import NoIRS
from .models.omp import OMP
from .models.pilot_model import PilotModel
from .models.pilot_network import PilotNetwork
from .models.random_irs import RandomIRS
from .models.refiner import Refiner
from .models.residual import ResidualRefiner
from .models.risnet import RISNet
from .models.site_codebook import SiteCodebook
from .models.subspace import Subspace
from .models.tracker import Tracker
from .models.two_timescale import TwoTimescale
from .models.unfolded import UnfoldedRefiner
from .models.wmmse import WMMSE
from .models.zero_forcing import ZeroForcing
from .native.backends import backend
from .native.self_check import guard_kernels as _guard_kernels
from .numerics.draws import Streams
from .numerics.notices import IrstorchWarning
from .optim.fixed_irs import design_for_irs
from .optim.tuning import SearchTuning
from .physics.arrays import array_response
from .physics.binding import bind
from .physics.bound import BoundChannel, TotalChannel
from .physics.bound_group import BoundGroup
from .physics.channel import Channel, CoupledChannel, DenseChannel
from .physics.constraints import check_design
from .physics.design import Design, MultiUserDesign
from .physics.dipoles import dipole_impedance
from .physics.groups import MultiUserChannel, group_users
from .physics.objectives.loss import SpectralEfficiencyLoss
from .physics.paths import Paths
from .physics.rate import digital_rate, jain_index, spectral_efficiency, user_rates
from .physics.system import System
from .physics.tracks import Tracks, group_frames
from .pilots.tuning import FilterTuning, SensingTuning

__version__ = "0.8.0"
_guard_kernels()
_register_containers()

__all__ = [
    "GMD",
    "GNN",
    "LMMSE",
    "MO",
    "OMP",
    "TR38901",
    "WMMSE",
    "ActiveSensing",
    "BeamSweep",
    "BoundChannel",
    "BoundGroup",
    "Channel",
    "ChannelFit",
    "ChannelModel",
    "Converged",
    "CoupledChannel",
    "Coupling",
    "DenseChannel",
    "Design",
    "DipoleCoupling",
    "Estimator",
    "Expert",
    "FilterTuning",
    "FixedSite",
    "GeneralRefiner",
    "Geometry",
    "Greedy",
    "IrstorchWarning",
    "LSTMSensing",
    "LeastSquares",
    "Link",
    "Model",
    "MultiUserChannel",
    "MultiUserDesign",
    "MultiUserRefiner",
    "NeighbourSearch",
    "NoIRS",
    "Panel",
    "Paths",
    "PhaseUpdate",
    "PilotModel",
    "PilotNetwork",
    "RISNet",
    "RandomIRS",
    "Refiner",
    "ResidualRefiner",
    "Rician",
    "RicianSite",
    "SalehValenzuela",
    "SearchTuning",
    "SensingTuning",
    "SiteCodebook",
    "Sounder",
    "SpectralEfficiencyLoss",
    "StoredChannels",
    "Streams",
    "Subspace",
    "SyntheticChannels",
    "System",
    "TotalChannel",
    "Tracker",
    "Tracks",
    "TwoHop",
    "TwoTimescale",
    "UnfoldedRefiner",
    "ZeroForcing",
    "array_response",
    "backend",
    "bind",
    "check_design",
    "design_for_irs",
    "digital_rate",
    "dipole_impedance",
    "export",
    "export_onnx",
    "fit_channel",
    "from_deepmimo",
    "from_sionna",
    "group_frames",
    "group_users",
    "jain_index",
    "layers",
    "load_channels",
    "load_coupling",
    "load_designs",
    "load_model",
    "load_patterns",
    "munich_path",
    "munich_site_path",
    "objectives",
    "perturb",
    "pretrained",
    "save_channels",
    "save_designs",
    "save_patterns",
    "spectral_efficiency",
    "stages",
    "surfaces",
    "user_rates",
]
