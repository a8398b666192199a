"""What a simulated link needs of each sample, beside the true channel that a model is called with.

A model is called as ``model(channel, system)``, so evaluation and training put this around the call.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import MAX_USERS, draws, traced
from ..physics import (
    AnyChannel,
    Channel,
    Channels,
    MultiUserChannel,
    Paths,
    Tracks,
    fingerprint,
    first_tensor,
    group_size,
    links_of,
    map_tensors,
    planar,
    single_users,
)

_HASHED_AT_ONCE = 128  # samples, whose temporaries stay in a CPU's cache


class SampleContext(NamedTuple):
    """A row for each channel or group, and on tracks a column for each frame.

    Attributes:
        states: int64 numbers that fix the pilot noise and any random phases. The last axis counts users.
        ti: The estimate of the TX-IRS paths, if they are not known exactly.
    """

    states: Tensor
    ti: Paths | None = None

    @classmethod
    def of(cls, truth: Any, estimate: Any = None, states: Tensor | None = None) -> "SampleContext":
        """Return the context of a batch. Without a source's ``states``, they follow from the channels."""
        estimate = None if estimate is truth else estimate
        if isinstance(truth, Tracks):
            flat = cls.of(
                truth.flat(), estimate and estimate.flat(), states if states is None else states.flatten()
            )
            return map_tensors(flat, lambda x: x.unflatten(0, (truth.samples, truth.frames)))
        users = group_size(truth)
        if states is None:
            states = _own_states(truth, users)
        else:
            states = draws.mix(states[:, None] + torch.arange(users, device=states.device))
        first = estimate.user(0) if isinstance(estimate, MultiUserChannel) else estimate
        return cls(states, planar(first.ti) if isinstance(first, Channel) else None)

    def flat(self) -> "SampleContext":
        """Return the context with a row for each frame."""
        return self if self.states.ndim == 2 else map_tensors(self, lambda x: x.flatten(0, 1))


class _Current(threading.local):
    """This thread's context. ``torch.compile`` cannot read a context variable."""

    def __init__(self) -> None:
        self.context: SampleContext | None = None
        self.seed: int | Tensor = 0  # of the pilot noise


drawing = _Current()


@contextmanager
def within(context: SampleContext | None) -> Iterator[None]:
    before, drawing.context = drawing.context, context
    try:
        yield
    finally:
        drawing.context = before


def current(samples: int) -> SampleContext | None:
    """Return the context, if it is that of a batch of this size."""
    context = drawing.context
    return context if context is not None and len(context.states) == samples else None


def for_users(users: AnyChannel, group_size: int) -> tuple[Tensor, Paths | None]:
    """Return the ``[B * U]`` states of these users, group after group, and any estimate of their ``ti``."""
    context = drawing.context
    if context is not None and context.states.numel() == users.samples and context.states.ndim == 2:
        members = context.states.shape[1]
        return context.states.flatten(), context.ti and map_tensors(
            context.ti, lambda x: x.repeat_interleave(members, 0)
        )
    if context is not None and context.ti is not None:  # the exact paths must not take their place
        raise ValueError(
            "under CSI errors or a delay, send pilots on the whole batch that the model is given"
        )
    return _own_states(users, group_size).flatten(), None


def _own_states(channel: Channels, group_size: int) -> Tensor:
    """Return ``[B, U]`` states that are the same in any batch, except that copies of one channel differ."""
    pieces = [channel]
    if not traced() and first_tensor(links_of(channel)).is_cpu and channel.samples > _HASHED_AT_ONCE:
        pieces = [
            channel.take(slice(n, n + _HASHED_AT_ONCE)) for n in range(0, channel.samples, _HASHED_AT_ONCE)
        ]
    prints = torch.cat([fingerprint(single_users(piece)) for piece in pieces])
    ordered, order = prints.sort(stable=True)
    copies = torch.arange(prints.shape[0], device=prints.device) - torch.searchsorted(ordered, ordered)
    states = prints.scatter_add(0, order, copies * MAX_USERS)
    return states.view(-1, group_size) + torch.arange(group_size, device=prints.device)


@contextmanager
def fresh_noise() -> Iterator[None]:
    """Draw new pilot noise for a training step, so that a stored user does not repeat its noise."""
    before, drawing.seed = drawing.seed, torch.randint(2**62, (), device="cpu")
    try:
        yield
    finally:
        drawing.seed = before
