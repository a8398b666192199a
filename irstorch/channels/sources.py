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
from ..numerics.notices import warn
from ..numerics.settings import settings_of, with_settings
from ..physics.channel import (
    AnyChannel,
    Channel,
    DenseChannel,
    map_tensors,
    real_dtype,
    tensors_of,
    without_direct,
)
from ..physics.groups import Channels, MultiUserChannel, Weights, check_sides, check_weights, group_users
from ..physics.surfaces.base import surface_of
from ..physics.system import System, squints
from ..physics.tracks import Tracks, group_frames
from .base import drawing_method, drawn_by, tried_out
from .estimation import Errors
from .fixed_site import FixedSite
from .geometry import Geometry
from .rician import Rician
from .rician_site import RicianSite
from .saleh_valenzuela import SalehValenzuela
from .tr38901 import TR38901
from .track_streams import TrackStreams
from .two_hop import TwoHop

_HAS_PATHS: dict[type, bool] = {
    SalehValenzuela: True,
    Geometry: True,
    Rician: False,
    TwoHop: False,
    TR38901: False,
    RicianSite: False,
    FixedSite: False,
}
_TIME = ("frames", "delay_frames", "warmup_frames")
_USER_STRIDE = draws.MAX_SAMPLES // 1024  # between the numbers of a group's users, which fix their draws


class _Drawn(NamedTuple):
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

    Attributes:
        has_paths: False for matrices.
    """

    _arguments: dict[str, Any]
    sides: Tensor | None = None
    frames: int | None = None
    delay_frames = warmup_frames = 0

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
    ) -> None:
        self.frames = None if frames is None else checks.integer("frames", frames, 1, MAX_FRAMES)
        self.delay_frames = checks.integer("delay_frames", delay_frames, 0)
        self.warmup_frames = checks.integer("warmup_frames", warmup_frames, 0)
        _check_frames(self.frames, self.delay_frames, self.warmup_frames)
        self.has_paths, self.seed = has_paths, checks.integer("seed", seed, 0)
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
        both: Any = (
            truth,
            self.errors.numbered(truth, self.seed, "test" if split == "all" else split, numbers),
        )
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
        return self

    def settings(self) -> list[str]:
        """The names that :meth:`changed` takes."""
        return ["gain_error", "angle_error_deg", "nmse", "block_direct", "users", "weights", "sides", *_TIME]

    def changed(self, **changes: Any) -> Self:
        """The same source, with other arguments of its own or of its model."""
        return type(self)(**self._arguments | changes)

    def _frame_numbers(self, members: Tensor, frames: int) -> Tensor:
        """A number for each user in each frame, which fixes the error of its estimate."""
        frame = torch.arange(frames, device=members.device)[:, None]
        return (
            draws.mix(draws.mix(members).view(-1, 1, self.users or 1) + frame).flatten() % draws.MAX_SAMPLES
        )

    @abstractmethod
    def _members(self, index: Tensor, users: int) -> Tensor:
        """``[B, U]`` numbers of the users in the groups at ``index``."""

    @abstractmethod
    def _channels(self, split: str, index: Tensor) -> _Drawn:
        """The users with these numbers: sample after sample, frame after frame, and user after user."""


class SyntheticChannels(ChannelSource):
    """Endless channels from a statistical model. The three splits never share a draw.

    A group's first user is the single user of its number, and a larger group adds users to a smaller one.

    Args:
        model: A ``SalehValenzuela``, which is the default, a ``Rician``, a ``Geometry``, a ``TwoHop``, or a
            ``ChannelModel`` of your own.
        dtype: The real precision. It does not change which channels are drawn.
        system: The sizes of matrices. Evaluation and training fill in their own. A model of your own
            gets ``System()`` until then.
        correlation: Of a fading model's scattered part, from one frame of a track to the next. Angles,
            positions and lines of sight stay. In the paper's model, every path's gain fades.
        options: ``seed``, ``gain_error``, ``angle_error_deg``, ``nmse``, ``block_direct``, ``users``,
            ``weights``, ``sides``, ``frames``, ``delay_frames`` and ``warmup_frames``, as for any source.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        dtype: torch.dtype = torch.float32,
        system: System | None = None,
        correlation: float = 0.0,
        **options: Any,
    ) -> None:
        self.model: Any
        self.model = SalehValenzuela() if model is None else model
        self.dtype = real_dtype(dtype)
        self.system = system
        has_paths = (
            True if drawing_method(self.model) == "from_uniforms" else _HAS_PATHS.get(type(self.model))
        )
        if has_paths is None and system is not None:
            has_paths = isinstance(tried_out(self.model, system), Channel)
        # A user's model shows its kind once there is a system to try it on. Until then, the errors tell.
        super().__init__(not options.get("nmse") if has_paths is None else has_paths, **options)
        self._arguments = {
            "model": self.model,
            "dtype": dtype,
            "system": system,
            "correlation": correlation,
            **options,
        }
        self.correlation = checks.number("correlation", correlation, -1, 1)
        _check_time_axis(self.model, self.frames, self.correlation)

    def size(self, split: str) -> None:
        _check_split(split, draws.SPLITS)

    def sized_for(self, system: System) -> Self:
        if type(self.model) not in _HAS_PATHS and system is not self.system:
            return super().changed(system=system)
        other = copy(self)
        other.system = system
        return other

    def settings(self) -> list[str]:
        return [*super().settings(), "correlation", *settings_of(self.model)]

    def changed(self, **changes: Any) -> Self:
        own = {name: changes.pop(name) for name in settings_of(self.model) if name in changes}
        return super().changed(model=with_settings(self.model, **own), **changes)

    def _members(self, index: Tensor, users: int) -> Tensor:
        return index[:, None] + torch.arange(users, device=index.device) * _USER_STRIDE

    def _channels(self, split: str, index: Tensor) -> _Drawn:
        streams = draws.Streams(draws.Streams.numbered(index, self.seed, split).states, self.users or 1)
        streams = streams if self.frames is None else TrackStreams(streams, self.frames, self.correlation)
        if drawing_method(self.model) == "from_uniforms":
            uniforms = draws.uniforms(self.seed, split, "channel", index, self.model.draw_shape)
            if isinstance(streams, TrackStreams):
                return _Drawn(self.model.tracks_from(uniforms, streams, self.dtype))
            return _Drawn(self.model.from_uniforms(uniforms, self.dtype))
        if type(self.model) in _HAS_PATHS:
            if not self.has_paths and self.system is not None and (unused := needs_angles(self.system)):
                raise ValueError(f"{unused} acts on paths, and {type(self.model).__name__} draws matrices")
            channel = self.model.draw(streams, self.system, self.dtype)
        else:
            channel = drawn_by(self.model, streams, self.system or System(), self.dtype)
            self.errors.check(type(channel))
        return _Drawn(channel, sides=self._placed(streams))

    def _placed(self, streams: draws.Streams) -> Tensor | None:
        """The sides of the users of a ``Geometry``, where the surface has two."""
        if (
            not isinstance(self.model, Geometry)
            or self.system is None
            or not surface_of(self.system).two_sided
        ):
            return None
        if self.sides is not None:
            raise ValueError(
                "a Geometry places its users on the sides by their positions, so leave out sides"
            )
        if self.users is None and self.model.reaches_behind():
            raise ValueError(
                "some of these users stand behind the surface, which only groups record: add users=1"
            )
        return self.model.sides(streams).view(-1, self.users or 1)


