"""Random numbers for the frames of a track, which give any fading model a time axis."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..numerics.draws import Shape, Streams


class TrackStreams(Streams):
    """Streams whose samples are the frames of tracks: track after track, and within a frame user after user.

    ``uniform`` and ``normal`` give a user the same numbers in every frame, so positions and angles stay.
    ``complex_normal`` is a stationary Gauss-Markov process, whose first frame is the user's own draw::

        z[t] = correlation * z[t - 1] + sqrt(1 - correlation**2) * CN(0, 1)

    Args:
        first: The streams of the users, in groups of ``first.users``.
    """

    def __init__(self, first: Streams, frames: int, correlation: float) -> None:
        self.first, self.frames, self._correlation = first, frames, correlation
        super().__init__(self.held(first.states), first.users)

    @property
    def frame(self) -> Tensor:
        index = torch.arange(self.frames, device=self.device)
        return self.by_frame(index[:, None].expand(-1, len(self.first)))

    def steady(self) -> Streams:
        return Streams(self.states, self.users)

    def once_a_group(self, draw: Callable[[Streams], Tensor]) -> Tensor:
        users = self.users or 1
        leaders = TrackStreams(Streams(self.first.states[::users]), self.frames, self._correlation)
        return draw(self) if users == 1 else draw(leaders).repeat_interleave(users, 0)

    def complex_normals(self, labels: Sequence[object], *shape: int) -> Tensor:
        return torch.stack([self._process(label, shape) for label in labels])

    def held(self, values: Tensor) -> Tensor:
        """The users' ``[B * U, ...]`` values, in each of their frames."""
        return self.by_frame(values.expand(self.frames, *values.shape))

    def fading(self, start: Tensor, label: object) -> Tensor:
        """The process for every sample, from the users' given ``CN(0, 1)`` values in the first frame."""
        values, fresh = [start], math.sqrt(1 - self._correlation**2)
        for frame in range(1, self.frames):
            innovation = self.first.complex_normal((label, "frame", frame), *start.shape[1:])
            values.append(self._correlation * values[-1] + fresh * innovation)
        return self.by_frame(torch.stack(values))

    def _process(self, label: object, shape: Shape) -> Tensor:
        return self.fading(self.first.complex_normal(label, *shape), label)

    def by_frame(self, values: Tensor) -> Tensor:
        """``[T, B * U, ...]`` to ``[B * T * U, ...]``."""
        return values.unflatten(1, (-1, self.first.users or 1)).transpose(0, 1).flatten(0, 2)
