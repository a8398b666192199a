"""Reproducible, indexed channels for training, validation and test.

Sample ``i`` of a split depends only on the seed: not on the batch, the worker, the rank or the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...numerics import MAX_FRAMES, MAX_USERS, checks, copy_with, draws, keep_freed_memory
from ...physics import (
    AnyChannel,
    Channel,
    DenseChannel,
    System,
    Weights,
    check_sides,
    check_weights,
    for_lone_elements,
    group_frames,
    group_users,
    squints,
    without_direct,
)
from ..coupling import Coupling, Shapes
from .estimation import Errors, as_matrices

_TIME = ("frames", "delay_frames", "warmup_frames")


class Drawn(NamedTuple):
    """Single users, and the ``[B, U]`` weights and sides that came with them."""

    users: AnyChannel
    weights: Tensor | None = None
    sides: Tensor | None = None


class ChannelSource(ABC):
    """Base class of channel sources, which give true channels and their estimates by split and index.

    :class:`SyntheticChannels` and :class:`StoredChannels` take all arguments below but ``has_paths`` as
    keywords. A model designs from the estimate, and is scored on the true channel. Sample ``i`` of a split is
    the same for any batch size, worker, rank or device.

    Args:
        has_paths: Whether the channels are paths, and not matrices. The subclass sets it.
        seed: The seed of all random draws.
        gain_error: For paths only. The bound of the uniform relative error of each gain, as in
            :func:`perturb`.
        angle_error_deg: For paths only. The bound of the uniform error of each angle.
        nmse: The normalised mean squared error of a white error on each matrix, linear. Paths then become
            matrices, so only the models that need no angles serve them.
        block_direct: Remove the direct TX-RX link. The other two links do not change.
        users: Make each sample a multi-user group of this size, at most 256.
        weights: ``[U]`` non-negative weights of a group's users, as in :func:`group_users`. It needs
            ``users``.
        sides: ``[U]`` values, 0 for a user in front of the surface and 1 for one behind it. It needs
            ``users``.
        frames: Make each sample a track of this many consecutive frames, at most 65,536.
        delay_frames: The CSI delay (outdated CSI): the estimate of a frame is that of this many frames
            earlier. The first ``delay_frames`` frames have no estimate, and are left out of the tracks.
            Pilots always pass through the current channel.
        warmup_frames: The number of first frames of a track that an evaluation runs but does not score.
            ``delay_frames + warmup_frames`` must be less than ``frames``.
        coupling: A :class:`Coupling` of the IRS elements, which makes each channel a :class:`CoupledChannel`.
            It is applied last, to the true channel and to the estimate.

    Attributes:
        has_paths: Whether :meth:`draw` returns paths. It is false for matrices, and so with ``coupling`` or
            ``nmse``.
        from_paths: Whether the source builds matrices from paths. They then follow the system's element
            spacing, element pattern and beam squint.
    """

    _arguments: dict[str, Any]
    system: System | None = None
    left_out = 0  # stored samples that a model has learned from

    def __init__(
        self,
        has_paths: bool,
        *,
        seed: int = 0,
        gain_error: float = 0.0,
        angle_error_deg: float = 0.0,
        nmse: float = 0.0,
        block_direct: bool = False,
        users: int | None = None,
        weights: Weights = None,
        sides: Weights = None,
        frames: int | None = None,
        delay_frames: int = 0,
        warmup_frames: int = 0,
        coupling: Coupling | None = None,
    ) -> None:
        if not isinstance(coupling, Coupling | None):
            raise ValueError(f"coupling must be an irstorch.Coupling or DipoleCoupling, got {coupling!r}")
        self.errors = Errors(gain_error, angle_error_deg, nmse)
        self.errors.check(Channel if has_paths else DenseChannel)
        self.coupling, self.from_paths = coupling, has_paths and (coupling is not None or nmse > 0)
        self.frames = None if frames is None else checks.integer("frames", frames, 1, MAX_FRAMES)
        self.delay_frames = checks.integer("delay_frames", delay_frames, 0)
        self.warmup_frames = checks.integer("warmup_frames", warmup_frames, 0)
        _check_frames(self.frames, self.delay_frames, self.warmup_frames)
        self.has_paths, self.seed = has_paths and not self.from_paths, checks.integer("seed", seed, 0)
        self.block_direct = checks.flag("block_direct", block_direct)
        self.users = None if users is None else checks.integer("users", users, 1, MAX_USERS)
        for name, given in (("weights", weights), ("sides", sides)):
            if given is not None and self.users is None:
                raise ValueError(f"{name} are those of the users in a group, so they need users=")
        self.weights = None if weights is None else check_weights(weights, self.users or 1)
        self.sides = None if sides is None else check_sides(sides, self.users or 1)

    @abstractmethod
    def size(self, split: str) -> int | None:
        """Count the samples of a split.

        Args:
            split: ``"train"``, ``"validation"`` or ``"test"``; for stored channels also ``"all"``.

        Returns:
            The number of users, groups or tracks; ``None`` if it is unlimited.
        """

    def draw(self, split: str, index: Tensor) -> tuple[Any, Any]:
        """Return the true channels with the given indices, and their estimates.

        Args:
            split: ``"train"``, ``"validation"`` or ``"test"``; for stored channels also ``"all"``.
            index: ``[B]`` integer indices within the split, such as ``torch.arange(100)``.

        Returns:
            The pair ``(truth, estimate)`` on the device of ``index``, each with ``B`` samples. They are
            :class:`MultiUserChannel` objects with ``users``, and :class:`Tracks` with ``frames``.
        """
        self.size(split)
        keep_freed_memory()
        members = index if self.users is None else self._members(index, self.users).flatten()
        truth, weights, sides = self._channels(split, members)
        truth = without_direct(truth) if self.block_direct else truth
        numbers = members if self.frames is None else self._frame_numbers(members, self.frames)
        system = self.system and (self.system if self.coupling is None else for_lone_elements(self.system))
        estimate = self.errors.numbered(
            truth, self.seed, "test" if split == "all" else split, numbers, system
        )
        truth = as_matrices(truth, system) if self.errors.nmse else truth
        both: list[Any] = [self._coupled(x) for x in ([truth] if estimate is truth else [truth, estimate])]
        if self.users is not None:
            weights = weights if self.weights is None else self.weights
            sides = sides if self.sides is None else self.sides
            both = [group_users(channel, self.users, weights, sides) for channel in both]
        if self.frames is None:
            return both[0], both[-1]
        both = [group_frames(channel, self.frames) for channel in both]
        if not self.delay_frames:
            return both[0], both[-1]
        return both[0].window(self.delay_frames), both[-1].window(0, self.frames - self.delay_frames)

    def states(self, split: str, index: Tensor) -> Tensor:
        # [B], or on tracks [B, T]: the int64 numbers that fix the pilot noise and random phases of draw().
        states = draws.Streams.numbered(
            index, self.seed, "test" if split == "all" else split, "pilots"
        ).states
        if self.frames is None:
            return states
        return draws.mix(states[:, None] + torch.arange(self.delay_frames, self.frames, device=index.device))

    def snapshots(self) -> Self:
        """Return the source of the first frame of each track, or this source if it has no tracks."""
        return self if self.frames is None else copy_with(self, frames=None, delay_frames=0, warmup_frames=0)

    def sized_for(self, system: System) -> Self:
        """Return a copy of the source whose matrices, if it makes any, have the sizes of ``system``.

        Args:
            system: Gives the array sizes and the subcarriers.
        """
        return copy_with(self, system=system)

    def settings(self) -> list[str]:
        """Return the names of the settings that :meth:`changed` takes."""
        return [*vars(self.errors), "block_direct", "users", "weights", "sides", *_TIME, "coupling"]

    def changed(self, **changes: Any) -> Self:
        """Return a new source with some settings changed.

        Args:
            **changes: New values for arguments of the source or of its channel model, such as
                ``block_direct=True``.
        """
        return type(self)(**self._arguments | changes)

    def _coupled(self, users: AnyChannel) -> AnyChannel:
        if self.coupling is None:
            return users
        if self.system is None:
            raise ValueError("coupling needs the sizes of the arrays: draw from source.sized_for(system)")
        return self.coupling(users, self.system, self._surface_sizes(self.system))

    def _surface_sizes(self, system: System) -> Shapes:
        return [system.irs]

    def _frame_numbers(self, members: Tensor, frames: int) -> Tensor:
        """A number for each user in each frame, which fixes the error of its estimate."""
        users = draws.mix(members).view(-1, 1, self.users or 1)
        each = users + torch.arange(frames, device=members.device)[:, None]
        return draws.mix(each).flatten() % draws.MAX_SAMPLES

    @abstractmethod
    def _members(self, index: Tensor, users: int) -> Tensor:
        """``[B, U]`` numbers of the users in the groups at ``index``."""

    @abstractmethod
    def _channels(self, split: str, index: Tensor) -> Drawn:
        """Return the users with these indices, ordered by sample, then by frame, then by user."""


def _check_frames(frames: int | None, delay: int, warmup: int) -> None:
    for name, count in (("delay_frames", delay), ("warmup_frames", warmup)):
        if count and frames is None:
            raise ValueError(f"{name} counts the frames of a track, so it needs frames= (data.frames)")
    if frames is not None and delay + warmup >= frames:
        given = " and ".join(f"{name}={n}" for name, n in zip(_TIME[1:], (delay, warmup), strict=True) if n)
        raise ValueError(f"{given} leaves no frame to score in a track of {frames} frames")


def needs_angles(system: System) -> str | None:
    """Return the name of a system setting that needs path angles, which matrices lack; or ``None``."""
    if system.irs_pattern is not None:
        return "irs_pattern"
    return "squint" if system.squint and squints(system) else None


def check_split(split: str, known: Sequence[str] | dict[str, Tensor]) -> None:
    if not isinstance(split, str) or split not in known:
        raise ValueError(f"split must be one of {', '.join(known)}; got {split!r}")
