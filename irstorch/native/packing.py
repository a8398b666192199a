"""Bound channels as the kernels read them, in the order of ``kernels/bound.h``."""

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..numerics import kernel_for, kernels_active, kernels_serve, user_call
from ..physics import AnyChannel, BoundChannel, BoundGroup, Channel, System, TotalChannel, tensors_of
from . import guard
from .backends import NATIVE
from .calls import Given, Output, call

# On matrices the kernels pay within either limit. Past both, PyTorch's products are as fast.
_FEW_ANTENNAS = 4
_FEW_VALUES = 1 << 16
_packed: WeakKeyDictionary[Any, Given] = WeakKeyDictionary()

kernel_for(user_call)(guard.watching_once)


@kernel_for(kernels_active)
def _active(device: torch.device) -> bool | None:
    return guard.active(NATIVE, device) or None


@kernel_for(kernels_serve)
def _serve(channel: AnyChannel, system: System) -> bool | None:
    values = _values(channel, system)
    pays = isinstance(channel, Channel) or system.rx_elements <= _FEW_ANTENNAS or values <= _FEW_VALUES
    return (pays and guard.serves_channel([*tensors_of(channel)], system.power_dbm, values)) or None


def packed(bound: BoundChannel | BoundGroup) -> Given | None:
    """Return what a kernel reads of ``bound``, or ``None`` if it cannot take it."""
    users = bound.everyone if isinstance(bound, BoundGroup) else bound
    if not (users.suits_kernels and users.amplitude.is_cpu):
        return None
    if (given := _packed.get(bound)) is None and guard.active():
        given = _pack_group(bound) if isinstance(bound, BoundGroup) else _pack(bound)
        if given is not None:
            _packed[bound] = given
    return given


def call_on(
    total: TotalChannel,
    kernel: str,
    inputs: list[Tensor],
    outputs: list[Output],
    *options: float,
    reference: Callable[..., Any] | None = None,
    steps: int = 1,
) -> tuple[Tensor, ...] | None:
    """:func:`call` with this channel and its IRS first. ``reference`` takes a total and ``inputs``."""
    if not total.flat or any(0 in output.shape for output in outputs):
        return None
    bound = total.bound

    def of_irs(irs: Tensor, *rest: Tensor) -> Any:
        return reference and reference(bound.reflect_response(irs), *rest)

    return call(kernel, packed(bound), [total.irs, *inputs], outputs, options, reference and of_irs, steps)


def has_plain_hardware(system: System) -> bool:
    """Whether the kernels that turn phases into coefficients and beams know this hardware."""
    return system.surface is None and system.is_fully_connected


def _pack(bound: Any) -> Given:
    system = bound.system
    options = [*system.tx, *system.rx, *system.irs, system.tx_chains, system.rx_chains, system.streams]
    options += [system.subcarriers, system.irs_bits or 0, system.analog_bits or 0, bound.has_paths]
    if bound.has_paths:
        options += [2 * math.pi * x for x in (system.spacing, *system.irs_pitch, -system.bandwidth_hz)]
        options += [paths.gain.shape[1] for paths in bound.channel]
        links = [x for paths in bound.with_pattern for x in paths[: 5 if system.subcarriers == 1 else 6]]
    else:
        links = [bound.tr, bound.ti, bound.ir]
    values = _values(bound.channel, system)
    return Given(bound.samples, values, options, [bound.amplitude, bound.gain_scale, *links])


def _pack_group(group: BoundGroup) -> Given | None:
    each, users = packed(group.everyone), group.users
    if each is None or not guard.serves_channel([group.weights], 0, users * each.values):
        return None
    tensors = [group.weights.clone(), *(x[user::users] for user in range(users) for x in each.tensors)]
    return Given(group.samples, users * each.values, [users, *each.options * users], tensors)


def _values(channel: AnyChannel, system: System) -> int:
    """Return about how many complex values the largest kernel holds for one channel."""
    antennas, chains = system.tx_elements + system.rx_elements, max(system.tx_chains, system.rx_chains)
    if not isinstance(channel, Channel):
        each = antennas * (system.irs_elements + 3 * chains) + 6 * system.tx_elements * system.rx_elements
        return system.subcarriers * each + (12 + 2 * system.rx_elements) * system.irs_elements
    tr, ti, ir = (paths.gain.shape[-1] for paths in channel)
    paths = tr + max(ti, ir)
    shared = ti * ir * sum(system.irs) + 12 * system.irs_elements + 8 * paths**2
    shared += antennas * (3 * paths + 12 * chains)
    return shared + system.subcarriers * (3 * (paths + chains) ** 2 + antennas * chains)
