"""The designs that the benchmark runs, and the two references that it compares them with."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..channels import RicianSite, SyntheticChannels
from ..models import MODELS, WITH_WEIGHTS, pretrained
from ..numerics import is_out_of_memory
from ..physics import System, spectral_efficiency
from . import dense_port, numpy_reference
from .timing import Task, microseconds

_ONE_ANTENNA: dict[str, Any] = {"rx": (1, 1), "rx_chains": 1, "streams": 1}
_JIANG = System((8, 1), irs=(10, 10), tx_chains=8, power_dbm=20, noise_dbm=-85, **_ONE_ANTENNA)
_DENSE_BATCHES = 64, 128, 256, 2048, 16384  # channels times subcarriers; a CPU prefers few, and a GPU many
_TRIAL_BATCHES = 4  # of each size


class Workload(NamedTuple):
    """A model in a setting.

    Attributes:
        batch: The default on a CPU, for about a second of work.
        tolerance: Of the mean rate, between two devices. Rounding can decide between two probes.
    """

    setting: str
    batch: int
    system: System = System()
    users: int | None = None
    channel_model: Any = None
    tolerance: float = 0.01

    def channels(self, count: int, device: torch.device) -> Any:
        source = SyntheticChannels(self.channel_model, system=self.system, users=self.users)
        return source.draw("test", torch.arange(count, device=device))[0]


WORKLOADS = {
    "expert": Workload("paper", 8192),
    "residual": Workload("paper", 2048),
    "unfolded": Workload("paper", 1024),
    "converged": Workload("paper", 64),
    "active": Workload("paper, 16 slots", 128, tolerance=0.05),
    "multiuser": Workload("paper, 4 users", 128, System(**_ONE_ANTENNA), 4),
    "pilot_network": Workload("jiang2021, 5 slots", 2048, _JIANG, 3, RicianSite()),
}


def model_named(name: str, device: torch.device) -> nn.Module:
    return (pretrained(name) if name in WITH_WEIGHTS else MODELS[name]()).to(device)


def design_and_score(model: nn.Module, channel: Any, system: System) -> Tensor:
    return spectral_efficiency(model(channel, system), channel, system)


def loop_task(system: System, count: int) -> Task:
    """The expert and its rate in NumPy, on the CPU."""
    singles = numpy_reference.split(WORKLOADS["expert"].channels(count, torch.device("cpu")))
    return lambda: [numpy_reference.expert_rate(links, system) for links in singles], count


def dense_task(system: System, count: int, device: torch.device) -> Task:
    """The dense port, at the batch size that is fastest on this device."""
    channel = WORKLOADS["expert"].channels(count, device)
    tasks: dict[int, Task] = {}
    for size in sorted({min(count, max(1, n // system.subcarriers)) for n in _DENSE_BATCHES}):
        trial = channel.take(slice(_TRIAL_BATCHES * size))
        work = partial(dense_port.expert_rate, trial, system, size)
        try:
            work()
        except RuntimeError as error:
            if not (tasks and is_out_of_memory(error)):
                raise
            break
        tasks[size] = work, trial.samples
    times = microseconds(tasks, device, 2, pause=0)
    return partial(dense_port.expert_rate, channel, system, min(times, key=times.__getitem__)), count
