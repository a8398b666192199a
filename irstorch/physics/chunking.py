"""Splitting a batch so that its working memory is reused.

On a CPU, mapping fresh pages for the temporaries of a large batch costs more than the arithmetic does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics.acceleration import kernels_serve, user_call
from ..numerics.limits import keep_freed_memory
from ..numerics.precision import full_precision
from .binding import Bound, ChannelLike, GroupLike, bind, check
from .bound_wide import is_wide, wide_values
from .channel import Channel, concatenate, first_tensor
from .design import expected_shapes
from .groups import Channels, MultiUserChannel
from .misfit import watched
from .surfaces.base import amplifiers_of, irs_shape, is_plain
from .surfaces.trial import varies_with_frequency
from .system import System

Result = TypeVar("Result", Tensor, Any)
_CPU_CHUNK_BYTES = 64 << 20


def working_bytes(channel: Channels, system: System, per_phase: int = 2) -> int:
    """Roughly the memory that designing for one channel takes, in bytes.

    Args:
        per_phase: Complex values that the design holds for each phase shifter.
    """
    if isinstance(channel, MultiUserChannel):
        return channel.users * working_bytes(channel.user(0), system, per_phase)
    subcarriers, elements = system.subcarriers, system.irs_elements
    antennas, chains = system.tx_elements + system.rx_elements, max(system.tx_chains, system.rx_chains)
    if isinstance(channel, Channel):
        tr, ti, ir = (paths.gain.shape[-1] for paths in channel)
        values = ti * ir * sum(system.irs) + antennas * (tr + max(ti, ir))
        values += subcarriers * 4 * (tr + ti) * (tr + ir)
        values += (ti * ir + 4 * subcarriers) * elements * varies_with_frequency(system)
        values += wide_values(channel, system) if is_wide(channel, system) else 0
    else:
        values = subcarriers * (2 * elements * antennas + 4 * system.tx_elements * system.rx_elements)
    values += 8 * subcarriers * chains * elements * (amplifiers_of(system) is not None)
    values += 0 if is_plain(system) else 24 * math.prod(irs_shape(system))
    values += per_phase * (elements + antennas * chains) + 8 * subcarriers * chains**2
    return values * first_tensor(channel).element_size()


def in_chunks(
    work: Callable[[slice, Any], Result],
    channel: ChannelLike | GroupLike,
    system: System,
    per_phase: int = 2,
    native_per_phase: int | None = None,
) -> Result:
    """Bind a batch piece by piece, call ``work(rows, bound)`` on each, and join the results.

    Args:
        native_per_phase: If kernels can do all of the work that grows with the paths, ``per_phase`` for them.
    """
    with user_call():
        pieces = _pieces(channel, system, per_phase, native_per_phase)
        with full_precision(), watched(channel, system):
            results = [work(rows, bind(part, own)) for rows, part, own in _split(channel, system, pieces)]
    if len(results) == 1:
        return results[0]
    return torch.cat(results) if isinstance(results[0], Tensor) else concatenate(results)


def _split(channel: Any, system: System, pieces: int) -> Iterator[tuple[slice, Any, System]]:
    """The rows, the channels and the system of each piece."""
    if pieces == 1:
        yield slice(None), channel, system
        return
    size = -(-channel.samples // pieces)
    for start in range(0, channel.samples, size):
        rows, power = slice(start, start + size), system.power_dbm
        per_sample = isinstance(power, Tensor) and power.numel() > 1
        part = replace(system, power_dbm=power[rows]) if per_sample else system  # type: ignore[index]
        yield rows, channel.take(rows), part


def _pieces(
    channel: ChannelLike | GroupLike, system: System, per_phase: int, native_per_phase: int | None
) -> int:
    if isinstance(channel, Bound):
        return 1
    check(channel, system)
    if first_tensor(channel.links if isinstance(channel, MultiUserChannel) else channel).device.type != "cpu":
        return 1
    keep_freed_memory()
    each = working_bytes(channel, system, per_phase)
    links = channel.links if isinstance(channel, MultiUserChannel) else channel
    natively = native_per_phase is not None and system.surface is None and isinstance(links, Channel)
    if natively and not is_wide(links, system) and kernels_serve(links, system):  # type: ignore[arg-type]
        each = 8 * (native_per_phase or 0) * sum(map(math.prod, expected_shapes(system, 1)))
    return max(1, -(-channel.samples * each // _CPU_CHUNK_BYTES))
