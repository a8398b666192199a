"""From a stored channel to the interface that stages use."""

import math
from dataclasses import replace
from typing import Any, TypeVar, overload

import torch
from torch import Tensor

from ...numerics import linalg, overrides
from ..propagation.channel import (
    LINKS,
    Channel,
    CoupledChannel,
    DenseChannel,
    link_arrays,
    map_tensors,
    reached,
    with_coupling,
    with_subcarrier_axis,
)
from ..propagation.coupling import checked_hops
from ..propagation.groups import Channels, MultiUserChannel, with_sides
from ..propagation.paths import WAVEFRONT_VALUES, Paths
from ..propagation.sides import user_sides, with_user_sides
from ..system import System
from .multi_user import BoundGroup
from .on_matrices import BoundCoupled, BoundDense
from .on_paths import BoundPaths
from .single_user import BoundChannel
from .wide import BoundWide, is_wide

ChannelLike = Channel | DenseChannel | BoundChannel
GroupLike = MultiUserChannel | BoundGroup
Bound = BoundChannel | BoundGroup
Either = TypeVar("Either", BoundChannel, BoundGroup)


@overload
def bind(channel: ChannelLike, system: System) -> BoundChannel: ...
@overload
def bind(channel: GroupLike, system: System) -> BoundGroup: ...
def bind(channel: ChannelLike | GroupLike, system: System) -> Bound:
    """Combine a channel with a system, so that its array responses are computed only once.

    The built-in models and the rate functions accept the result in place of the channel. The functions of
    ``irstorch.stages`` work on it, whether the channel is stored as paths or as matrices.

    Args:
        channel: A ``Channel``, ``DenseChannel`` or ``MultiUserChannel``. A channel that is already bound to
            this very ``system`` object is returned unchanged.
        system: The hardware and the link budget.

    Returns:
        A :class:`BoundChannel`, or its multi-user counterpart for a ``MultiUserChannel``.

    Raises:
        ValueError: The channel's shapes do not fit the system, or it is bound to another ``System``.
    """
    return bind_for(channel, system, is_brief=False)


def bind_for(channel: ChannelLike | GroupLike, system: System, is_brief: bool) -> Bound:
    """:func:`bind`. The result ``is_brief`` if nothing uses it after the user's call, not even autograd."""
    if isinstance(channel, Bound):
        if channel.system is not system:
            raise ValueError("this channel is bound to another System; bind the original channel again")
        return channel
    check(channel, system)
    if isinstance(channel, MultiUserChannel):
        everyone = bind(channel.flat(), _for_each_user(system, channel.weights))
        return BoundGroup(everyone, channel.weights, system)
    channel = reached(channel, system)
    if isinstance(channel, Channel) and overrides(channel, Channel, "dense"):  # a subclass's own physics
        return bind(with_user_sides(channel.dense(system), user_sides(channel)), system)
    if isinstance(channel, DenseChannel):
        return _bind_matrices(channel, system)
    return BoundWide(channel, system) if is_wide(channel, system) else BoundPaths(channel, system, is_brief)


def _bind_matrices(channel: DenseChannel, system: System) -> BoundDense:
    bound: BoundDense
    if isinstance(channel, CoupledChannel) and ((hops := checked_hops(channel.ii)) is None or hops.most):
        bound = BoundCoupled(channel, system, hops)
    else:
        bound = BoundDense(with_coupling(channel, None) if len(channel) > 3 else channel, system)
    bound.given = channel
    return bound


def unbound(bound: Bound, as_given: bool = False) -> Channels:
    """Return the channel that ``bound`` was made from.

    Args:
        as_given: Keep the caller's own form of matrices, which may lack the subcarrier axis or have an ``ii``
            of zeros.
    """
    if isinstance(bound, BoundGroup):
        users = map_tensors(unbound(bound.everyone, as_given), bound.by_group)
        return with_sides(MultiUserChannel(users, bound.weights))  # type: ignore[arg-type]
    return bound.given if as_given and bound.given is not None else bound.channel


def absorbed(bound: Either, irs: Tensor) -> Either:
    """The channel under a fixed ``irs``, as the direct link of a system whose IRS has no effect.

    Any design for the ideal surface then chooses beams and baseband for it, whatever the real surface is.
    """
    system, everyone = bound.system, BoundGroup.of(bound).everyone
    total = bound.reflect(irs)
    antennas = linalg.eye(system.tx_elements, system.tx_elements, total.irs).expand(everyone.samples, -1, -1)
    noise = 10 ** (system.noise_dbm / 20 - 1.5)
    tr = total.received(antennas) * (noise / everyone.amplitude)[:, None, None, None]
    return bind_direct(tr, bound.weights if isinstance(bound, BoundGroup) else None, system)


