"""Random numbers addressed by position.

A stateful generator ties a sample to the batch size, the worker and the device that drew it, and keeps
only 32 bits of its seed on a CPU. SplitMix64 has no state: each number is a hash of its own counter.
"""

import hashlib
import math

import torch
from torch import Tensor

SPLITS = ("train", "validation", "test")
PURPOSES = ("channel", "error", "power", "row")
MAX_SAMPLES = 1 << 40
_SLOT_BITS = 19


def _signed(value: int) -> int:
    return (value + (1 << 63)) % (1 << 64) - (1 << 63)


def key_of(*parts: object) -> int:
    """A signed 64-bit hash of the parts' text."""
    return _signed(int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little"))


def mix(counter: Tensor, key: int = 0) -> Tensor:
    """SplitMix64's output at ``counter``: a bijection of int64."""
    z = counter * _signed(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        # The mask makes the arithmetic shift a logical one.
        z ^= (z >> shift).bitwise_and_((1 << (64 - shift)) - 1)
        z *= _signed(factor)
    return z


def to_uniform(bits: Tensor) -> Tensor:
    """int64 hashes to float64 strictly between 0 and 1."""
    return (bits >> 12).double().add_(2.0**51 + 0.5).mul_(2.0**-52)


def uniforms(seed: int, split: str, purpose: str, index: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``[len(index), *shape]`` uniforms. Lengthening the first axis of ``shape`` keeps the earlier ones.

    Split, purpose, sample and slot have their own bits of the counter, so no two streams share a draw.
    """
    stream = SPLITS.index(split) * len(PURPOSES) + PURPOSES.index(purpose)
    rows = (stream * MAX_SAMPLES + index) << _SLOT_BITS
    slots = torch.arange(math.prod(shape), device=index.device)
    return to_uniform(mix(rows[:, None] + slots, key_of(seed))).view(len(index), *shape)


def generated(
    shape: tuple[int, ...], generator: torch.Generator | None, device: torch.device | str | None
) -> Tensor:
    """float64 uniforms from a stateful generator, on ``device`` or else the generator's own."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise ValueError(f"generator must be like torch.Generator().manual_seed(0), got {generator!r}")
    source = device if generator is None else generator.device
    draws = torch.rand(shape, generator=generator, device=source, dtype=torch.float64)
    return draws.to(device).clamp_min(2.0**-53)


class Streams:
    """An endless supply of random numbers for each sample, addressed by label and position.

    The same label gives the same numbers, so each quantity needs one of its own. ``len`` is the number of
    samples.

    Args:
        states: ``[B]`` int64. Samples with equal states get equal numbers.
    """

    def __init__(self, states: Tensor) -> None:
        self.states = states

    def __len__(self) -> int:
        return len(self.states)

    @property
    def device(self) -> torch.device:
        """Where the numbers are made."""
        return self.states.device

    @classmethod
    def numbered(cls, index: Tensor, *key: object) -> "Streams":
        """The streams of the samples at ``index`` among those that ``key`` names."""
        return cls(mix(index, key_of(*key)))

    @classmethod
    def seeded(
        cls, samples: int, generator: torch.Generator | None, device: torch.device | str | None
    ) -> "Streams":
        """Fresh streams from a stateful generator."""
        return cls(mix(generated((samples,), generator, device).view(torch.int64)))

    def uniform(self, label: object, *shape: int) -> Tensor:
        """``[B, *shape]`` float64, strictly between 0 and 1."""
        return to_uniform(self._bits(label, shape))

    def normal(self, label: object, *shape: int) -> Tensor:
        """``[B, *shape]`` float64 standard normals."""
        return torch.special.ndtri(self.uniform(label, *shape))

    def complex_normal(self, label: object, *shape: int) -> Tensor:
        """``[B, *shape]`` complex128 ``CN(0, 1)``, from the two halves of one hash each."""
        bits = self._bits(label, shape)
        radius = (bits >> 32).double().add_(2.0**31 + 0.5).mul_(2.0**-32).log_().neg_().sqrt_()
        phase = bits.bitwise_and_((1 << 32) - 1).double().mul_(2 * math.pi * 2.0**-32)
        return torch.complex(radius * phase.cos(), radius * phase.sin())

    def _bits(self, label: object, shape: tuple[int, ...]) -> Tensor:
        slots = torch.arange(math.prod(shape), device=self.states.device)
        return mix(mix(self.states, key_of(label))[:, None] + slots).view(len(self.states), *shape)
