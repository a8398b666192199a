"""The baselines that a model is compared with during training."""

import torch
from torch import nn

from ..models.checkpoints import pretrained
from ..models.converged import Converged
from ..models.general import GeneralRefiner
from ..models.neighbours import NeighbourSearch
from ..models.pilot_model import estimates, pilots_of, uses_pilots, with_pilots
from ..models.registry import MODELS
from ..models.subspace import Subspace
from ..models.tracking import has_memory
from ..physics.channel import Channel
from ..physics.groups import Channels, MultiUserChannel, group_size
from ..physics.system import System
from ..pilots.steered_link import can_steer


def baselines_for(model: nn.Module, example: Channels, system: System, floors: bool) -> dict[str, nn.Module]:
    """The unlearned models that do the job of ``model`` on channels like ``example``, the reference first.

    Args:
        floors: Add the baselines that do not optimise the IRS.
    """
    if has_memory(model) and can_steer(system) and group_size(example) == 1:
        return {"neighbours": with_pilots(NeighbourSearch(), **pilots_of(model)), "subspace": Subspace()}
    if uses_pilots(model):
        if group_size(example) > 1 or getattr(model, "uplink_snr_db", None) is not None:
            names = [
                "lmmse" if getattr(model, "feedback", "coherent") == "coherent" else "random_irs",
                "converged",
            ]
        else:
            names = ["lmmse" if estimates(model) else "omp", "beam_sweep", "converged"]
        return {name: with_pilots(MODELS[name](), **pilots_of(model)) for name in names}
    if isinstance(model, GeneralRefiner):
        projected = "multiuser" if isinstance(example, MultiUserChannel) else "unfolded"
        with torch.random.fork_rng(devices=()):
            untrained = GeneralRefiner(
                model.steps, model.hidden, model.objective, model.constraints, model.tuning
            )
            baselines = {
                projected: pretrained(projected),
                "untrained": untrained,
                "converged": Converged(objective=model.objective, constraints=model.constraints),
            }
        return {name: baseline.to(model.control.by_step) for name, baseline in baselines.items()}
    if isinstance(example, MultiUserChannel):
        names = ["zero_forcing", "wmmse"]
    else:
        names = ["expert", "subspace"] if isinstance(example, Channel) else ["subspace"]
    return {name: MODELS[name]() for name in names + ["random_irs", "no_irs"] * floors}
