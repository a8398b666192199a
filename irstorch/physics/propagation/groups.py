"""Multi-user channels: groups of users who share the TX, the IRS and one power budget."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import checks, require, to_real, traced
from .channel import AnyChannel, Channel, DenseChannel, Device, convert, first_tensor, map_tensors
from .sides import Sides, user_sides, with_user_sides

Weights = Tensor | Sequence[float] | Sequence[Sequence[float]] | None


class MultiUserChannel(NamedTuple):
    """Holds a batch of multi-user downlink channels. Create one with :func:`group_users`.

    Each sample is a group of ``U`` users who share the TX, the IRS and one power budget. ``System.rx``,
    ``rx_chains`` and ``streams`` describe one user.

    Attributes:
        links: A ``Channel`` or ``DenseChannel`` whose tensors begin with ``[B, U]``.
        weights: ``[B, U]``, each user's weight in the weighted sum rate.
    """

    links: AnyChannel
    weights: Tensor

    @property
    def samples(self) -> int:
        """The number of groups, B."""
        return len(self.weights)

    @property
    def users(self) -> int:
        """The users in each group, U."""
        return self.weights.shape[1]

    @property
    def sides(self) -> Tensor:
        """``[B, U]``, true for the users behind the surface."""
        return torch.zeros_like(self.weights, dtype=torch.bool)

    def flat(self) -> AnyChannel:
        """Return all ``B * U`` users as a single-user batch, group after group, keeping their ``sides``."""
        return map_tensors(_links_with_sides(self), lambda x: x.flatten(0, 1))

    def user(self, index: int) -> AnyChannel:
        """Return one user of each group as a single-user batch of size ``B``, keeping its ``sides``.

        Args:
            index: The user's position in the group, from 0 to ``U - 1``.
        """
        return map_tensors(_links_with_sides(self), lambda x: x[:, index])

    def take(self, rows: slice | Tensor) -> "MultiUserChannel":
        """Return some of the groups.

        Args:
            rows: A slice, a 1-D tensor of indices or a ``[B]`` Boolean mask.
        """
        return map_tensors(self, lambda x: x[rows])

    def to(self, device: Device = None, dtype: torch.dtype | None = None) -> "MultiUserChannel":
        """Return the channel on another device or at another precision.

        Args:
            device: The target device; ``None`` keeps the current one.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``; ``None`` keeps the current one.
        """
        return convert(self, device, dtype)


class _WithSides(NamedTuple):
    links: AnyChannel
    weights: Tensor
    sides: Tensor


class TwoSidedChannel(_WithSides, MultiUserChannel):  # type: ignore[misc]
    """Groups that were given sides. The others keep two fields, for the programs that unpack them."""

    __slots__ = ()


Channels = Channel | DenseChannel | MultiUserChannel


def group_users(
    channel: AnyChannel, users: int, weights: Weights = None, sides: Weights = None
) -> MultiUserChannel:
    """Build a multi-user channel, in which every ``users`` consecutive samples form one group.

    All users of a group get the TX-IRS link ``ti``, and any coupling ``ii``, of its first user.

    Args:
        channel: A ``Channel`` or ``DenseChannel`` with ``B * U`` samples.
        users: The number of users in a group, ``U``. It must divide the number of samples.
        weights: ``[U]`` or ``[B, U]`` non-negative weights of the sum rate; by default ones.
        sides: ``[U]`` or ``[B, U]``, with 0 for a user in front of the surface and 1 for a user behind it,
            whom only a two-sided surface such as ``STAR`` reaches. By default ``channel.sides``.

    Returns:
        A :class:`MultiUserChannel` of ``B`` groups.
    """
    if not isinstance(channel, Channel | DenseChannel):
        raise ValueError(f"group_users takes a Channel or a DenseChannel, got {type(channel).__name__}")
    users = checks.integer("users", users)
    groups, left = divmod(channel.samples, users)
    if left or not groups:
        advice = f"; keep {groups * users:,} with channel.take(slice({groups * users}))" if groups else ""
        raise ValueError(f"{channel.samples:,} samples do not divide into groups of {users} users{advice}")
    links = map_tensors(channel, lambda x: x.unflatten(0, (groups, users)))
    first = map_tensors(links, lambda x: x[:, :1].expand_as(x))
    shared = {name: getattr(first, name) for name in ("ti", "ii") if name in links._fields}
    like = first_tensor(channel)
    values = check_weights(weights, users, groups)
    values = values.to(like.device, to_real(like.dtype), non_blocking=values.is_cpu)  # a GPU need not be idle
    groups_of_users = MultiUserChannel(links._replace(**shared), values.expand(groups, users))
    behind = (
        None if sides is None else check_sides(sides, users, groups).to(like.device).expand(groups, users)
    )
    return with_sides(groups_of_users, behind)


def with_sides(groups: MultiUserChannel, behind: Tensor | None = None) -> MultiUserChannel:
    """The groups with these ``[B, U]`` sides, or else with those that their users had as single users."""
    own = user_sides(groups.links)
    if own is None and behind is None:
        return groups
    links = groups.links if own and own.both_faces else with_user_sides(groups.links, None)
    return TwoSidedChannel(links, groups.weights, own.behind if own and behind is None else behind)  # type: ignore[arg-type]


def _links_with_sides(groups: MultiUserChannel) -> AnyChannel:
    if (behind := sides_of(groups)) is None:
        return groups.links
    own = user_sides(groups.links)
    return with_user_sides(groups.links, Sides(behind, both_faces=bool(own and own.both_faces)))


def sides_of(channel: object) -> Tensor | None:
    """The sides that were given, if any."""
    return channel.sides if isinstance(channel, TwoSidedChannel) else None


def check_sides(sides: Weights, users: int, groups: int = 1) -> Tensor:
    values = _for_each_user("sides", sides, users, groups)
    if values.dtype != torch.bool:
        require(
            ((values == 0) | (values == 1)).all(),
            lambda: f"sides must be 0, in front of the surface, or 1, behind it; got {sides!r}",
        )
    return values.bool()


def _for_each_user(name: str, given: Weights, users: int, groups: int) -> Tensor:
    try:
        values = given if isinstance(given, Tensor) else torch.tensor(given, dtype=torch.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be one number for each of {users} users, got {given!r}") from error
    if values.is_complex() or values.shape not in ((users,), (1, users), (groups, users)):
        raise ValueError(
            f"{name} must be real, and [{users}] or [groups, {users}] for {users} users; "
            f"got shape {list(values.shape)}"
        )
    return values


def check_weights(weights: Weights, users: int, groups: int = 1) -> Tensor:
    if weights is None:
        return torch.ones(users, dtype=torch.float64)
    values = _for_each_user("weights", weights, users, groups)
    # Reading values from any other device would wait for it on every training step.
    if values.is_cpu and not traced() and not (values.isfinite() & (values >= 0)).all():
        raise ValueError("weights must be finite, and none may be negative")
    return values


def links_of(channel: Channels) -> AnyChannel:
    """The links of single users or of groups, whose last axes are the same."""
    return channel.links if isinstance(channel, MultiUserChannel) else channel


def single_users(channel: Channels) -> AnyChannel:
    """Every user of a batch, whether or not they are grouped."""
    return channel.flat() if isinstance(channel, MultiUserChannel) else channel


def users_of(channel: object) -> int | None:
    """The size of a group, bound or not; ``None`` for single users."""
    return getattr(channel, "users", None)


def group_size(channel: object) -> int:
    """The size of a group, with a single user as a group of one."""
    return users_of(channel) or 1
