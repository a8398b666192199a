"""The arguments of each kernel, the shape of its tiles, and its launch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from ...numerics import linalg
from ...physics import RANK_TOLERANCE, BoundPaths, Design, expected_shapes
from . import expert, factorizations, rate
from .paths import Array, Links

_STORED_AS = {torch.complex64: torch.int64, torch.complex128: torch.float64}  # Triton has no complex type
_TOLERANCE = RANK_TOLERANCE[torch.float32]
_INTERPRETED_VALUES = 1 << 16  # NumPy runs the interpreter, so large tiles take it least time
# The fewest and the most entries of its largest tile that a warp of each kernel holds. Below the first, a
# warp takes several samples, and above the second, a sample takes several warps. Tuned on an H100.
_WARP_ENTRIES = {
    "steer": (256, 256),
    "baseband": (256, 512),
    "combiner_basis": (256, 256),
    "effective_channel": (256, 1024),
    "log_det": (128, 512),
    "eigh": (32, 256),
}


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: tuple[Any, ...]
    options: dict[str, int]


def run(job: Launch) -> None:
    # The interpreter would warn of a NaN even in the branch that ``tl.where`` drops.
    with np.errstate(all="ignore"), torch.cuda.device_of(job.arguments[0]):
        job.kernel[(job.programs,)](*job.arguments, **job.options)


def expert_design(table: Tensor, bound: BoundPaths, run: Callable[[Launch], None] = run) -> Design:
    system, count, chains, setting = bound.system, bound.samples, _chains(bound), _setting(table, bound)
    irs, precoder, send, combiner, receive = (_complexes(table, *x) for x in expected_shapes(system, count))
    effective = _complexes(table, count, system.subcarriers, system.tx_chains, system.rx_chains)
    links = setting[0]
    paths = max(16, _tile(links.tr + max(links.ti, links.ir)))  # tl.dot needs 16
    notes = table.new_empty(count, 2, expert.NOTES.value, paths)
    tensors = [table, notes, irs, precoder, combiner, effective]
    values = paths**2 * (1 if paths == 16 and system.subcarriers == 1 else 2)  # or registers would spill
    run(_launch(expert.steer, values, tensors, count, *setting, paths, chains, system.subcarriers > 1))

    chirps = linalg.chirps(system.rx_chains, system.streams, irs)
    tensors = [table, effective, precoder, chirps, send, receive]
    sizes = links.row_length, system.tx_elements, *_counts(bound), chains
    run(_launch(expert.baseband, chains**3, tensors, count * system.subcarriers, *sizes))
    return Design(irs, precoder, send, combiner, receive)


def design_rate(
    table: Tensor, bound: BoundPaths, design: Sequence[Tensor], run: Callable[[Launch], None] = run
) -> Tensor:
    system, count, chains, setting = bound.system, bound.samples, _chains(bound), _setting(table, bound)
    irs, precoder, send, combiner, receive = map(_dense, design)
    basis, norms = torch.empty_like(combiner), table.new_empty(count, system.rx_chains)
    coordinates = _complexes(table, count, system.rx_chains, system.rx_chains)
    rows, columns = _tile(system.rx_elements), _tile(system.rx_chains)
    sizes = system.rx_elements, system.rx_chains, _TOLERANCE, rows, columns
    run(_launch(rate.combiner_basis, rows * columns, [combiner, basis, coordinates, norms], count, *sizes))

    effective = _complexes(table, count, system.subcarriers, system.tx_chains, system.rx_chains)
    links = setting[0]
    paths, tensors = _tile(max(links.tr, links.ti, links.ir)), [table, irs, precoder, basis, effective]
    values = paths * chains * max(paths, chains)
    runs = (max(n for n in range(1, 17) if down % n == 0) for _, down in (system.tx, system.rx, system.irs))
    run(_launch(rate.effective_channel, values, tensors, count, *setting, paths, chains, *runs))

    rates = table.new_empty(count, system.subcarriers)
    tensors = [table, effective, coordinates, norms, send, receive, rates]
    numbers = links.row_length, *_counts(bound), _TOLERANCE, chains
    run(_launch(rate.log_det, chains**3, tensors, rates.numel(), *numbers))
    return rates.view(count) if system.subcarriers == 1 else rates.mean(1)


def eigh(hermitian: Tensor, run: Callable[[Launch], None] = run) -> tuple[Tensor, Tensor]:
    size, vectors = hermitian.shape[-1], hermitian.new_empty(hermitian.shape)
    values = hermitian.new_empty(hermitian.shape[:-1], dtype=torch.float64)
    tensors, count = [_dense(hermitian), values, vectors], values.numel() // size
    run(_launch(factorizations.eigh, _tile(size) ** 2, tensors, count, size, _tile(size)))
    return values, vectors


def _launch(kernel: Any, values: int, tensors: list[Tensor], count: int, *numbers: Any) -> Launch:
    """Describe ``kernel(*tensors, count, *numbers, BLOCK)``, whose largest tile has ``values`` a sample."""
    fewest, most = _WARP_ENTRIES[kernel.__name__]
    block, warps = max(1, fewest // values), min(16, max(1, values // most))
    if triton.knobs.runtime.interpret:
        block = min(_tile(count), max(1, _INTERPRETED_VALUES // values))
    pointers = (torch.view_as_real(x).view(_STORED_AS[x.dtype]) if x.is_complex() else x for x in tensors)
    return Launch(kernel, -(-count // block), (*pointers, count, *numbers, block), {"num_warps": warps})


def _tile(size: int) -> int:
    return max(2, 1 << (size - 1).bit_length())


def _chains(bound: BoundPaths) -> int:
    return _tile(max(bound.system.tx_chains, bound.system.rx_chains))


def _complexes(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.complex64)


def _dense(x: Tensor) -> Tensor:
    return x.resolve_conj().resolve_neg().contiguous()


def _counts(bound: BoundPaths) -> tuple[int, ...]:
    system = bound.system
    return system.tx_chains, system.rx_chains, system.streams, system.subcarriers


def _setting(table: Tensor, bound: BoundPaths) -> tuple[Any, ...]:
    system, (tr, ti, ir) = bound.system, (paths.gain.shape[1] for paths in bound.channel)
    pitch = float(system.spacing)
    arrays = (
        Array(*system.tx, pitch, pitch),
        Array(*system.rx, pitch, pitch),
        Array(*system.irs, *map(float, system.irs_pitch)),
    )
    band = system.subcarriers, system.bandwidth_hz / system.subcarriers
    return Links(tr, ti, ir, table.shape[1]), *arrays, system.tx_chains, system.rx_chains, *band
