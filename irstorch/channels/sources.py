"""Numbered channels for training, validation and test.

Sample i of a split depends on the seed alone: not on the batch, the worker, the rank or the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..numerics import checks, draws
from ..numerics.limits import MAX_FRAMES, MAX_USERS, keep_freed_memory
from ..physics.channel import (
    AnyChannel,
    Channel,
    DenseChannel,
    without_direct,
)
from ..physics.groups import Weights, check_sides, check_weights, group_users
from ..physics.system import System, squints
from ..physics.tracks import group_frames
from .coupling import Coupling, Shapes
from .estimation import Errors

_TIME = ("frames", "delay_frames", "warmup_frames")


class Drawn(NamedTuple):
    """Single users, and the ``[B, U]`` weights and sides that came with them."""

    users: AnyChannel
    weights: Tensor | None = None
    sides: Tensor | None = None


class ChannelSource(ABC):
    """Channels with the estimates that models get to see.

    Args:
        seed: Fixes every draw.
        gain_error, angle_error_deg, nmse: As in :func:`irstorch.perturb`.
        block_direct: Take away the TX-RX link. The other two links stay as they were.
        users: Make each sample a group of this many users.
        weights, sides: One for each user of a group, as in :func:`irstorch.group_users`.
        frames: Make each sample a track of this many frames.
        delay_frames: The estimate of a frame is that of so many frames before. The first so many frames have
            none, and are left out of the tracks.
        warmup_frames: So many first frames of a track are run, but not scored in an evaluation.
        coupling: A ``Coupling`` of the IRS's elements, which makes each channel a ``CoupledChannel``. It is
            applied last, to the truth and to the estimate.

    Attributes:
        has_paths: False for matrices.
        from_paths: Its matrices are made from paths, and so follow the system's pitch, pattern and squint.
    """

    _arguments: dict[str, Any]
    sides: Tensor | None = None
    frames: int | None = None
    delay_frames = warmup_frames = 0
    coupling: Coupling | None = None
    system: System | None = None
    from_paths = False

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
        self.coupling, self.from_paths = coupling, has_paths and coupling is not None
        self.frames = None if frames is None else checks.integer("frames", frames, 1, MAX_FRAMES)
        self.delay_frames = checks.integer("delay_frames", delay_frames, 0)
        self.warmup_frames = checks.integer("warmup_frames", warmup_frames, 0)
        _check_frames(self.frames, self.delay_frames, self.warmup_frames)
        self.has_paths, self.seed = has_paths and coupling is None, checks.integer("seed", seed, 0)
        self.errors = Errors(gain_error, angle_error_deg, nmse)
        self.errors.check(Channel if has_paths else DenseChannel)
        self.block_direct = checks.flag("block_direct", block_direct)
        self.users = None if users is None else checks.integer("users", users, 1, MAX_USERS)
        for name, given in (("weights", weights), ("sides", sides)):
            if given is not None and self.users is None:
                raise ValueError(f"{name} are those of the users in a group, so they need users=")
        self.weights = None if weights is None else check_weights(weights, self.users or 1)
        self.sides = None if sides is None else check_sides(sides, self.users or 1)

    @abstractmethod
    def size(self, split: str) -> int | None:
        """The samples in ``"train"``, ``"validation"`` or ``"test"``; ``None`` is without end."""

    def draw(self, split: str, index: Tensor) -> tuple[Any, Any]:
        """The true channels at ``index`` and their estimates, on the device of ``index``."""
        self.size(split)
        keep_freed_memory()
        members = index if self.users is None else self._members(index, self.users).flatten()
        truth, weights, sides = self._channels(split, members)
        truth = without_direct(truth) if self.block_direct else truth
        numbers = members if self.frames is None else self._frame_numbers(members, self.frames)
        estimate = self.errors.numbered(truth, self.seed, "test" if split == "all" else split, numbers)
        both: list[Any] = [self._coupled(truth)]
        both += both if estimate is truth else [self._coupled(estimate)]
        if self.users is not None:
            weights = weights if self.weights is None else self.weights
            sides = sides if self.sides is None else self.sides
            both = [group_users(channel, self.users, weights, sides) for channel in both]
        if self.frames is None:
            return both[0], both[1]
        tracks, estimates = (group_frames(channel, self.frames) for channel in both)
        return tracks.window(self.delay_frames), estimates.window(0, self.frames - self.delay_frames)

    def snapshots(self) -> Self:
        """The source of each track's first frame; itself, if it has no tracks."""
        if self.frames is None:
            return self
        other = copy(self)
        other.frames, other.delay_frames, other.warmup_frames = None, 0, 0
        return other

    def sized_for(self, system: System) -> Self:
        """The same source, with matrices of ``system``'s sizes if it makes any."""
        other = copy(self)
        other.system = system
        return other

    def settings(self) -> list[str]:
        """The names that :meth:`changed` takes."""
        return [*vars(self.errors), "block_direct", "users", "weights", "sides", *_TIME, "coupling"]

    def changed(self, **changes: Any) -> Self:
        """The same source, with other arguments of its own or of its model."""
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
        """The users with these numbers: sample after sample, frame after frame, and user after user."""


def _check_frames(frames: int | None, delay: int, warmup: int) -> None:
    for name, count in (("delay_frames", delay), ("warmup_frames", warmup)):
        if count and frames is None:
            raise ValueError(f"{name} counts the frames of a track, so it needs frames= (data.frames)")
    if frames is not None and delay + warmup >= frames:
        given = " and ".join(f"{name}={n}" for name, n in zip(_TIME[1:], (delay, warmup), strict=True) if n)
        raise ValueError(f"{given} leaves no frame to score in a track of {frames} frames")


def needs_angles(system: System) -> str | None:
    """A setting that matrices cannot follow, if the system has one."""
    if system.irs_pattern is not None:
        return "irs_pattern"
    return "squint" if squints(system) else None


def check_split(split: str, known: Sequence[str] | dict[str, Tensor]) -> None:
    if not isinstance(split, str) or split not in known:
        raise ValueError(f"split must be one of {', '.join(known)}; got {split!r}")
