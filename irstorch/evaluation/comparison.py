"""Running several models on the same channels."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..channels.sources import ChannelSource
from ..models.expert import Expert
from ..numerics import checks
from ..numerics.limits import require_memory
from ..physics.channel import AnyChannel, Channel, Device, concatenate, map_tensors
from ..physics.chunking import working_bytes
from ..physics.design import Design, expected_shapes
from ..physics.rate import digital_rate, spectral_efficiency
from ..physics.system import System
from . import ranks
from .statistics import mean_and_ci95

_BATCH_BYTES = 256 << 20
_LARGEST_BATCH = {"cpu": 2048}


@dataclass
class Comparison:
    """Each model's results on the same channels, by name.

    Attributes:
        rates, digital_rates: ``[N]`` bit/s/Hz: hybrid, and fully digital under the same IRS.
        seconds: The time to design for one channel, without scoring it.
        expert: The expert's rates, whether or not it was asked for; ``None`` on dense channels.
        designs: Empty unless they were asked for.
    """

    rates: dict[str, np.ndarray]
    digital_rates: dict[str, np.ndarray]
    seconds: dict[str, float]
    expert: np.ndarray | None
    designs: dict[str, Design] = field(default_factory=dict)

    def rows(self) -> list[dict[str, Any]]:
        """A summary for each model. ``gain`` is the paired difference from the expert."""
        rows = []
        for name, rates in self.rates.items():
            rate, ci95 = mean_and_ci95(rates)
            gain, gain_ci95 = (
                (math.nan, math.nan) if self.expert is None else mean_and_ci95(rates - self.expert)
            )
            rows.append(
                {
                    "model": name,
                    "rate": rate,
                    "ci95": ci95,
                    "digital_rate": float(self.digital_rates[name].mean()),
                    "gain": gain,
                    "gain_ci95": gain_ci95,
                    "seconds_per_channel": self.seconds[name],
                }
            )
        return rows


def compare(
    models: Mapping[str, nn.Module],
    source: ChannelSource,
    system: System,
    samples: int | None = None,
    *,
    split: str = "test",
    batch_size: int | None = None,
    device: Device = "cpu",
    keep_designs: bool = False,
    progress: str | None = None,
) -> Comparison:
    """Design from each estimate, and score on the truth. Memory grows only with what is kept.

    The models are moved to ``device`` and put in evaluation mode. Inside a ``torch.distributed`` group,
    every process must call this: they share the batches, and each gets the whole result.

    Args:
        samples: The first so many channels of the split; by default all that a stored source has.
        batch_size: By default as many as fit in a few hundred megabytes.
        progress: The label of a progress bar, or ``None`` for no bar.
    """
    if not isinstance(source, ChannelSource):
        raise ValueError("source must be irstorch.SyntheticChannels(...) or irstorch.StoredChannels(channel)")
    samples, device = count_samples(source, split, samples), torch.device(device or "cpu")
    if isinstance(system.power_dbm, Tensor) and system.power_dbm.numel() > 1:
        raise ValueError("a comparison needs one power_dbm for all channels")
    example = source.draw(split, torch.arange(1, device=device))[1]
    size = (
        choose_batch_size(example, system, device, len(models))
        if batch_size is None
        else checks.integer("batch_size", batch_size)
    )
    require_room(len(models), system, samples, keep_designs)
    for model in models.values():
        model.to(device).eval()
    rank, world = ranks.position()

    # Rows: each model's hybrid and digital rates, then the expert's. Another rank's columns stay zero.
    table = torch.zeros(2 * len(models) + 1, samples, dtype=torch.float64)
    seconds, kept = torch.zeros(len(models), dtype=torch.float64), {}
    with torch.inference_mode():
        for model in models.values():  # fails early, and keeps one-off costs out of the timing
            spectral_efficiency(model(example, system), example, system)
        with tqdm(
            total=samples, desc=progress, unit="channel", disable=progress is None or rank > 0, leave=False
        ) as bar:
            for start in range(rank * size, samples, world * size):
                stop = min(start + size, samples)
                truth, estimate = source.draw(split, torch.arange(start, stop, device=device))
                timed = [_timed(model, estimate, system, device) for model in models.values()]
                seconds += torch.tensor([elapsed for _, elapsed in timed])
                designs = [design for design, _ in timed]
                table[:, start:stop] = _score(list(models.values()), designs, truth, estimate, system)
                if keep_designs:
                    kept[start] = [map_tensors(design, Tensor.cpu) for design in designs]
                del timed, designs  # or two batches of designs would be in memory at once
                bar.update(min(world * size, samples - start))
    table, seconds = ranks.total(table, device), ranks.total(seconds, device)
    kept = {start: designs for share in ranks.gather(kept) for start, designs in share.items()}
    return _assemble(
        list(models), table.numpy(), (seconds / samples).tolist(), kept, isinstance(example, Channel)
    )


def count_samples(source: ChannelSource, split: str, samples: int | None) -> int:
    available = source.size(split)
    if samples is None and available:
        return available
    samples = checks.integer("samples", samples)
    return min(samples, available or samples)


def require_room(models: int, system: System, samples: int, keep_designs: bool) -> None:
    values = sum(map(math.prod, expected_shapes(system, 1))) if keep_designs else 0
    require_memory(samples * models * (16 + 32 * values), f"keeping the results of {samples:,} channels")


def choose_batch_size(example: AnyChannel, system: System, device: torch.device, models: int = 1) -> int:
    each = working_bytes(example, system, per_phase=2 * models)  # all designs are held until they are scored
    require_memory(4 * each, "one channel of this size")
    return max(1, min(_LARGEST_BATCH.get(device.type, 16384), _BATCH_BYTES // each))


def synchronize(device: torch.device) -> None:
    """Wait for the work that is queued on an accelerator."""
    if device.type not in ("cpu", "meta"):
        torch.accelerator.synchronize(device)


def _timed(
    model: nn.Module, estimate: AnyChannel, system: System, device: torch.device
) -> tuple[Design, float]:
    synchronize(device)
    began = time.perf_counter()
    design = model(estimate, system)
    synchronize(device)
    return design, time.perf_counter() - began


def _score(
    models: list[nn.Module], designs: list[Design], truth: AnyChannel, estimate: AnyChannel, system: System
) -> Tensor:
    rates = [spectral_efficiency(design, truth, system) for design in designs]
    digital: list[Tensor] = []
    for design in designs:  # several models share the expert's IRS
        twins = (
            limit
            for other, limit in zip(designs, digital, strict=False)
            if torch.equal(other.irs, design.irs)
        )
        twin = next(twins, None)
        digital.append(digital_rate(design.irs, truth, system) if twin is None else twin)
    expert = next((rate for model, rate in zip(models, rates, strict=True) if type(model) is Expert), None)
    if expert is None:
        paths = isinstance(truth, Channel)
        expert = spectral_efficiency(Expert()(estimate, system), truth, system) if paths else rates[0]
    return torch.stack([*rates, *digital, expert]).cpu()


def _assemble(
    names: list[str], table: np.ndarray, seconds: list[float], kept: dict[int, list[Design]], has_expert: bool
) -> Comparison:
    for name, rates in zip(names, table, strict=False):
        if len(bad := np.flatnonzero(~np.isfinite(rates))):
            raise ValueError(
                f"the rate of {name} is not finite on {len(bad)} channels, first on channel {bad[0]}"
            )
    batches = [kept[start] for start in sorted(kept)]
    return Comparison(
        rates=dict(zip(names, table, strict=False)),
        digital_rates=dict(zip(names, table[len(names) :], strict=False)),
        seconds=dict(zip(names, seconds, strict=True)),
        expert=table[-1] if has_expert else None,
        designs={
            name: concatenate(list(parts))
            for name, parts in zip(names, zip(*batches, strict=True), strict=False)
        },
    )
