"""A batch of channels, as propagation paths or as dense matrices."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...numerics import draws, per_channel, to_complex
from ..surfaces.base import surface_of
from ..system import System
from .hops import matrices_of, warn_of_excess_gain
from .paths import Paths, Spacing
from .sides import Sides, mirrored_to_front, on_serving_face, user_sides, with_user_sides

LINKS = ("tr", "ti", "ir")
ANGLES = ("aod_az", "aod_zen", "aoa_az", "aoa_zen")
Batch = TypeVar("Batch", bound=tuple[Any, ...])
Device = torch.device | str | None


class DenseChannel(NamedTuple):
    """Holds a batch of channels as complex matrices, without angles.

    The subcarrier axis may be left out when ``K`` is 1. The matrices are used as they are: ``System.squint``
    and ``System.irs_pattern`` do not change them.

    Attributes:
        tr: ``[B, K, Nr, Nt]``, the direct link from TX to RX.
        ti: ``[B, K, M, Nt]``, the link from TX to IRS.
        ir: ``[B, K, Nr, M]``, the link from IRS to RX.
    """

    tr: Tensor
    ti: Tensor
    ir: Tensor

    @property
    def samples(self) -> int:
        """The batch size, B."""
        return len(self.tr)

    @property
    def sides(self) -> Tensor:
        """``[B]``, true for the users behind the surface."""
        return _behind(self)

    def take(self, rows: slice | Tensor) -> "DenseChannel":
        """Return a part of the batch.

        Args:
            rows: A slice, a 1-D tensor of indices or a ``[B]`` Boolean mask.
        """
        return map_tensors(self, lambda x: x[rows])

    def to(self, device: Device = None, dtype: torch.dtype | None = None) -> "DenseChannel":
        """Return the channel on another device or at another precision.

        Args:
            device: The target device; ``None`` keeps the current one.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``; ``None`` keeps the current one.
        """
        return convert(self, device, dtype)


class _WithCoupling(NamedTuple):
    tr: Tensor
    ti: Tensor
    ir: Tensor
    ii: Tensor


class CoupledChannel(_WithCoupling, DenseChannel):  # type: ignore[misc]
    """Holds channel matrices with mutual coupling between IRS elements, or links between surfaces.

        H_total = H_tr + H_ir (I - Theta H_ii)^-1 Theta H_ti,    Theta = diag(Design.irs)

    Attributes:
        tr: ``[B, K, Nr, Nt]``, the direct link from TX to RX.
        ti: ``[B, K, M, Nt]``, the link from TX to IRS.
        ir: ``[B, K, Nr, M]``, the link from IRS to RX.
        ii: ``[B, K, M, M]`` linear scattering parameters. Entry ``(m, n)`` is the wave that reaches element
            ``m`` when element ``n`` sends a unit wave. With ``[B, 1, M, M]`` or ``[B, M, M]``, all
            subcarriers share it. Where waves can return to an element, it must be passive (no singular value
            above 1).
    """

    __slots__ = ()


class Channel(NamedTuple):
    """Holds a batch of geometric multipath channels, as the :class:`Paths` of three links.

        H_total[k] = H_tr[k] + H_ir[k] diag(irs) H_ti[k]

    Gains are per pair of elements, so one channel serves every array size. The number of paths may differ
    between the links.

    Attributes:
        tr: The paths of the direct link, from TX to RX.
        ti: The paths from TX to IRS.
        ir: The paths from IRS to RX.
    """

    tr: Paths
    ti: Paths
    ir: Paths

    @property
    def samples(self) -> int:
        """The batch size, B."""
        return self.tr.gain.shape[0]

    @property
    def sides(self) -> Tensor:
        """``[B]``, true for the users behind the surface."""
        return _behind(self)

    def take(self, rows: slice | Tensor) -> "Channel":
        """Return a part of the batch.

        Args:
            rows: A slice, a 1-D tensor of indices or a ``[B]`` Boolean mask.
        """
        return map_tensors(self, lambda x: x[rows])

    def to(self, device: Device = None, dtype: torch.dtype | None = None) -> "Channel":
        """Return the channel on another device or at another precision.

        Args:
            device: The target device; ``None`` keeps the current one.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``; ``None`` keeps the current one.
        """
        return convert(self, device, dtype)

    def dense(self, system: System) -> DenseChannel:
        """Compute the channel matrices for the arrays and subcarriers of a system.

        Args:
            system: The system, whose beam squint and element pattern are applied too.

        Returns:
            A :class:`DenseChannel` of ``[B, K, rows, columns]`` matrices.
        """
        warn_of_excess_gain(system)
        channel = on_serving_face(self, system)
        links = zip(LINKS, with_facing_pattern(channel, system), strict=True)
        matrices = DenseChannel(*(matrices_of(paths, link, system) for link, paths in links))
        return with_user_sides(matrices, user_sides(channel))


AnyChannel = Channel | DenseChannel


def with_coupling(channel: DenseChannel, ii: Tensor | None) -> DenseChannel:
    """Return the same three links and sides with this ``H_ii``, or with none."""
    links = DenseChannel(*channel[:3]) if ii is None else CoupledChannel(*channel[:3], ii)
    return with_user_sides(links, user_sides(channel))


def link_arrays(system: System) -> tuple[tuple[tuple[int, int], tuple[int, int]], ...]:
    """The (arrival, departure) array of each link."""
    return (system.rx, system.tx), (system.irs, system.tx), (system.rx, system.irs)


def link_spacings(system: System) -> tuple[tuple[Spacing, Spacing], ...]:
    """Return the (arrival, departure) element spacing of each link."""
    return (
        (system.spacing, system.spacing),
        (system.irs_pitch, system.spacing),
        (system.spacing, system.irs_pitch),
    )


def first_tensor(channel: AnyChannel) -> Tensor:
    """A complex tensor with the channel's batch size, device and precision."""
    return channel.tr.gain if isinstance(channel, Channel) else channel.tr


