"""Random numbers addressed by position.

A stateful generator ties a sample to the batch size, the worker and the device that drew it, and keeps
only 32 bits of its seed on a CPU. SplitMix64 has no state: each number is a hash of its own counter.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

SPLITS = ("train", "validation", "test")
PURPOSES = ("channel", "error", "power", "row")
Shape = tuple[int, ...]
MAX_SAMPLES = 1 << 40
_SLOT_BITS = 19


def _signed(value: int) -> int:
    return (value + (1 << 63)) % (1 << 64) - (1 << 63)


def key_of(*parts: object) -> int:
    """A signed 64-bit hash of the parts' text."""
    return _signed(int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little"))


# What ``torch.compiler.assume_constant_result`` does, without the second that importing the compiler takes.
vars(key_of)["_dynamo_marked_constant"] = True


def mix(counter: Tensor, key: int | Tensor = 0) -> Tensor:
    """SplitMix64's output at ``counter``: a bijection of int64."""
    return scrambled(counter_at(counter, key))


def counter_at(counter: Tensor, key: int | Tensor) -> Tensor:
    """The first half of :func:`mix`: the generator's state."""
    return counter * _signed(0x9E3779B97F4A7C15) + key


def scrambled(z: Tensor) -> Tensor:
    """The second half, in place. Several keys' states can share one pass of it."""
    z = _xor_shifted(z, 30).mul_(_signed(0xBF58476D1CE4E5B9))
    return _xor_shifted(_xor_shifted(z, 27).mul_(_signed(0x94D049BB133111EB)), 31)


def _xor_shifted(z: Tensor, shift: int) -> Tensor:
    """In place. The mask makes the arithmetic shift a logical one."""
    return z.bitwise_xor_((z >> shift).bitwise_and_((1 << (64 - shift)) - 1))


def to_uniform(bits: Tensor) -> Tensor:
    """int64 hashes to float64 strictly between 0 and 1."""
    return (bits >> 12).double().add_(2.0**51 + 0.5).mul_(2.0**-52)


def uniforms(seed: int, split: str, purpose: str, index: Tensor, shape: Shape) -> Tensor:
    """``[len(index), *shape]`` uniforms. Lengthening the first axis of ``shape`` keeps the earlier ones.

    Split, purpose, sample and slot have their own bits of the counter, so no two streams share a draw.
    """
    stream = SPLITS.index(split) * len(PURPOSES) + PURPOSES.index(purpose)
    rows = (stream * MAX_SAMPLES + index) << _SLOT_BITS
    slots = torch.arange(math.prod(shape), device=index.device)
    return to_uniform(mix(rows[:, None] + slots, key_of(seed))).view(len(index), *shape)


def generated(shape: Shape, generator: torch.Generator | None, device: torch.device | str | None) -> Tensor:
    """float64 uniforms from a stateful generator, on ``device`` or else the generator's own."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise ValueError(f"generator must be like torch.Generator().manual_seed(0), got {generator!r}")
    source = device if generator is None else generator.device
    draws = torch.rand(shape, generator=generator, device=source, dtype=torch.float64)
    return draws.to(device).clamp_min(2.0**-53)


class Streams:
    """Generates reproducible random numbers for each sample of a batch, for a channel model's ``draw``.

    The generator is counter-based (SplitMix64), so a sample is the same in any batch or process. The same
    label always gives the same numbers, so each random quantity needs its own label. ``len(streams)`` is the
    batch size ``B``.

    Args:
        states: ``[B]`` int64 seeds. Samples with equal states get equal numbers.
        users: The number of consecutive samples that form one multi-user group, and so share the TX-IRS link
            of the first. ``None`` means that the grouping is unknown.
    """

    # Gives ``[B, *shape]`` uniform numbers by their position, on which the paper's channel model is built.
    _table: Callable[[Shape], Tensor] | None = None

    def __init__(self, states: Tensor, users: int | None = None) -> None:
        self.states, self.users = states, users

    def __len__(self) -> int:
        return len(self.states)

    @property
    def device(self) -> torch.device:
        """The device on which the numbers are generated."""
        return self.states.device

    @property
    def frame(self) -> Tensor:
        """``[B]``, the frame index of each sample in its track; zero for samples outside a track."""
        return torch.zeros_like(self.states)

    def steady(self) -> "Streams":
        """Return streams whose :meth:`complex_normal` is constant along a track, without time variation."""
        return self

    @classmethod
    def numbered(cls, index: Tensor, *key: object) -> "Streams":
        """Return the streams of some samples of a reproducible sequence.

        Args:
            index: ``[B]`` int64 positions in the sequence.
            *key: Values that identify the sequence, such as a seed and a split. Their ``repr`` is hashed.
        """
        return cls(mix(index, key_of(*key)))

    @classmethod
    def seeded(
        cls, samples: int, generator: torch.Generator | None, device: torch.device | str | None
    ) -> "Streams":
        """Return new streams, seeded from a PyTorch generator.

        Args:
            samples: The batch size ``B``.
            generator: The generator; ``None`` uses PyTorch's global one.
            device: The device of the streams; ``None`` uses the generator's.
        """
        return cls(mix(generated((samples,), generator, device).view(torch.int64)))

    def once_a_group(self, draw: Callable[["Streams"], Tensor]) -> Tensor:
        """Return ``[B, ...]`` values that are drawn for each group's first user and repeated for the rest.

        Args:
            draw: A function from streams to a tensor with one row for each of their samples.
        """
        users = self.users or 1
        return draw(self) if users == 1 else draw(Streams(self.states[::users])).repeat_interleave(users, 0)

    def uniform(self, label: object, *shape: int) -> Tensor:
        """Return ``[B, *shape]`` float64 uniform numbers, strictly between 0 and 1.

        Args:
            label: The name of the random quantity, such as a string.
            *shape: The shape of one sample.
        """
        return to_uniform(self._bits([label], shape)[0])

    def normal(self, label: object, *shape: int) -> Tensor:
        """Return ``[B, *shape]`` float64 standard Gaussian numbers.

        Args:
            label: The name of the random quantity, such as a string.
            *shape: The shape of one sample.
        """
        return torch.special.ndtri(self.uniform(label, *shape))

    def complex_normal(self, label: object, *shape: int) -> Tensor:
        """Return ``[B, *shape]`` complex128 circularly symmetric Gaussian numbers, ``CN(0, 1)``.

        Args:
            label: The name of the random quantity, such as a string.
            *shape: The shape of one sample.
        """
        return self.complex_normals([label], *shape)[0]

    def complex_normals(self, labels: Sequence[object], *shape: int) -> Tensor:
        """Return :meth:`complex_normal` for several labels in one pass, as ``[len(labels), B, *shape]``.

        Args:
            labels: The names of the random quantities.
            *shape: The shape of one sample.
        """
        bits = self._bits(labels, shape)
        radius = (bits >> 32).double().add_(2.0**31 + 0.5).mul_(2.0**-32).log_().neg_().sqrt_()
        phase = bits.bitwise_and_((1 << 32) - 1).double().mul_(2 * math.pi * 2.0**-32)
        return torch.complex(phase.cos().mul_(radius), phase.sin_().mul_(radius))

    def _bits(self, labels: Sequence[object], shape: Shape) -> Tensor:
        slots, states = torch.arange(math.prod(shape), device=self.device), self.states[None]
        keys = [key_of(label) for label in labels]
        starts = mix(
            states, keys[0] if len(keys) == 1 else torch.stack([states.new_full((1,), x) for x in keys])
        )
        return mix(starts[..., None] + slots).view(len(labels), len(self.states), *shape)


@contextmanager
def seeded() -> Iterator[None]:
    """Draw from PyTorch's global generator at a fixed seed, and then put its state back."""
    with torch.random.fork_rng(devices=()):
        torch.default_generator.manual_seed(0)
        yield