class StoredChannels(ChannelSource):
    """Given channels, one for each user, split by user. The further split ``"all"`` keeps their order.

    Who is in which split depends on the number of users and on ``fractions``, never on the seed, so a
    later evaluation finds the same test users. Training draws its users with replacement. With ``users``,
    groups are formed within a split. The groups of a ``MultiUserChannel`` stay whole, and are split instead.
    So do ``Tracks``. With ``frames``, consecutive samples form the groups, and consecutive groups the tracks.

    Args:
        fractions: Shares of the users for training, validation and test.
        options: ``seed``, ``gain_error``, ``angle_error_deg``, ``nmse``, ``block_direct``, ``users``,
            ``weights``, ``sides``, ``frames``, ``delay_frames`` and ``warmup_frames``, as for any source.
    """

    def __init__(
        self, channel: Channels | Tracks, *, fractions: Sequence[float] = (0.7, 0.1, 0.2), **options: Any
    ) -> None:
        if not isinstance(channel, Channels | Tracks):
            raise ValueError(f"channel must be one of irstorch's channels, got {type(channel).__name__}")
        self._arguments = {"channel": channel, "fractions": fractions, **options}
        channel, options["frames"] = _frames_in_a_row(channel, options.get("frames"), options.get("users"))
        links: Channels = channel
        if isinstance(channel, MultiUserChannel):
            links, options = channel.links, options | {"users": options.get("users") or channel.users}
            if checks.integer("users", options["users"]) > channel.users:
                raise ValueError(
                    f"users={options['users']}, but the stored groups have {channel.users} users"
                )
            if (kept := options["users"]) < channel.users:
                warn(f"the stored groups have {channel.users} users, and users={kept} keeps the first {kept}")
        super().__init__(isinstance(links, Channel), **options)
        shares = checks.triple("fractions", fractions, "train, validation, test", 0, 1)
        if abs(sum(shares) - 1) > 1e-6:
            raise ValueError(f"fractions must sum to 1, got {list(shares)}")
        self._track_length = self.frames or 1
        self.channel, count = channel, channel.samples // self._track_length
        self._rows_per_sample = 1 if isinstance(channel, MultiUserChannel) else self.users or 1
        validation, test = (max(int(share > 0), round(share * count)) for share in shares[1:])
        everyone = torch.arange(count)
        parts = draws.mix(everyone, draws.key_of("split")).argsort().tensor_split([test, test + validation])
        self._rows = {"all": everyone} | {
            k: v.sort().values for k, v in zip(draws.SPLITS[::-1], parts, strict=True)
        }

    def rows(self, split: str) -> Tensor:
        """The users of a split, as rows of the channel; or its groups, or its tracks."""
        _check_split(split, self._rows)
        if len(self._rows[split]) < self._rows_per_sample:
            lack = "none" if self._rows_per_sample == 1 else f"no group of {self.users}"
            kind = "users" if self._track_length == 1 else "tracks"
            raise ValueError(f"{len(self._rows['all'])} {kind} leave {lack} for the {split} split")
        return self._rows[split]

    def size(self, split: str) -> int:
        return len(self.rows(split)) // self._rows_per_sample

    def left_over(self, split: str) -> int:
        """The users of a split who do not fill a last group."""
        return len(self.rows(split)) % self._rows_per_sample

    def _members(self, index: Tensor, users: int) -> Tensor:
        return index[:, None] * users + torch.arange(users, device=index.device)

    def _channels(self, split: str, index: Tensor) -> _Drawn:
        rows, position, users = self.rows(split), index.cpu(), self.users or 1
        if isinstance(self.channel, MultiUserChannel):
            position = position[::users] // users
        if split == "train":  # past the first pass, which is in order, users come at random
            chance = draws.uniforms(self.seed, split, "row", position, (1,))[:, 0]
            position = position.where(position < len(rows), (chance * len(rows)).long())
        frames = (
            rows[position, None] * self._track_length + torch.arange(self.frames or 1, device="cpu")
        ).flatten()
        taken = self.channel.take(frames.to(next(tensors_of(self.channel)).device)).to(index.device)
        if not isinstance(taken, MultiUserChannel):
            return _Drawn(taken)
        taken = map_tensors(taken, lambda x: x[:, :users])
        return _Drawn(taken.flat(), taken.weights)


