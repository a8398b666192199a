"""What a call asks of a device, counted on any device."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..numerics import synchronize

_aten = torch.ops.aten
# Each of these returns to Python only once the device has finished. The solvers check their convergence.
_READS = {_aten._local_scalar_dense, _aten.is_nonzero, _aten.item, _aten.equal, _aten.nonzero}
_SOLVERS = {_aten._linalg_eigh, _aten.linalg_eigh, _aten.linalg_eigvalsh, _aten._linalg_svd, _aten.linalg_svd}
_NO_LAUNCH = {_aten._unsafe_view, _aten.promote_types, _aten.empty, _aten.new_empty, _aten.empty_like}


@dataclass
class Counts:
    """The work of one call.

    Attributes:
        operations: Those that are not views. On a GPU each is at least one kernel launch.
        float64: Those of them that read or write double precision.
        solvers: Eigenvalue and singular value decompositions, which wait for the device.
        host_reads: Values that Python reads, which wait likewise.
        host_copies: Tensors that are made from Python's numbers, or are moved from the CPU to another device.
        peak_bytes: The most that the tensors made in the call held at once. A solver's workspace is not seen.
    """

    operations: int = 0
    float64: int = 0
    solvers: int = 0
    host_reads: int = 0
    host_copies: int = 0
    peak_bytes: int = 0


def count(work: Callable[[], object], warm_up: bool = True) -> Counts:
    """Call ``work`` on PyTorch's path, and count. With ``warm_up``, an earlier call fills the caches."""
    for _ in range(1 + warm_up):
        with torch.no_grad(), _Counter() as counter:
            work()
    return counter.counts


def count_launches(work: Callable[[], object], device: torch.device) -> int:
    """Return the kernels and copies that a second call of ``work`` starts on a GPU."""
    work()
    with torch.no_grad(), profile(activities=[ProfilerActivity.CUDA], acc_events=True) as profiler:
        work()
        synchronize(device)
    return sum(event.device_type == DeviceType.CUDA for event in profiler.events())


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts, self._live_bytes = Counts(), 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, kind, counts = function(*args, **(kwargs or {})), function.overloadpacket, self.counts
        inputs, outputs = ([x for x in tree_leaves(part) if isinstance(x, Tensor)] for part in (args, result))
        moved = kind is _aten._to_copy and inputs[0].device != result.device
        counts.host_copies += kind is _aten.lift_fresh or (moved and inputs[0].is_cpu)
        counts.host_reads += kind in _READS or (moved and result.is_cpu)
        if function.is_view:
            return result
        if kind not in _NO_LAUNCH:
            counts.operations += 1
            counts.float64 += any(x.dtype in (torch.float64, torch.complex128) for x in inputs + outputs)
            counts.solvers += kind in _SOLVERS
        known = [x.untyped_storage() for x in inputs]
        for storage in (x.untyped_storage() for x in outputs):
            if not any(storage is other for other in known):
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self._live_bytes += size
        self.counts.peak_bytes = max(self.counts.peak_bytes, self._live_bytes)
