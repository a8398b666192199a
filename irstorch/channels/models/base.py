"""The interface of a statistical channel model, and the random numbers that give it a time axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...numerics import Shape, Streams, checks
from ...physics import AnyChannel, Channel, DenseChannel, Device, System, check, tensors_of


class ChannelModel:
    """Base class of statistical channel models. A subclass defines :meth:`draw`.

    On the command line, select your subclass with ``data=my_module.MyModel``, and set its arguments with
    ``data.model.NAME=``. The constructor's arguments can be swept if the model stores them under their own
    names, as a dataclass does.
    """

    def draw(self, streams: Streams, system: System, dtype: torch.dtype) -> AnyChannel:
        """Draw one channel for each random stream.

        Take all random numbers from ``streams``. A sample is then the same in any batch, process and device,
        and the training, validation and test splits share no sample. Along a track, the values from
        ``streams.complex_normal`` fade with the source's ``correlation``, and all others stay constant.

        Args:
            streams: The random numbers of ``B = len(streams)`` samples. ``streams.uniform(label, *shape)``,
                ``streams.normal`` and ``streams.complex_normal`` return ``[B, *shape]`` tensors in double
                precision. The same label gives the same numbers, so use one label for each quantity.
            system: Gives the array sizes and the subcarriers.
            dtype: The real precision, to which the caller converts the result.

        Returns:
            A :class:`Channel` of ``B`` samples, or a :class:`DenseChannel` with the sizes of ``system``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(self, streams, system, dtype)")

    def sample(
        self,
        samples: int,
        system: System,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.float32,
        device: Device = None,
    ) -> Any:
        """Draw a batch of channels from a PyTorch generator.

        Args:
            samples: The batch size ``B``.
            system: Gives the array sizes and the subcarriers.
            generator: The random number generator; by default PyTorch's global one.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``.
            device: The device of the result; by default that of the generator.

        Returns:
            A :class:`Channel` or a :class:`DenseChannel` of ``B`` samples, as :meth:`draw` gives it.
        """
        streams = Streams.seeded(checks.integer("samples", samples), generator, device)
        return self.draw(streams, system, dtype).to(dtype=dtype)


def require_draw(model: Any) -> None:
    """Refuse what has no ``draw``, or overrides another way to draw, which a source would pass by."""
    for kind in type(model).__mro__:
        if "draw" in vars(kind):
            return
        if {"sample", "from_uniforms", "tracks_from"} & set(vars(kind)):
            break
    raise ValueError(
        f"model must be an instance of an irstorch.ChannelModel that defines draw, got {model!r}"
    )


def drawn_by(model: Any, streams: Streams, system: System, dtype: torch.dtype) -> AnyChannel:
    """Draw and check the channels of a user's model."""
    name, channel = f"{type(model).__name__}.draw", model.draw(streams, system, dtype)
    if not isinstance(channel, Channel | DenseChannel):
        raise ValueError(f"{name} must return a Channel or a DenseChannel, got {type(channel).__name__}")
    try:
        check(channel, replace(system, power_dbm=0))
    except (ValueError, AttributeError, TypeError) as error:
        raise ValueError(f"{name} gives a channel that does not fit: {error}") from error
    if channel.samples != len(streams):
        raise ValueError(f"{name} gives {channel.samples} samples for {len(streams)} streams")
    if any(x.is_cpu and not x.isfinite().all() for x in tensors_of(channel)):
        raise ValueError(f"{name} gives a NaN or an infinity")
    return channel.to(streams.device, dtype)


def tried_out(model: Any, system: System) -> AnyChannel:
    """Return two samples of a user's model, after checking that each depends on its own stream alone."""
    pair, second = (
        drawn_by(model, Streams.numbered(torch.arange(start, 2), "trial"), system, torch.float64)
        for start in (0, 1)
    )
    parts = zip(tensors_of(pair.take(slice(1, 2))), tensors_of(second), strict=True)
    if not all(a.shape == b.shape and (a - b).norm() <= 1e-4 * b.norm() for a, b in parts):
        raise ValueError(
            f"{type(model).__name__} gives one sample differently in another batch. Take all random numbers "
            "from streams, or models would be compared on different channels"
        )
    return pair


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
