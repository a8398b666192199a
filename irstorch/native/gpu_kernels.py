"""The Triton kernels of the expert, the rate and the eigensolver, and the calls that they decline.

They read a channel from one float32 table. Its row for a sample holds one field of ``Paths`` after
the other, each for the links tr, ti and ir, and it ends with the amplitude and the gain scale.
"""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..models import Expert
from ..numerics import is_out_of_memory, kernel_for, kernels_active, kernels_serve, linalg, vector
from ..physics import (
    LINKS,
    WATT_DBM,
    AnyChannel,
    BoundChannel,
    BoundPaths,
    Channel,
    Design,
    System,
    TotalChannel,
    amplitude,
    amplitudes,
    expected_shapes,
    has_pattern,
    map_links,
    single_user_rate,
    tensors_of,
)
from ..stages import takes_any_phase
from . import guard
from .backends import TRITON

# A sample's tiles must fit the registers of one block of threads.
MOST_PATHS, MOST_CHAINS, MOST_COMBINER_ENTRIES, MOST_EIGENVALUES = 32, 16, 1 << 14, 32
_tables: WeakKeyDictionary[BoundChannel, Tensor] = WeakKeyDictionary()


@kernel_for(kernels_active)
def _active(device: torch.device) -> bool | None:
    return guard.active(TRITON, device) or None


@kernel_for(kernels_serve)
def _serve(channel: AnyChannel, system: System) -> bool | None:
    if not isinstance(channel, Channel) or not guard.active(TRITON, channel.tr.gain.device):
        return None
    tensors = [*tensors_of(channel)]
    return _fit_the_tiles(channel, system) and guard.serves_channel(tensors, system.power_dbm, kernels=TRITON)


@kernel_for(BoundPaths.bind_for_kernels)
def _bind(bound: BoundPaths, channel: Channel, system: System, is_brief: bool) -> BoundPaths | None:
    """The table is the copy, so that binding takes one launch."""
    if not guard.active(TRITON, channel.tr.gain.device):
        return None
    like, samples = channel.tr.aod_az, channel.samples
    units, power = (WATT_DBM, system.noise_dbm), system.power_dbm
    if isinstance(power, Tensor):
        scales = torch.stack([amplitudes(power, unit, system.subcarriers, like) for unit in units], 1)
    else:
        scales = vector(tuple(amplitude(power, unit, system.subcarriers) for unit in units), like)
    table, parts = _table(scales.expand(samples, 2), channel)
    fields, gains = iter(parts[3:]), (x.view(torch.complex64) for x in parts[:3])
    copies: dict[str, list[Any]] = {name: [gain] for name, gain in zip(LINKS, gains, strict=True)}
    for field in range(1, 6):
        for name, paths in zip(LINKS, channel, strict=True):
            copies[name].append(None if paths[field] is None else next(fields))
    bound.channel = map_links(channel, lambda name, paths: paths._make(copies[name]))
    bound.system, bound.samples = system, samples
    bound.amplitude, bound.gain_scale = parts[-1].unbind(1)
    if not has_pattern(system):
        _tables[bound] = table
    return bound


@kernel_for(Expert.design)
def _expert_design(model: Expert, bound: BoundChannel) -> Design | None:
    system = bound.system
    if not (model.has_own_steps and takes_any_phase(bound) and system.is_fully_connected):
        return None
    table = None if system.analog_bits else _table_of(bound)
    return None if table is None else _run("expert_design", table, bound)


@kernel_for(single_user_rate)
def _rate(total: TotalChannel, *beams: Tensor) -> Tensor | None:
    design, bound = [total.irs, *beams], total.bound
    if not total.flat or (table := _table_of(bound)) is None or not guard.fit(*design, device=table.device):
        return None
    if torch.is_grad_enabled() and any(x.requires_grad for x in design):
        return None
    fits = tuple(x.shape for x in design) == expected_shapes(bound.system, bound.samples)
    return _run("design_rate", table, bound, design) if fits and all(map(torch.is_complex, design)) else None


@kernel_for(linalg.eigh)
def _eigh(hermitian: Tensor) -> tuple[Tensor, Tensor] | None:
    if not guard.active(TRITON, hermitian.device) or type(hermitian) is not Tensor:
        return None
    is_small = hermitian.numel() > 0 and hermitian.shape[-1] <= MOST_EIGENVALUES
    if (
        not (is_small and guard.serves(0, TRITON, hermitian.device))
        or hermitian.dtype != linalg.WIDE
        or (torch.is_grad_enabled() and hermitian.requires_grad)
    ):
        return None
    return _run("eigh", hermitian)


@kernel_for(linalg.eigvalsh)
def _eigvalsh(hermitian: Tensor) -> Tensor | None:
    found = _eigh(hermitian)
    return found and found[0]


def _run(name: str, first: Tensor, *arguments: Any) -> Any:
    """Each new size is compiled at its first call, which may fail although the self-check passed."""
    try:
        from .gpu import launches

        return getattr(launches, name)(first, *arguments)
    except Exception as error:  # Triton and its compilers raise many kinds
        if is_out_of_memory(error):
            raise
        guard.turn_off(TRITON, first.device, f"they failed to build ({type(error).__name__}: {error})")
        return None


def _fit_the_tiles(channel: Channel, system: System) -> bool:
    return (
        channel.samples > 0
        and max(paths.gain.shape[1] for paths in channel) <= MOST_PATHS
        and max(system.tx_chains, system.rx_chains) <= MOST_CHAINS
        and system.rx_elements * system.rx_chains <= MOST_COMBINER_ENTRIES
    )


def _table_of(bound: BoundChannel) -> Tensor | None:
    if not (isinstance(bound, BoundPaths) and bound.suits_kernels):
        return None
    if not (guard.active(TRITON, bound.amplitude.device) and _fit_the_tiles(bound.channel, bound.system)):
        return None
    if bound not in _tables:
        _tables[bound] = _table(torch.stack([bound.amplitude, bound.gain_scale], 1), bound.with_pattern)[0]
    return _tables[bound]


def _table(scales: Tensor, channel: Channel) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Return the table, and a view of each of its parts."""
    parts = [torch.view_as_real(paths.gain.resolve_conj()).flatten(1) for paths in channel]
    parts += [x for field in range(1, 6) for paths in channel if (x := paths[field]) is not None]
    padding = -(2 + sum(x.shape[1] for x in parts)) % 8  # so that each row begins a sector of 32 bytes
    parts += [scales[:, :1].expand(-1, padding), scales]
    table = torch.cat(parts, 1)
    return table, table.split([x.shape[1] for x in parts], 1)
