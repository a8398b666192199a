"""The Lightning datamodule."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from ..channels import ChannelSource
from ..numerics import checks, copy_with, draws
from ..physics import Channels, Device, System, Tracks

_HELD_OUT_BATCH, _HELD_OUT_FRAMES = 256, 4096


@dataclass
class Batch:
    """Holds one batch of :class:`ChannelDataModule`. It unpacks as ``channel, estimate, power_dbm``.

    It is no tuple, since DDP would rebuild the channels in one, and lose the sides of single users.

    Attributes:
        channel: The ``B`` true channels, groups or tracks, on which the design is scored.
        estimate: Their estimates, which a model that needs CSI designs from.
        power_dbm: The ``[B]`` transmit power of each sample in dBm, or ``None`` for the system's.
        states: The int64 numbers that fix each sample's pilot noise, or ``None``.
        errors: The source's ``angle_error_deg`` and ``gain_error``, for a model that has ``with_errors``.
    """

    channel: Channels | Tracks
    estimate: Channels | Tracks
    power_dbm: Tensor | None
    states: Tensor | None = None
    errors: dict[str, float] = field(default_factory=dict)

    def __getitem__(self, index: int | slice) -> Any:
        return (self.channel, self.estimate, self.power_dbm)[index]

    def to(self, device: Device) -> "Batch":
        """Return the batch on another device.

        Args:
            device: The target device.
        """
        channel = self.channel.to(device)
        estimate = channel if self.estimate is self.channel else self.estimate.to(device)
        power_dbm, states = (x if x is None else x.to(device) for x in (self.power_dbm, self.states))
        return Batch(channel, estimate, power_dbm, states, self.errors)


class ChannelDataModule(LightningDataModule):
    """Gives Lightning the training, validation and test batches of a channel source.

    The training stream has no end, so limit a run with ``max_steps``. Its batches are numbered by step and
    rank, so ranks get different channels and a resumed run continues its stream. Every rank sees all
    validation and test channels.

    Args:
        source: The channels, as :class:`irstorch.SyntheticChannels` or :class:`irstorch.StoredChannels`.
        batch_size: The number of training channels, groups or tracks for each step and rank.
        power_dbm: The range ``(low, high)`` in dBm from which each training sample draws its
            transmit power uniformly, or one power for all. ``None`` keeps the system's, which the test always
            uses.
        validation_samples: The largest number of validation samples.
        test_samples: The largest number of test samples.
        num_workers: The number of data loader processes. With 0, channels are generated on the training
            device.
        seed: The seed of the training stream, by default the source's. Validation and test keep the source's,
            so that runs with several seeds are judged on the same channels.
        validation_power_dbm: As ``power_dbm``, for the validation samples. ``"train"`` takes ``power_dbm``.
    """

    def __init__(
        self,
        source: ChannelSource,
        batch_size: int = 64,
        power_dbm: Sequence[float] | float | None = None,
        validation_samples: int = 1024,
        test_samples: int = 10_000,
        num_workers: int = 0,
        seed: int | None = None,
        validation_power_dbm: Sequence[float] | float | str | None = "train",
    ) -> None:
        super().__init__()
        self.source, self.batch_size = source, checks.integer("batch_size", batch_size)
        self.power_dbm = _power_range(power_dbm)
        is_same = isinstance(validation_power_dbm, str) and validation_power_dbm == "train"
        self.validation_power_dbm = self.power_dbm if is_same else _power_range(validation_power_dbm)
        self.num_workers = checks.integer("num_workers", num_workers, 0)
        self._samples = {
            split: min(checks.integer(f"{split}_samples", count), source.size(split) or count)
            for split, count in (("validation", validation_samples), ("test", test_samples))
        }
        source.size("train")
        self._training_source = (
            source if seed is None else copy_with(source, seed=checks.integer("seed", seed, 0))
        )

    def train_dataloader(self) -> DataLoader:
        first, ranks = 0, 1
        if trainer := self.trainer:
            ranks = trainer.world_size
            first = trainer.global_step * trainer.accumulate_grad_batches * ranks + trainer.global_rank
        starts = range(first * self.batch_size, draws.MAX_SAMPLES, ranks * self.batch_size)
        return self._loader("train", starts, self.batch_size)

    def val_dataloader(self) -> DataLoader:
        return self._held_out("validation")

    def test_dataloader(self) -> DataLoader:
        return self._held_out("test")

    def _held_out(self, split: str) -> DataLoader:
        size = min(_HELD_OUT_BATCH, max(1, _HELD_OUT_FRAMES // (self.source.frames or 1)))
        return self._loader(split, range(0, self._samples[split], size), size)

    def _loader(self, split: str, starts: range, size: int) -> DataLoader:
        device = self.trainer.strategy.root_device if self.trainer and not self.num_workers else None
        system = getattr(self.trainer.lightning_module, "system", None) if self.trainer else None
        source = self._training_source if split == "train" else self.source
        batches = _Batches(
            source.sized_for(system) if isinstance(system, System) else source,
            split,
            starts,
            size,
            {"train": self.power_dbm, "validation": self.validation_power_dbm}.get(split),
            device,
        )
        return DataLoader(batches, batch_size=None, num_workers=self.num_workers)


def _power_range(power_dbm: Any) -> tuple[float, float] | None:
    power_dbm = (power_dbm, power_dbm) if isinstance(power_dbm, int | float) else power_dbm
    return None if power_dbm is None else checks.interval("the power range", power_dbm, -300, 300)


class _Batches(IterableDataset):
    def __init__(
        self,
        source: ChannelSource,
        split: str,
        starts: range,
        size: int,
        power_dbm: tuple[float, float] | None,
        device: Device,
    ) -> None:
        self.source, self.split, self.starts, self.size = source, split, starts, size
        self.power_dbm, self.device = power_dbm, device

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        for start in (
            itertools.islice(self.starts, worker.id, None, worker.num_workers) if worker else self.starts
        ):
            index = torch.arange(start, min(start + self.size, self.starts.stop), device=self.device)
            power = None
            if self.power_dbm:
                low, high = self.power_dbm
                power = (
                    low
                    + (high - low) * draws.uniforms(self.source.seed, self.split, "power", index, (1,))[:, 0]
                )
            states, errors = self.source.states(self.split, index), self.source.errors.of_paths()
            yield Batch(*self.source.draw(self.split, index), power, states, errors)