def _frames_in_a_row(
    channel: Channels | Tracks, frames: int | None, users: int | None
) -> tuple[Channels, int | None]:
    """The stored samples, track after track, and the length of a track."""
    if isinstance(channel, Tracks):
        if frames is not None and checks.integer("frames", frames) > channel.frames:
            raise ValueError(f"frames={frames}, but the stored tracks have {channel.frames} frames")
        if users not in (None, 1) and channel.users is None:
            raise ValueError(f"users={users}, but the stored tracks are of single users")
        return channel.window(0, frames).flat(), frames or channel.frames
    if frames is None:
        return channel, None
    grouped = (
        channel if users is None or isinstance(channel, MultiUserChannel) else group_users(channel, users)
    )
    return group_frames(grouped, frames).flat(), frames


def _check_frames(frames: int | None, delay: int, warmup: int) -> None:
    for name, count in (("delay_frames", delay), ("warmup_frames", warmup)):
        if count and frames is None:
            raise ValueError(f"{name} counts the frames of a track, so it needs frames= (data.frames)")
    if frames is not None and delay + warmup >= frames:
        given = " and ".join(f"{name}={n}" for name, n in zip(_TIME[1:], (delay, warmup), strict=True) if n)
        raise ValueError(f"{given} leaves no frame to score in a track of {frames} frames")


def _check_time_axis(model: Any, frames: int | None, correlation: float) -> None:
    """Refuse or point out a setting of time that would have no effect."""
    name, moves = type(model).__name__, hasattr(model, "speed_mps")
    if correlation and moves:
        raise ValueError(f"correlation is for fading models; the channels of {name} change by speed_mps")
    if frames is None and (correlation or (moves and model.speed_mps)):
        warn(f"{'correlation' if correlation else 'speed_mps'} has no effect without frames= (data.frames)")
    method = drawing_method(model)
    if (
        frames is not None
        and method != "draw"
        and not (method == "from_uniforms" and hasattr(model, "tracks_from"))
    ):
        raise ValueError(
            f"tracks need a model that defines draw(self, streams, system, dtype), and {name} has {method}"
        )


def needs_angles(system: System) -> str | None:
    """A setting that matrices cannot follow, if the system has one."""
    if system.irs_pattern is not None:
        return "irs_pattern"
    return "squint" if squints(system) else None


def _check_split(split: str, known: Sequence[str] | dict[str, Tensor]) -> None:
    if not isinstance(split, str) or split not in known:
        raise ValueError(f"split must be one of {', '.join(known)}; got {split!r}")
