"""The kernels of the bound channel and of the rate."""

from typing import Any

import torch
from torch import Tensor

from ..numerics.acceleration import kernel_for
from ..numerics.subspaces import row_space
from ..physics.bound import TotalChannel
from ..physics.bound_paths import BoundPaths
from ..physics.rate import RANK_TOLERANCE, single_user_rate
from .calls import call, complex_, first, real, without_channel
from .packing import call_on, packed

_MOST_ROTATED = 16  # past so many rows and columns, an eigensolver is quicker than the kernel's rotations


@kernel_for(row_space)
def _row_space(matrix: Tensor, count: int) -> Any:
    samples, rows, columns = matrix.shape
    if not count or min(rows, columns) > _MOST_ROTATED:
        return None
    given = without_channel(samples, rows * columns, rows, columns, count)
    return call("row_space", given, [matrix], [real(count), complex_(columns, count)])


@kernel_for(BoundPaths.strongest_pairs)
def _strongest_pairs(bound: BoundPaths, count: int) -> Any:
    outputs = [complex_(count, bound.system.irs_elements), real(count)]
    return call("strongest_pairs", packed(bound), [], outputs, [count]) if count else None


@kernel_for(TotalChannel.effective)
def _effective(total: TotalChannel, precoder: Any, combiner: Any) -> Tensor | None:
    if not (isinstance(precoder, Tensor) and isinstance(combiner, Tensor)) or "core" in vars(total):
        return None
    columns, rows = precoder.shape[2], combiner.shape[2]
    output = complex_(total.bound.system.subcarriers, rows, columns)
    return first(call_on(total, "effective", [precoder, combiner], [output], columns, rows))


@kernel_for(TotalChannel.mode_gains)
def _mode_gains(total: TotalChannel, count: int) -> Tensor | None:
    return first(call_on(total, "mode_gains", [], [real(total.bound.system.subcarriers, count)], count))


@kernel_for(TotalChannel.modes)
def _modes(total: TotalChannel, count: int) -> Any:
    system = total.bound.system
    right, left = (complex_(system.subcarriers, n, count) for n in (system.tx_elements, system.rx_elements))
    return call_on(total, "modes", [], [right, real(system.subcarriers, count), left], count)


@kernel_for(TotalChannel.subspaces)
def _subspaces(total: TotalChannel, tx_count: int, rx_count: int) -> Any:
    system = total.bound.system
    outputs = [complex_(system.tx_elements, tx_count), complex_(system.rx_elements, rx_count)]
    return call_on(total, "subspaces", [], outputs, tx_count, rx_count) if system.subcarriers > 1 else None


@kernel_for(single_user_rate)
def _rate(total: TotalChannel, *beams: Tensor) -> Tensor | None:
    def reference(*arguments: Any) -> list[Tensor]:
        return [single_user_rate(*arguments)]

    tolerance = RANK_TOLERANCE[torch.float32]
    return first(call_on(total, "rate", [*beams], [real()], tolerance, reference=reference))
