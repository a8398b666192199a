"""The built-in models. An entry here gives a model its config name, its place in tables, its style in
figures and its contract tests."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ..numerics import checks
from .base import Model
from .csi.converged import Converged
from .csi.expert import Expert
from .csi.fixed_irs import NoIRS, RandomIRS
from .csi.multi_user import WMMSE, ZeroForcing
from .csi.sample_average import SampleAverage
from .csi.single_user import GMD, MO, Subspace
from .csi.two_stage import STEPS, TwoStage
from .pilot_model import uses_pilots
from .pilot_networks.gnn import GNN
from .pilot_networks.lstm import LSTMSensing
from .pilot_networks.pilot_network import PilotNetwork
from .refiners.general import GeneralRefiner
from .refiners.multiuser import MultiUserRefiner
from .refiners.residual import ResidualRefiner
from .refiners.risnet import RISNet
from .refiners.robust import RobustRefiner
from .refiners.unfolded import UnfoldedRefiner
from .sensing.active import SAFEGUARDS, ActiveSensing
from .sensing.beam_sweep import BeamSweep
from .sensing.estimators import LMMSE, LeastSquares
from .sensing.greedy import Greedy
from .sensing.pursuit import BayesianPursuit
from .sensing.site_codebook import SiteCodebook
from .trackers.neighbours import NeighbourSearch
from .trackers.tracker import Tracker
from .trackers.two_timescale import TwoTimescale


class Entry(NamedTuple):
    """The class and the properties that one config name stands for.

    Attributes:
        groups: It serves several users.
        shipped: The name stands for the weights in ``weights/NAME.ckpt``.
        task: A network has weights for each of some tasks, in ``weights/NAME-TASK[-SLOTS].ckpt``. Outside any
            task, its name stands for those of this one.
        tracks: It is meant for tracks, and not for single channels.
        arguments: What the name sets in the model's config.
    """

    kind: type[Model]
    label: str
    color: str
    marker: str
    needs_paths: bool = False
    groups: bool = False
    shipped: bool = False
    task: str | None = None
    tracks: bool = False
    arguments: Mapping[str, Any] = MappingProxyType({})


ENTRIES = {
    "expert": Entry(Expert, "Expert", "#000000", "o", needs_paths=True),
    "random_irs": Entry(RandomIRS, "Random IRS", "#999999", "x", groups=True),
    "no_irs": Entry(NoIRS, "No IRS", "#8c6d31", "+", groups=True),
    "mo": Entry(MO, "MO", "#009E73", "^", needs_paths=True),
    "gmd": Entry(GMD, "GMD", "#CC79A7", "v", needs_paths=True),
    "subspace": Entry(Subspace, "Subspace", "#56B4E9", "s"),
    "residual": Entry(ResidualRefiner, "Residual", "#E69F00", "D", shipped=True),
    "unfolded": Entry(UnfoldedRefiner, "Unfolded", "#D55E00", "*", shipped=True),
    "converged": Entry(Converged, "Converged", "#0072B2", "p", groups=True),
    "robust": Entry(RobustRefiner, "Robust, learned", "#DC267F", "X", needs_paths=True, shipped=True),
    "sample_average": Entry(SampleAverage, "Sample average", "#785EF0", "h", needs_paths=True),
    "beam_sweep": Entry(BeamSweep, "Beam sweep", "#117733", "<"),
    "bayesian_pursuit": Entry(BayesianPursuit, "Bayesian pursuit", "#AA4499", ">"),
    "active": Entry(ActiveSensing, "Active sensing", "#CC3311", "P", groups=True, shipped=True),
    "zero_forcing": Entry(ZeroForcing, "Zero forcing", "#332288", "v", groups=True),
    "wmmse": Entry(WMMSE, "WMMSE", "#44AA99", "^", groups=True),
    "multiuser": Entry(MultiUserRefiner, "Multi-user, learned", "#EE3377", "*", groups=True, shipped=True),
    "general": Entry(GeneralRefiner, "General, learned", "#882255", "h", groups=True, shipped=True),
    "greedy": Entry(Greedy, "Greedy", "#6699CC", "3"),
    "site_codebook": Entry(SiteCodebook, "Site codebook", "#004488", "4", groups=True, shipped=True),
    "ls": Entry(LeastSquares, "Least squares", "#DDAA33", "s", groups=True),
    "lmmse": Entry(LMMSE, "LMMSE", "#228833", "D", groups=True),
    "pilot_network": Entry(PilotNetwork, "Pilot network", "#E7298A", "o", groups=True, task="jiang2021"),
    "gnn": Entry(GNN, "GNN", "#1B9E77", "X", groups=True, task="jiang2021"),
    "lstm": Entry(LSTMSensing, "LSTM", "#7570B3", "d", task="sohrabi2022"),
    "risnet": Entry(RISNet, "RISnet", "#A6761D", "H", groups=True, task="guo2020"),
    "tracker": Entry(Tracker, "Tracker", "#D62728", "o", task="tracking", tracks=True),
    "neighbours": Entry(NeighbourSearch, "Neighbour search", "#2CA02C", "v", tracks=True),
    "two_timescale": Entry(TwoTimescale, "Two timescales", "#9467BD", "D", groups=True, tracks=True),
    # Further weights of the classes above.
    "active_munich": Entry(
        ActiveSensing, "Active sensing, Munich", "#EE7733", "1", groups=True, shipped=True
    ),
    "active_rician_site": Entry(
        ActiveSensing, "Active sensing, Rician site", "#BB5566", "P", groups=True, shipped=True
    ),
    "active_tracking": Entry(
        ActiveSensing,
        "Active sensing in each frame",
        "#8C564B",
        "P",
        groups=True,
        shipped=True,
        arguments={"slots": 2},
    ),
    "active_two_hop": Entry(
        ActiveSensing,
        "Active sensing, two-hop",
        "#997700",
        "2",
        shipped=True,
        arguments={
            "slots": 9,
            "symbols": 1,
            "learned_probes": 9,
            "aim": "gain",
        }
        | dict.fromkeys(SAFEGUARDS, False),
    ),
}
_FIRST_NAMES = {entry.kind: name for name, entry in reversed(ENTRIES.items())}
# Each class under its first name, which is the one that checkpoints record. A network is trained for one
# setting, and the other models serve any single channel.
NETWORKS = {name: entry.kind for name, entry in ENTRIES.items() if entry.task}
MODELS = {
    name: x.kind for name, x in ENTRIES.items() if _FIRST_NAMES[x.kind] == name and not (x.task or x.tracks)
}
SHIPPED = tuple(name for name, entry in ENTRIES.items() if entry.shipped)
LEARNED = tuple(name for name in SHIPPED if name in MODELS)
TRAINABLE = {name: MODELS[name] for name in LEARNED} | NETWORKS
WITH_WEIGHTS = (*SHIPPED, *NETWORKS)
NEED_PATHS = tuple(name for name, entry in ENTRIES.items() if entry.needs_paths)


def target_of(name: str) -> str:
    """The import path by which configs and checkpoints name a built-in model."""
    return f"irstorch.{entry_of(name).kind.__name__}"


def config_of(name: str) -> dict[str, Any]:
    return {"_target_": target_of(name), **entry_of(name).arguments}


def entry_of(name: str) -> Entry:
    """Return the entry of a config name, which for a two-stage design is its steps, joined by ``+``."""
    if "+" not in name:
        return ENTRIES[checks.choice("model, if not IRS+BEAMS as in aligned+omp,", name, list(ENTRIES))]
    if name.count("+") >= len(STEPS):
        raise ValueError(f"a two-stage design is IRS+BEAMS or IRS+BEAMS+BASEBAND, got {name}")
    steps = dict(zip(STEPS, name.split("+"), strict=False))
    return Entry(TwoStage, name, "", "", needs_paths=steps["beams"] in ("paths", "omp"), arguments=steps)


def require_pilots(models: Iterable[Any]) -> None:
    """Refuse settings of the pilots that no model would read."""
    if not any(uses_pilots(model) for model in models):
        names = [name for name in _FIRST_NAMES.values() if uses_pilots(ENTRIES[name].kind)][::-1]
        raise ValueError(f"none of these models uses pilots; those that do are {', '.join(names)}")
