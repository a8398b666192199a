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
from ..numerics.limits import MAX_USERS, keep_freed_memory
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
from .base import drawing_method, drawn_by, tried_out
from .estimation import Errors
from .fixed_site import FixedSite
from .geometry import Geometry
from .rician import Rician
from .rician_site import RicianSite
from .saleh_valenzuela import SalehValenzuela
from .two_hop import TwoHop

_HAS_PATHS: dict[type, bool] = {
    SalehValenzuela: True,
    Geometry: True,
    Rician: False,
    TwoHop: False,
    RicianSite: False,
    FixedSite: False,
}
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

    Attributes:
        has_paths: False for matrices.
    """

    _arguments: dict[str, Any]
    sides: Tensor | None = None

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
    ) -> None:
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
        estimate = self.errors.numbered(truth, self.seed, "test" if split == "all" else split, members)
        if self.users is None:
            return truth, estimate
        weights = weights if self.weights is None else self.weights
        sides = sides if self.sides is None else self.sides
        return group_users(truth, self.users, weights, sides), group_users(
            estimate, self.users, weights, sides
        )

    def sized_for(self, system: System) -> Self:
        """The same source, with matrices of ``system``'s sizes if it makes any."""
        return self

    def settings(self) -> list[str]:
        """The names that :meth:`changed` takes."""
        return ["gain_error", "angle_error_deg", "nmse", "block_direct", "users", "weights", "sides"]

    def changed(self, **changes: Any) -> Self:
        """The same source, with other arguments of its own or of its model."""
        return type(self)(**self._arguments | changes)

    @abstractmethod
    def _members(self, index: Tensor, users: int) -> Tensor:
        """``[B, U]`` numbers of the users in the groups at ``index``."""

    @abstractmethod
    def _channels(self, split: str, index: Tensor) -> _Drawn:
        """The users with these numbers."""


class SyntheticChannels(ChannelSource):
    """Endless channels from a statistical model. The three splits never share a draw.

    A group's first user is the single user of its number, and a larger group adds users to a smaller one.

    Args:
        model: A ``SalehValenzuela``, which is the default, a ``Rician``, a ``Geometry``, a ``TwoHop``, or a
            ``ChannelModel`` of your own.
        dtype: The real precision. It does not change which channels are drawn.
        system: The sizes of matrices. Evaluation and training fill in their own. A model of your own
            gets ``System()`` until then.
        options: ``seed``, ``gain_error``, ``angle_error_deg``, ``nmse``, ``block_direct``, ``users``,
            ``weights`` and ``sides``, as for any source.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        dtype: torch.dtype = torch.float32,
        system: System | None = None,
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
        self._arguments = {"model": self.model, "dtype": dtype, "system": system, **options}

    def size(self, split: str) -> None:
        _check_split(split, draws.SPLITS)

    def sized_for(self, system: System) -> Self:
        if type(self.model) not in _HAS_PATHS and system is not self.system:
            return super().changed(system=system)
        other = copy(self)
        other.system = system
        return other

    def settings(self) -> list[str]:
        return [*super().settings(), *settings_of(self.model)]

    def changed(self, **changes: Any) -> Self:
        own = {name: changes.pop(name) for name in settings_of(self.model) if name in changes}
        return super().changed(model=with_settings(self.model, **own), **changes)

    def _members(self, index: Tensor, users: int) -> Tensor:
        return index[:, None] + torch.arange(users, device=index.device) * _USER_STRIDE

    def _channels(self, split: str, index: Tensor) -> _Drawn:
        if drawing_method(self.model) == "from_uniforms":
            uniforms = draws.uniforms(self.seed, split, "channel", index, self.model.draw_shape)
            return _Drawn(self.model.from_uniforms(uniforms, self.dtype))
        streams = draws.Streams(draws.Streams.numbered(index, self.seed, split).states, self.users or 1)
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

    Args:
        fractions: Shares of the users for training, validation and test.
        options: ``seed``, ``gain_error``, ``angle_error_deg``, ``nmse``, ``block_direct``, ``users``,
            ``weights`` and ``sides``, as for any source.
    """

    def __init__(
        self, channel: Channels, *, fractions: Sequence[float] = (0.7, 0.1, 0.2), **options: Any
    ) -> None:
        if not isinstance(channel, Channels):
            raise ValueError(f"channel must be one of irstorch's channels, got {type(channel).__name__}")
        self._arguments = {"channel": channel, "fractions": fractions, **options}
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
        self.channel, count = channel, channel.samples
        self._rows_per_sample = 1 if isinstance(channel, MultiUserChannel) else self.users or 1
        validation, test = (max(int(share > 0), round(share * count)) for share in shares[1:])
        everyone = torch.arange(count)
        parts = draws.mix(everyone, draws.key_of("split")).argsort().tensor_split([test, test + validation])
        self._rows = {"all": everyone} | {
            k: v.sort().values for k, v in zip(draws.SPLITS[::-1], parts, strict=True)
        }

    def rows(self, split: str) -> Tensor:
        """The users of a split, as rows of the channel."""
        _check_split(split, self._rows)
        if len(self._rows[split]) < self._rows_per_sample:
            lack = "none" if self._rows_per_sample == 1 else f"no group of {self.users}"
            raise ValueError(f"{self.channel.samples} users leave {lack} for the {split} split")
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
        taken = self.channel.take(rows[position].to(next(tensors_of(self.channel)).device)).to(index.device)
        if not isinstance(taken, MultiUserChannel):
            return _Drawn(taken)
        taken = map_tensors(taken, lambda x: x[:, :users])
        return _Drawn(taken.flat(), taken.weights)


def needs_angles(system: System) -> str | None:
    """A setting that matrices cannot follow, if the system has one."""
    if system.irs_pattern is not None:
        return "irs_pattern"
    return "squint" if squints(system) else None


def _check_split(split: str, known: Sequence[str] | dict[str, Tensor]) -> None:
    if not isinstance(split, str) or split not in known:
        raise ValueError(f"split must be one of {', '.join(known)}; got {split!r}")
