"""Refusing a batch that memory cannot hold, before the system kills the process for it."""

import torch
from torch import Tensor, nn

from ..channels.sources import ChannelSource
from ..evaluation.comparison import evaluating
from ..models.tracking import design_of, has_memory
from ..numerics.limits import require_memory
from ..physics.rate import spectral_efficiency
from ..physics.system import System
from ..physics.tracks import flattened

_TRIAL_SIZES = (2, 6)
_ALWAYS_TRIED = 256


def require_room_to_train(model: nn.Module, source: ChannelSource, system: System, batch_size: int) -> None:
    """Extrapolate from what autograd keeps for two small batches."""
    if batch_size > _ALWAYS_TRIED:
        few, more = (_kept_bytes(model, source, system, size) for size in _TRIAL_SIZES)
        each = (more - few) / (_TRIAL_SIZES[1] - _TRIAL_SIZES[0])
        require_memory(each * batch_size, f"training with data.batch_size={batch_size:,}")


def _kept_bytes(model: nn.Module, source: ChannelSource, system: System, size: int) -> int:
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    truth, estimate = (source if has_memory(model) else source.snapshots()).draw("train", torch.arange(size))
    with evaluating([model]), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        if own_loss := getattr(model, "training_loss", None):
            own_loss(truth, system)
        else:
            spectral_efficiency(design_of(model, truth, estimate, system), *flattened(truth, system))
    return sum(storage.nbytes() for storage in storages.values())
