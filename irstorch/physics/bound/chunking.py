"""Splitting a batch into pieces that fit the device.

On a GPU a piece is as large as the free memory allows. On a CPU it is far smaller, so that its memory is
reused: mapping fresh pages for the temporaries of a large batch costs more than the arithmetic does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...numerics import (
    even_size,
    fitting_count,
    full_precision,
    in_pieces,
    keep_freed_memory,
    kernels_serve,
    user_call,
)
from ..design import expected_shapes
from ..propagation.channel import Channel, CoupledChannel, concatenate, first_tensor
from ..propagation.groups import Channels, MultiUserChannel, links_of
from ..surfaces.base import amplifiers_of, irs_shape, is_plain
from ..surfaces.trial import varies_with_frequency
from ..system import System, has_many_powers
from .binding import Bound, ChannelLike, GroupLike, bind, bind_for, check
from .far_field import watched
from .wide import is_wide, wide_values

Result = TypeVar("Result", Tensor, Any)
_CPU_CHUNK_BYTES = 64 << 20  # of the tensors that each step works on
_CPU_PEAK_BYTES = 512 << 20  # with the tables that some models keep besides
_TEMPORARIES = 2.5  # the measured peak is up to this multiple of ``working_bytes``


class Footprint(NamedTuple):
    """The memory that some work takes for one channel, in complex values.

    Attributes:
        per_phase: For each phase shifter.
        native_per_phase: The same, if kernels can do all of the work that grows with the paths.
        tables: What it holds besides, such as a posterior or the starts of a search.
        is_brief: Whether the work is sure to keep nothing of the bound channel, in a graph or elsewhere.
    """

    per_phase: int = 2
    native_per_phase: int | None = None
    tables: float = 0
    is_brief: bool = False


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
    if isinstance(channel, CoupledChannel):  # the matrix, its product with the loads, and the factors of that
        values += (
            3
            * (subcarriers if varies_with_frequency(system) else channel.ii[:1, ..., 0, 0].numel())
            * elements**2
        )
    values += 8 * subcarriers * chains * elements * (amplifiers_of(system) is not None)
    values += 0 if is_plain(system) else 24 * math.prod(irs_shape(system))
    values += per_phase * (elements + antennas * chains) + 8 * subcarriers * chains**2
    return values * first_tensor(channel).element_size()


def peak_bytes(channel: Channels, system: System, footprint: Footprint) -> float:
    """An estimate of the most memory that one channel takes on PyTorch's path, without autograd."""
    links = links_of(channel)
    # The strongest modes of matrices come from two copies in double precision.
    copies = 0 if isinstance(links, Channel) else 4 * links.ti.shape[1:].numel()
    tables = (footprint.tables + copies) * first_tensor(links).element_size()
    return _TEMPORARIES * working_bytes(channel, system, footprint.per_phase) + tables


def in_chunks(
    work: Callable[[slice, Any], Result],
    channel: ChannelLike | GroupLike,
    system: System,
    footprint: Footprint = Footprint(),  # noqa: B008
) -> Result:
    """Bind a batch piece by piece, call ``work(rows, bound)`` on each, and join the results.

    A piece that runs out of memory is halved. A bound channel, and one in a compiled graph, stays whole.
    """

    def on_piece(rows: slice) -> Result:
        if rows.stop - rows.start == channel.samples:
            return work(slice(None), bind_for(channel, system, footprint.is_brief))
        own = replace(system, power_dbm=system.power_dbm[rows]) if has_many_powers(system) else system  # type: ignore[index]
        return work(rows, bind_for(channel.take(rows), own, footprint.is_brief))  # type: ignore[union-attr]

    if torch.compiler.is_compiling():
        return work(slice(None), bind(channel, system))
    with user_call():
        size = None if isinstance(channel, Bound) else _piece_size(channel, system, footprint)
        with full_precision(), watched(channel, system):
            if size is None or not channel.samples:
                return work(slice(None), bind(channel, system))
            results = list(in_pieces(on_piece, 0, channel.samples, size))
    return concatenate(results)


def _piece_size(channel: Channels, system: System, footprint: Footprint) -> int:
    check(channel, system)
    links, peak = links_of(channel), peak_bytes(channel, system, footprint)
    if (device := first_tensor(links).device).type != "cpu":
        return even_size(channel.samples, fitting_count(channel.samples, peak, device))
    keep_freed_memory()
    natively = (
        footprint.native_per_phase is not None and system.surface is None and isinstance(links, Channel)
    )
    if natively and not is_wide(links, system) and kernels_serve(links, system):  # type: ignore[arg-type]
        each = 8 * (footprint.native_per_phase or 0) * sum(map(math.prod, expected_shapes(system, 1)))
        return even_size(channel.samples, _CPU_CHUNK_BYTES // each if each else channel.samples)
    in_cache = _CPU_CHUNK_BYTES // working_bytes(channel, system, footprint.per_phase)
    return even_size(channel.samples, min(in_cache, int(_CPU_PEAK_BYTES // peak)))
