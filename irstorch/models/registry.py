"""The built-in models by config name, in the order of tables and legends."""

from .base import Model
from .converged import Converged
from .expert import Expert
from .gmd import GMD
from .mo import MO
from .no_irs import NoIRS
from .random_irs import RandomIRS
from .residual import ResidualRefiner
from .subspace import Subspace
from .unfolded import UnfoldedRefiner

MODELS: dict[str, type[Model]] = {
    "expert": Expert,
    "random_irs": RandomIRS,
    "no_irs": NoIRS,
    "mo": MO,
    "gmd": GMD,
    "subspace": Subspace,
    "residual": ResidualRefiner,
    "unfolded": UnfoldedRefiner,
    "converged": Converged,
}
LEARNED = ("residual", "unfolded")
NEED_PATHS = ("expert", "random_irs", "no_irs", "mo", "gmd")


def target_of(name: str) -> str:
    """The import path by which configs and checkpoints name a built-in model."""
    return f"irstorch.{MODELS[name].__name__}"
