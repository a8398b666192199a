"""What precedes a run: the check that a batch fits in memory, and the first probes on hybrid arrays.

Random analog beams lose the gain of all three arrays. The pilots then have a very low SNR, and the rate has
no useful gradient in the probes.
"""

import torch
from torch import Tensor, nn

from ..channels import ChannelSource, Sounder
from ..evaluation.comparison import evaluating
from ..layers import Probes
from ..models import design_of, has_memory
from ..numerics import linalg, require_memory
from ..physics import System, flattened, spectral_efficiency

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


_BATCH, _LEARNING_RATE = 64, 0.02
_MOST_STEPS, _SHARE_OF_THE_RUN = 300, 0.25  # so that a short trial run stays short
_NOISELESS_SYMBOLS = 10**12


def start_probes(model: nn.Module, source: ChannelSource, system: System, run_steps: int) -> None:
    """Steer the trained probes of ``model`` on hybrid arrays towards the users, before a run."""
    for probes in (x for x in model.modules() if isinstance(x, Probes) and x.trained):
        if not (probes.tx.is_digital and probes.rx.is_digital):
            _cover_users(probes, source, system, min(_MOST_STEPS, int(_SHARE_OF_THE_RUN * run_steps)))


def _cover_users(probes: Probes, source: ChannelSource, system: System, steps: int) -> None:
    """Maximise the mean over training users of ``log(sum over slots of power**2)``, without noise.

    The square favours one strong slot over many weak ones, so the slots come to point at different users.
    """
    optimizer = torch.optim.Adam(probes.parameters(), _LEARNING_RATE)
    for step in range(steps):
        channel = source.snapshots().draw("train", step * _BATCH + torch.arange(_BATCH))[0]
        link = Sounder(channel, system, probes.sizes["slots"], _NOISELESS_SYMBOLS, feedback=probes.feedback)
        powers = linalg.energy(probes(link).flatten(3)).double()
        optimizer.zero_grad()
        (-(powers.square().sum(2) + 1e-100).log().mean()).backward()
        optimizer.step()
    optimizer.zero_grad()
