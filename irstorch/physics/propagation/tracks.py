"""Channels over time: a track is one user, or one group, in consecutive frames."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import checks
from ..system import System, has_many_powers
from .channel import Batch, Device, convert, map_tensors, tensors_of
from .groups import Channels, users_of


class Tracks(NamedTuple):
    """Holds time-varying channels, as sequences of ``T`` frames. Create one with :func:`group_frames`.

    A track is the channel of one user, or of one multi-user group, in consecutive frames.

    Attributes:
        channel: A ``Channel``, ``DenseChannel`` or ``MultiUserChannel`` whose tensors begin with ``[B, T]``.
    """

    channel: Channels

    @property
    def samples(self) -> int:
        """The number of tracks, B."""
        return self.channel.samples

    @property
    def frames(self) -> int:
        """The frames in each track, T."""
        return next(tensors_of(self.channel)).shape[1]

    @property
    def users(self) -> int | None:
        """The users in each group, or ``None`` for single users."""
        return users_of(self.frame(0))

    def frame(self, index: int) -> Any:
        """Return one frame of every track, as an ordinary channel with ``B`` samples.

        Args:
            index: The frame, from ``-T`` to ``T - 1``. A negative index counts from the end.
        """
        index = checks.integer("frame", index, -self.frames, self.frames - 1)
        return map_tensors(self.channel, lambda x: x[:, index])

    def window(self, start: int | None = None, stop: int | None = None) -> "Tracks":
        """Return the tracks cut to the frames ``start:stop``, which must include at least one frame.

        Args:
            start: The first frame; ``None`` starts at the beginning.
            stop: One past the last frame; ``None`` runs to the end.
        """
        if not range(self.frames)[start:stop]:
            raise ValueError(f"the window {start}:{stop} holds none of the {self.frames} frames")
        return map_tensors(self, lambda x: x[:, start:stop])

    def flat(self) -> Any:
        """Return all ``B * T`` frames as an ordinary channel, track after track."""
        return map_tensors(self.channel, lambda x: x.flatten(0, 1))

    def take(self, rows: slice | Tensor) -> "Tracks":
        """Return some of the tracks.

        Args:
            rows: A slice, a 1-D tensor of indices or a ``[B]`` Boolean mask.
        """
        return map_tensors(self, lambda x: x[rows])

    def to(self, device: Device = None, dtype: torch.dtype | None = None) -> "Tracks":
        """Return the tracks on another device or at another precision.

        Args:
            device: The target device; ``None`` keeps the current one.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``; ``None`` keeps the current one.
        """
        return convert(self, device, dtype)


def group_frames(channel: Channels, frames: int) -> Tracks:
    """Build time-varying channels, in which every ``frames`` consecutive samples form one track.

    Args:
        channel: A ``Channel``, ``DenseChannel`` or ``MultiUserChannel`` with ``B * T`` samples (or groups).
        frames: The number of frames in a track, ``T``. It must divide the number of samples.

    Returns:
        :class:`Tracks` whose tensors begin with ``[B, T]``.
    """
    if not isinstance(channel, Channels):
        raise ValueError(f"group_frames takes a channel of users or of groups, got {type(channel).__name__}")
    tracks, left = divmod(channel.samples, checks.integer("frames", frames))
    if left or not tracks:
        raise ValueError(
            f"{channel.samples:,} {'groups' if users_of(channel) else 'samples'} do not fill whole tracks of "
            f"{frames} frames: {left} are left over"
        )
    return Tracks(by_track(channel, frames))


def by_track(batch: Batch, frames: int) -> Batch:
    """``[B * T, ...]`` tensors to ``[B, T, ...]``."""
    return map_tensors(batch, lambda x: x.unflatten(0, (-1, frames)))


def flattened(channel: Any, system: System) -> tuple[Any, System]:
    """Tracks as an ordinary channel, with each track's power for all of its frames. Others stay."""
    if not isinstance(channel, Tracks):
        return channel, system
    if has_many_powers(system):
        powers = torch.as_tensor(system.power_dbm)
        if len(powers) != channel.samples:
            raise ValueError(f"power_dbm has {len(powers)} entries, but there are {channel.samples} tracks")
        system = replace(system, power_dbm=powers.repeat_interleave(channel.frames))
    return channel.flat(), system


def flat_design(design: Batch, tracks: Tracks) -> Batch:
    """A ``[B, T, ...]`` design for ``tracks`` as one for ``tracks.flat()``."""
    shape = [tracks.samples, tracks.frames]
    if not isinstance(design, tuple) or any(list(part.shape[:2]) != shape for part in design):
        raise ValueError(f"each part of a design for these tracks must begin with [tracks, frames] = {shape}")
    return map_tensors(design, lambda x: x.flatten(0, 1))