def bind_direct(tr: Tensor, weights: Tensor | None, system: System) -> Any:
    """Bind ``[B * U, K, Nr, Nt]`` direct links, under a system whose IRS has no effect.

    Args:
        weights: ``[B, U]`` for groups, and ``None`` for single users.
    """
    channel = DenseChannel(tr, torch.zeros_like(tr[:, :, :1]), torch.zeros_like(tr[..., :1]))
    system = replace(system, irs=(1, 1), irs_bits=None, surface=None)
    if weights is None:
        return BoundDense(channel, system)
    return BoundGroup(BoundDense(channel, _for_each_user(system, weights)), weights, system)


def _for_each_user(system: System, weights: Tensor) -> System:
    if not isinstance(power := system.power_dbm, Tensor):
        return system
    return replace(system, power_dbm=power.reshape(-1, 1).expand(weights.shape).flatten())


def require_paths(bound: BoundChannel, user: str) -> BoundPaths:
    if not isinstance(bound, BoundPaths):
        raise ValueError(
            f"{user} needs path angles, which a DenseChannel lacks. These models need none: Subspace, "
            "Converged, RandomIRS, NoIRS and all refiners but robust (model=[subspace,unfolded], for example)"
        )
    return bound


def check(channel: Channels, system: System) -> None:
    """Raise unless the shapes of ``channel`` agree with each other and with ``system``."""
    require_system(system)
    if isinstance(channel, MultiUserChannel):
        check(channel.user(0), system)
    elif isinstance(channel, Channel):
        check_paths(channel)
        for name, paths in zip(LINKS, channel, strict=True):
            if system.subcarriers > 1 and paths.delay is None:
                raise ValueError(
                    f"OFDM (subcarriers={system.subcarriers}) needs delays, and {name}_delay is missing"
                )
    elif isinstance(channel, DenseChannel):
        _check_matrices(channel, system)
    else:
        raise ValueError(
            f"channel must be an irstorch.Channel, DenseChannel or MultiUserChannel, got "
            f"{type(channel).__name__}"
        )
    power = system.power_dbm
    if isinstance(power, Tensor) and power.numel() not in (1, channel.samples):
        raise ValueError(
            f"power_dbm has {power.numel()} entries, but the batch has {channel.samples} channels"
        )


def check_paths(channel: Channel) -> None:
    for name, paths in zip(LINKS, channel, strict=True):
        if not isinstance(paths, Paths):
            raise ValueError(f"channel.{name} must be an irstorch.Paths, got {type(paths).__name__}")
        shape = None
        for field, part in zip(paths._fields, paths, strict=True):
            if part is None and field == "delay":
                continue
            if not isinstance(part, Tensor):
                raise ValueError(f"channel.{name}.{field} must be a tensor, got {type(part).__name__}")
            shape = shape or (channel.samples, paths.gain.shape[-1])
            if part.shape != ((shape[0], WAVEFRONT_VALUES) if field == "wavefront" else shape):
                raise ValueError(
                    f"channel.{name}.{field} has shape {list(part.shape)}; every field must be [B, L], with "
                    f"one B for all links (tr.gain is {list(channel.tr.gain.shape)}) and one L for each"
                )


def _check_matrices(channel: DenseChannel, system: System) -> None:
    ends = (*link_arrays(system), (system.irs, system.irs))
    for name, matrix, arrays in zip((*LINKS, "ii"), channel, ends, strict=False):
        if not isinstance(matrix, Tensor):
            raise ValueError(f"channel.{name} must be a tensor, got {type(matrix).__name__}")
        shape = [channel.samples, system.subcarriers, *map(math.prod, arrays)]
        given = list(with_subcarrier_axis(matrix).shape)
        if given != shape and (name, given) != ("ii", [shape[0], 1, *shape[2:]]):
            raise ValueError(
                f"H_{name} has shape {list(matrix.shape)}, but this system needs "
                f"[samples, subcarriers, rows, columns] = {shape}"
            )


def require_system(system: object) -> None:
    if not isinstance(system, System):
        raise ValueError(f"system must be an irstorch.System, got {type(system).__name__}")


def scaled_links(bound: BoundChannel) -> DenseChannel:
    """Return the ``[B, K, rows, columns]`` links without coupling, scaled to units of SNR."""
    bound, system = bound.detached().ideal(), bound.system
    tx, rx = (end.identity(bound.amplitude) for end in system.ends)
    direct = bound.reflect(tx.new_zeros(bound.samples, system.irs_elements)).received(tx)
    return DenseChannel(direct, bound.incident(tx), bound.outgoing(rx))
