"""Groups of users who share the TX, the IRS and one power budget."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import checks
from .channel import AnyChannel, Channel, DenseChannel, Device, convert, first_tensor, map_tensors

Weights = Tensor | Sequence[float] | Sequence[Sequence[float]] | None


class MultiUserChannel(NamedTuple):
    """A batch of groups. :func:`group_users` makes one.

    Attributes:
        links: A ``Channel`` or ``DenseChannel`` whose tensors begin with ``[B, U]``.
        weights: ``[B, U]``, what each user's rate counts in the sum.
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

    def flat(self) -> AnyChannel:
        """All ``B * U`` users as single users, group after group."""
        return map_tensors(self.links, lambda x: x.flatten(0, 1))

    def user(self, index: int) -> AnyChannel:
        """One user of each group."""
        return map_tensors(self.links, lambda x: x[:, index])

    def take(self, rows: slice | Tensor) -> "MultiUserChannel":
        """The groups at ``rows``."""
        return map_tensors(self, lambda x: x[rows])

    def to(self, device: Device = None, dtype: torch.dtype | None = None) -> "MultiUserChannel":
        """The same on ``device``, at the real precision ``dtype``."""
        return convert(self, device, dtype)


Channels = Channel | DenseChannel | MultiUserChannel


def group_users(channel: AnyChannel, users: int, weights: Weights = None) -> MultiUserChannel:
    """Make each ``users`` consecutive samples one group, with the TX-IRS link of the first of them.

    Args:
        weights: ``[U]`` or ``[B, U]``, none of them negative; by default ones.
    """
    if not isinstance(channel, Channel | DenseChannel):
        raise ValueError(f"group_users takes a Channel or a DenseChannel, got {type(channel).__name__}")
    users = checks.integer("users", users)
    groups, left = divmod(channel.samples, users)
    if left or not groups:
        advice = f"; keep {groups * users:,} with channel.take(slice({groups * users}))" if groups else ""
        raise ValueError(f"{channel.samples:,} samples do not divide into groups of {users} users{advice}")
    links = map_tensors(channel, lambda x: x.unflatten(0, (groups, users)))
    shared = map_tensors(links, lambda x: x[:, :1].expand_as(x)).ti
    like = first_tensor(channel)
    values = check_weights(weights, users, groups).to(like.device, like.dtype.to_real())
    return MultiUserChannel(links._replace(ti=shared), values.expand(groups, users))  # type: ignore[arg-type]


def check_weights(weights: Weights, users: int, groups: int = 1) -> Tensor:
    if weights is None:
        return torch.ones(users, dtype=torch.float64)
    try:
        values = weights if isinstance(weights, Tensor) else torch.tensor(weights, dtype=torch.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be one number for each of {users} users, got {weights!r}") from error
    if values.is_complex() or values.shape not in ((users,), (1, users), (groups, users)):
        raise ValueError(
            f"weights must be real, and [{users}] or [groups, {users}] for {users} users; "
            f"got shape {list(values.shape)}"
        )
    # Reading values from any other device would wait for it on every training step.
    if values.device.type == "cpu" and not (values.isfinite() & (values >= 0)).all():
        raise ValueError("weights must be finite, and none may be negative")
    return values


def single_users(channel: Channels) -> AnyChannel:
    """Every user of a batch, whether or not they are grouped."""
    return channel.flat() if isinstance(channel, MultiUserChannel) else channel


def users_of(channel: object) -> int | None:
    """The size of a group, bound or not; ``None`` for single users."""
    return getattr(channel, "users", None)
