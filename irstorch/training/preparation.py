"""What precedes a run: the check that a batch fits in memory, and the first probes on hybrid arrays."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..channels import ChannelSource
from ..evaluation.comparison import evaluating
from ..layers import Probes
from ..layers.probes import PHASE_SCALE
from ..models import Subspace, design_of, has_memory
from ..numerics import linalg, require_memory
from ..physics import System, flattened, single_users, spectral_efficiency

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


_USERS = 512  # whose designs give the first probes


@torch.no_grad()
def start_probes(model: nn.Module, source: ChannelSource, system: System) -> None:
    """Point the trained probes of ``model`` on hybrid arrays towards the users, before a run.

    Random probes receive too little to learn from. So each pattern and each beam becomes a random mix of
    those that serve some training users. All slots get the same beams, so that only the IRS tells them apart.
    """
    for probes in (x for x in model.modules() if isinstance(x, Probes) and x.trained):
        if probes.tx.is_digital and probes.rx.is_digital:
            continue
        users = single_users(source.snapshots().draw("train", torch.arange(_USERS // (source.users or 1)))[0])
        ideal = replace(system, surface=None, irs_bits=None)
        irs, precoder, send, combiner, receive = Subspace()(users, ideal)
        probes.irs_phases.copy_(_mixes(irs, len(probes.irs_phases)).T)
        for beams, analog, baseband in ((probes.tx, precoder, send), (probes.rx, combiner, receive)):
            if not beams.is_digital:
                beams.phases.copy_(_mixes((analog @ baseband[:, 0])[..., 0], beams.shape[2]))


def _mixes(rows: Tensor, count: int) -> Tensor:
    """The ``[N, count]`` phases of random sums of ``[B, N]`` rows, in the units of a trained parameter."""
    rows = linalg.normalized(rows)
    return linalg.angle(rows.T @ torch.randn(len(rows), count, dtype=rows.dtype)) / PHASE_SCALE
