"""Given channels, split for training, validation and test, and the record of which ones a model has seen.

Those users are known by their values and not by their file. So they are found again in a copy, in a part of
the file, under other ``fractions`` and in a generator.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...numerics import checks, copy_with, draws, warn
from ...physics import (
    Channel,
    Channels,
    MultiUserChannel,
    Tracks,
    fingerprint,
    group_frames,
    group_users,
    map_tensors,
    single_users,
    tensors_of,
)
from .base import ChannelSource, Drawn, check_split

_HASHED_AT_ONCE = 4096


class StoredChannels(ChannelSource):
    """Splits given channels into training, validation and test sets.

    The split depends only on the number of users and on ``fractions``, never on the seed, so a later
    evaluation finds the same test users. The additional split ``"all"`` holds all users in their stored
    order, but for any that a model in the evaluation has learned from. The training split gives its users
    once in order, and then draws them with replacement.

    With ``users``, groups are formed within a split. The groups of a :class:`MultiUserChannel` and the tracks
    of :class:`Tracks` are never cut: they are split as whole samples. With ``frames``, consecutive samples
    form the groups, and consecutive groups form the tracks. The splits then depend on ``frames``, so evaluate
    with the value that you trained with.

    Config names: ``data=file``, ``data=munich`` and ``data=munich_site``.

    Args:
        channel: Paths or matrices of single users, groups or tracks, as from :func:`load_channels`.
        fractions: The fractions of the samples for (training, validation, test), which sum to 1.
        **options: ``seed``, ``gain_error``, ``angle_error_deg``, ``nmse``, ``block_direct``, ``users``,
            ``weights``, ``sides``, ``frames``, ``delay_frames``, ``warmup_frames`` and ``coupling``, as in
            :class:`ChannelSource`.
    """

    _track_length = 1  # as stored. A copy from ``snapshots`` keeps it, and draws the first frames alone.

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
        """Find which stored samples belong to a split.

        Args:
            split: ``"train"``, ``"validation"``, ``"test"`` or ``"all"``.

        Returns:
            The ``[N]`` indices of its stored users, groups or tracks, in increasing order.
        """
        check_split(split, self._rows)
        if len(self._rows[split]) < self._rows_per_sample:
            lack = "none" if self._rows_per_sample == 1 else f"no group of {self.users}"
            kind = "users" if self._track_length == 1 else "tracks"
            raise ValueError(f"{len(self._rows['all'])} {kind} leave {lack} for the {split} split")
        return self._rows[split]

    def size(self, split: str) -> int:
        return len(self.rows(split)) // self._rows_per_sample

    def left_over(self, split: str) -> int:
        """Return the number of users of a split who do not fill a last group.

        Args:
            split: ``"train"``, ``"validation"``, ``"test"`` or ``"all"``.
        """
        return len(self.rows(split)) % self._rows_per_sample

    def fingerprints(self, rows: Tensor) -> Tensor:
        # [N, n] hashes of the users and frames in these stored samples.
        frames = (rows[:, None] * self._track_length + torch.arange(self._track_length)).flatten()
        device = next(tensors_of(self.channel)).device
        parts = [
            fingerprints_of(self.channel.take(some.to(device))) for some in frames.split(_HASHED_AT_ONCE)
        ]
        return torch.cat(parts).view(len(rows), -1)

    def training_users(self) -> Tensor:
        # The hashes of all users that training and validation may draw.
        return self.fingerprints(torch.cat([self._rows["train"], self._rows["validation"]]))

    def restricted(self, split: str, rows: Tensor) -> Self:
        # A copy in which that split has these stored samples.
        left_out = self.left_out + len(self._rows[split]) - len(rows)
        return copy_with(self, _rows=self._rows | {split: rows}, left_out=left_out)

    def _members(self, index: Tensor, users: int) -> Tensor:
        return index[:, None] * users + torch.arange(users, device=index.device)

    def _channels(self, split: str, index: Tensor) -> Drawn:
        rows, position, users = self.rows(split), index.cpu(), self.users or 1
        if isinstance(self.channel, MultiUserChannel):
            position = position[::users] // users
        if split == "train":  # past the first pass, which is in order, users come at random
            chance = draws.uniforms(self.seed, split, "row", position, (1,))[:, 0]
            position = position.where(position < len(rows), (chance * len(rows)).long())
        within = torch.arange(self.frames or 1, device="cpu")
        frames = (rows[position, None] * self._track_length + within).flatten()
        taken = self.channel.take(frames.to(next(tensors_of(self.channel)).device)).to(index.device)
        if not isinstance(taken, MultiUserChannel):
            return Drawn(taken)
        taken = map_tensors(taken, lambda x: x[:, :users])
        return Drawn(taken.flat(), taken.weights)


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
    if users is not None and not isinstance(channel, MultiUserChannel):
        channel = group_users(channel, users)
    return group_frames(channel, frames).flat(), frames


ATTRIBUTE = "_training_users"


def fingerprints_of(batch: Any) -> Tensor:
    """Return ``[B, n]`` hashes on the CPU, one for each user and frame of a sample.

    A user whom no path reaches has the hash 0, since all such users look alike.
    """
    users = single_users(batch.flat() if isinstance(batch, Tracks) else batch)
    links = (users.tr.gain, users.ir.gain) if isinstance(users, Channel) else (users.tr, users.ir)
    direct, reflected = ((link != 0).flatten(1).any(1) for link in links)
    return (fingerprint(users) * (direct | reflected)).view(batch.samples, -1).cpu()


def training_users(model: nn.Module) -> Tensor:
    """Return the hashes of the users that ``model``, or a model within it, was trained or selected on."""
    return distinct_users(vars(module)[ATTRIBUTE] for module in model.modules() if ATTRIBUTE in vars(module))


def record_training_users(model: nn.Module, fingerprints: Tensor) -> None:
    """Add these users to those of ``model``."""
    if fingerprints.numel():
        vars(model)[ATTRIBUTE] = distinct_users([training_users(model), fingerprints])


def distinct_users(parts: Iterable[Tensor]) -> Tensor:
    """Return the distinct hashes but 0."""
    empty = torch.zeros(0, dtype=torch.int64, device="cpu")
    everyone = torch.cat([empty, *(part.flatten() for part in parts)]).unique()
    return everyone[everyone != 0]