def _behind(channel: AnyChannel) -> Tensor:
    sides = user_sides(channel)
    return (
        first_tensor(channel).new_zeros(channel.samples, dtype=torch.bool) if sides is None else sides.behind
    )


def reached(channel: Any, system: System) -> Any:
    """Return the channel without the links that ``system``'s surface cannot provide to users behind it."""
    channel = on_serving_face(channel, system)
    if (sides := user_sides(channel)) is None or surface_of(system).two_sided:
        return channel
    return scaled(channel, ir=~sides.behind)


def with_facing_pattern(channel: Channel, system: System) -> Channel:
    """The paths on which the element pattern acts: for each user, from the face on that user's side."""
    return channel if system.irs_pattern is None else mirrored_to_front(channel)


def without_direct(channel: AnyChannel) -> AnyChannel:
    """Return the channel with its direct link blocked."""
    zeros = torch.zeros_like(first_tensor(channel))
    return channel._replace(tr=channel.tr._replace(gain=zeros) if isinstance(channel, Channel) else zeros)  # type: ignore[arg-type]


def scaled(channel: AnyChannel, **factors: Tensor) -> AnyChannel:
    """Return the channel with the amplitudes of the named links multiplied by ``[B]`` factors."""

    def times(link: Any, factor: Tensor) -> Any:
        if isinstance(link, Paths):
            return link._replace(gain=times(link.gain, factor))
        return link * per_channel(factor, link)

    return channel._replace(**{name: times(getattr(channel, name), x) for name, x in factors.items()})


def fingerprint(channel: AnyChannel) -> Tensor:
    """Return ``[B]`` int64 hashes of gains and angles, independent of path order, padding and precision."""

    def counters(values: Tensor, link: int) -> Tensor:
        return draws.counter_at((values.detach().float() + 0.0).view(torch.int32).long(), draws.key_of(link))

    if isinstance(channel, Channel):
        fields = (torch.stack([link.gain.real, link.gain.imag, *link[1:5]], 2) for link in channel)
        hashes = draws.scrambled(torch.cat([counters(x, link) for link, x in enumerate(fields)], 1))
        return (hashes.sum(2) * torch.cat([link.gain != 0 for link in channel], 1)).sum(1)
    entries = (
        torch.view_as_real(link.to(to_complex(link.dtype)).resolve_conj()).flatten(1) for link in channel[:3]
    )
    some = [counters(x[:, :: 1 + 2 * (x.shape[1] // 512)], link) for link, x in enumerate(entries)]
    return draws.scrambled(torch.cat(some, 1)).sum(1)


def map_tensors(batch: Batch, function: Callable[[Tensor], Tensor]) -> Batch:
    """Apply ``function`` to every tensor of a nested named tuple."""
    parts: Any = (
        None if part is None else function(part) if isinstance(part, Tensor) else map_tensors(part, function)
        for part in batch
    )
    mapped, sides = type(batch)(*parts), user_sides(batch)
    return mapped if sides is None else with_user_sides(mapped, sides._replace(behind=function(sides.behind)))


def map_links(channel: Batch, function: Callable[[str, Any], Any]) -> Batch:
    """Apply ``function(name, link)`` to each link. The channel keeps its class and its users' sides."""
    return channel._replace(**{name: function(name, x) for name, x in zip(LINKS, channel, strict=True)})  # type: ignore[attr-defined]


def tensors_of(batch: tuple[Any, ...]) -> Iterator[Tensor]:
    """Every tensor of a nested named tuple."""
    for part in batch:
        if part is not None:
            yield from [part] if isinstance(part, Tensor) else tensors_of(part)


def concatenate(batches: Sequence[Any], axis: int = 0) -> Any:
    """Join tensors, or nested named tuples of tensors, by default along the batch axis."""
    if len(batches) == 1 or batches[0] is None:
        return batches[0]
    if isinstance(batches[0], Tensor):
        return torch.cat(list(batches), axis)
    result = type(batches[0])(*(concatenate(parts, axis) for parts in zip(*batches, strict=True)))
    if not (known := [sides for sides in map(user_sides, batches) if sides is not None]):
        return result
    behind = torch.cat([_behind(batch) for batch in batches], axis)
    return with_user_sides(result, Sides(behind, any(sides.both_faces for sides in known)))


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype is the real precision, torch.float32 or torch.float64; got {dtype}")
    return dtype


def convert(batch: Batch, device: Device, dtype: torch.dtype | None) -> Batch:
    if isinstance(device, torch.dtype):  # channel.to(torch.float64), as with a tensor
        device, dtype = None, device
    if dtype is None:
        return map_tensors(batch, lambda x: x.to(device))
    real = real_dtype(dtype)

    def converted(x: Tensor) -> Tensor:
        if x.dtype == torch.bool:  # the users' sides
            return x.to(device)
        return x.to(device, to_complex(real) if x.is_complex() else real)

    return map_tensors(batch, converted)


def tiled(batch: Any, count: int) -> Any:
    """Return the whole batch, repeated ``count`` times."""
    return map_tensors(batch, lambda x: torch.cat([x] * count))


def with_subcarrier_axis(matrices: Tensor) -> Tensor:
    """Return ``[B, K, rows, columns]``, from matrices that may lack the ``K`` axis."""
    return matrices[:, None] if matrices.ndim == 3 else matrices


def detached(batch: Batch) -> Batch:
    return map_tensors(batch, Tensor.detach)
