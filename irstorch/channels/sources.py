"""Numbered channels for training, validation and test.

Sample i of a split depends on the seed alone: not on the batch, the worker, the rank or the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ..numerics import checks, draws
from ..physics.channel import AnyChannel, first_tensor, real_dtype
from . import estimation
from .saleh_valenzuela import SalehValenzuela


class ChannelSource(ABC):
    """Channels with the estimates that models get to see.

    Args:
        seed: Fixes every draw.
        gain_error, angle_error_deg: As in :func:`irstorch.perturb`.
    """

    def __init__(self, seed: int, gain_error: float, angle_error_deg: float) -> None:
        self.seed = checks.integer("seed", seed, 0)
        self.errors = (
            checks.number("gain_error", gain_error, 0),
            checks.number("angle_error_deg", angle_error_deg, 0),
        )

    @abstractmethod
    def size(self, split: str) -> int | None:
        """The channels in ``"train"``, ``"validation"`` or ``"test"``; ``None`` is without end."""

    def draw(self, split: str, index: Tensor) -> tuple[AnyChannel, AnyChannel]:
        """The true channels at ``index`` and their estimates, on the device of ``index``."""
        self.size(split)
        truth = self._channels(split, index)
        if not any(self.errors):
            return truth, truth
        stream = "test" if split == "all" else split
        uniforms = draws.uniforms(self.seed, stream, "error", index, estimation.draw_shape(truth))
        return truth, estimation.perturb_with(truth, *self.errors, uniforms)  # type: ignore[arg-type]

    @abstractmethod
    def _channels(self, split: str, index: Tensor) -> AnyChannel: ...


class SyntheticChannels(ChannelSource):
    """Endless channels from a statistical model. The three splits never share a draw.

    Args:
        model: By default the paper's.
        dtype: The real precision. It does not change which channels are drawn.
    """

    def __init__(
        self,
        model: SalehValenzuela | None = None,
        *,
        seed: int = 0,
        gain_error: float = 0.0,
        angle_error_deg: float = 0.0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__(seed, gain_error, angle_error_deg)
        self.model, self.dtype = model or SalehValenzuela(), real_dtype(dtype)

    def size(self, split: str) -> None:
        _check_split(split, draws.SPLITS)

    def _channels(self, split: str, index: Tensor) -> AnyChannel:
        uniforms = draws.uniforms(self.seed, split, "channel", index, self.model.draw_shape)
        return self.model.from_uniforms(uniforms, self.dtype)


class StoredChannels(ChannelSource):
    """Given channels, one for each user, split by user. The further split ``"all"`` keeps their order.

    Who is in which split depends on the number of users and on ``fractions``, never on the seed, so a
    later evaluation finds the same test users. Training draws its users with replacement.

    Args:
        fractions: Shares of the users for training, validation and test.
    """

    def __init__(
        self,
        channel: AnyChannel,
        *,
        fractions: Sequence[float] = (0.7, 0.1, 0.2),
        seed: int = 0,
        gain_error: float = 0.0,
        angle_error_deg: float = 0.0,
    ) -> None:
        super().__init__(seed, gain_error, angle_error_deg)
        shares = [
            checks.number("fractions", x, 0, 1)
            for x in checks.entries("fractions", fractions, 3, "train, validation, test")
        ]
        if abs(sum(shares) - 1) > 1e-6:
            raise ValueError(f"fractions must sum to 1, got {shares}")
        if any(self.errors):
            estimation.draw_shape(channel)
        self.channel, users = channel, channel.samples
        validation, test = (max(int(share > 0), round(share * users)) for share in shares[1:])
        everyone = torch.arange(users)
        parts = draws.mix(everyone, draws.key_of("split")).argsort().tensor_split([test, test + validation])
        self._rows = {"all": everyone} | {
            k: v.sort().values for k, v in zip(draws.SPLITS[::-1], parts, strict=True)
        }

    def rows(self, split: str) -> Tensor:
        """The users of a split, as rows of the channel."""
        _check_split(split, self._rows)
        if not len(self._rows[split]):
            raise ValueError(f"{self.channel.samples} users leave none for the {split} split")
        return self._rows[split]

    def size(self, split: str) -> int:
        return len(self.rows(split))

    def _channels(self, split: str, index: Tensor) -> AnyChannel:
        rows, position = self.rows(split), index.cpu()
        if split == "train":  # past the first pass, which is in order, users come at random
            chance = draws.uniforms(self.seed, split, "row", position, (1,))[:, 0]
            position = position.where(position < len(rows), (chance * len(rows)).long())
        return self.channel.take(rows[position].to(first_tensor(self.channel).device)).to(index.device)


def _check_split(split: str, known: Sequence[str] | dict[str, Tensor]) -> None:
    if not isinstance(split, str) or split not in known:
        raise ValueError(f"split must be one of {', '.join(known)}; got {split!r}")
