"""Learning-in-the-loop hybrid beamforming for IRS-aided millimetre-wave MIMO.

The public interface is what this module, ``irstorch.stages``, ``irstorch.evaluation`` and
``irstorch.training`` list in ``__all__``. Everything else may change.
"""

from . import stages
from .channels.estimation import perturb
from .channels.saleh_valenzuela import SalehValenzuela
from .channels.sources import StoredChannels, SyntheticChannels
from .io.channel_files import load_channels, munich_path, save_channels
from .io.deepmimo import from_deepmimo
from .io.design_files import load_designs, save_designs
from .io.sionna import from_sionna
from .models.base import Model
from .models.checkpoints import load_model, pretrained
from .models.converged import Converged
from .models.expert import Expert
from .models.gmd import GMD
from .models.mo import MO
from .models.no_irs import NoIRS
from .models.phase_update import PhaseUpdate
from .models.random_irs import RandomIRS
from .models.refiner import Refiner
from .models.residual import ResidualRefiner
from .models.subspace import Subspace
from .models.unfolded import UnfoldedRefiner
from .physics.arrays import array_response
from .physics.binding import bind
from .physics.bound import BoundChannel, TotalChannel
from .physics.channel import Channel, DenseChannel, Paths
from .physics.design import Design
from .physics.rate import SpectralEfficiencyLoss, digital_rate, spectral_efficiency
from .physics.system import System

__version__ = "0.1.0"

__all__ = [
    "GMD",
    "MO",
    "BoundChannel",
    "Channel",
    "Converged",
    "DenseChannel",
    "Design",
    "Expert",
    "Model",
    "NoIRS",
    "Paths",
    "PhaseUpdate",
    "RandomIRS",
    "Refiner",
    "ResidualRefiner",
    "SalehValenzuela",
    "SpectralEfficiencyLoss",
    "StoredChannels",
    "Subspace",
    "SyntheticChannels",
    "System",
    "TotalChannel",
    "UnfoldedRefiner",
    "array_response",
    "bind",
    "digital_rate",
    "from_deepmimo",
    "from_sionna",
    "load_channels",
    "load_designs",
    "load_model",
    "munich_path",
    "perturb",
    "pretrained",
    "save_channels",
    "save_designs",
    "spectral_efficiency",
    "stages",
]
