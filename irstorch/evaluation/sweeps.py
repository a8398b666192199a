"""An evaluation of one point or many, saved point by point so that it can be continued."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from shutil import rmtree
from typing import Any

import numpy as np
import torch
from torch import nn

from ..channels.sources import ChannelSource
from ..io.archive import MAT_VARIABLE_BYTES, open_archive, write_archive
from ..io.channel_files import save_channels
from ..io.design_files import save_designs
from ..physics.design import expected_shapes
from ..physics.system import System
from . import plots, ranks, report
from .comparison import Comparison, compare
from .correlation import correlation_figure, steering_correlation
from .statistics import mean_and_ci95

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Setting:
    """One point: what to evaluate on, and the swept value that it stands for."""

    system: System
    source: ChannelSource
    split: str
    samples: int
    batch_size: int | None
    value: float | str = ""


@dataclass(frozen=True)
class Sweep:
    """Settings along one axis. Without a name, it is a single setting."""

    settings: Sequence[Setting]
    name: str | None = None
    label: str = ""
    scale: str = "linear"

    @property
    def axis(self) -> plots.Axis:
        return plots.Axis(self.label, self.scale, [setting.value for setting in self.settings])

    @property
    def title(self) -> str:
        """What all points have in common."""
        facts = [
            (
                f"{s.samples:,} channels",
                f"{s.system.power_dbm:g} dBm",
                "{} x {} IRS".format(*s.system.irs),
                f"{s.system.subcarriers} subcarriers" if s.system.subcarriers > 1 else "narrowband",
            )
            for s in self.settings
        ]
        return ", ".join(column[0] for column in zip(*facts, strict=True) if len(set(column)) == 1)


@dataclass(frozen=True)
class Saving:
    """What to take home, besides the summary."""

    rates: bool = False
    designs: bool = False
    channels: bool = False
    format: str = "npz"

    def require_room(self, setting: Setting) -> None:
        """Refuse before the run what could not be written after it."""
        largest = 16 * max(map(math.prod, expected_shapes(setting.system, setting.samples)))
        if self.designs and self.format == "mat" and largest > MAT_VARIABLE_BYTES:
            raise ValueError(
                "these designs may pass the 2 GB that a .mat variable holds; use save.format=npz"
            )


def run_sweep(
    models: Mapping[str, nn.Module], sweep: Sweep, folder: Path, saving: Saving, device: torch.device
) -> None:
    """Evaluate every point that ``folder`` lacks. Among several ranks, the first writes and prints."""
    rows: list[dict[str, Any]] = []
    first = ranks.position()[0] == 0
    for index, setting in enumerate(sweep.settings):
        heading = f"{sweep.name} = {setting.value}" if sweep.name else sweep.title
        point = folder / "points" / f"{index:03d}.npz"
        if ranks.gather(point.exists())[0]:
            heading += " (kept from an earlier run; overwrite=true computes it again)"
        else:
            result = compare(
                models,
                setting.source,
                setting.system,
                setting.samples,
                split=setting.split,
                batch_size=setting.batch_size,
                device=device,
                keep_designs=saving.designs,
                progress=heading,
            )
            if first:
                _take_home(
                    result, setting, folder / "saved" / (f"point_{index}" if sweep.name else ""), saving
                )
                _save_point(result, point)
        if first:
            result = _load_point(point, list(models))
            rows += [row | {"sweep": sweep.name or "none", "value": setting.value} for row in result.rows()]
            report.write_csv(folder / "results.csv", rows)
            print(f"\n{heading}\n{report.format_table(rows[-len(models) :])}", flush=True)
    if not first:
        return
    if sweep.name:
        figure = plots.sweep_figure(rows, sweep.axis, sweep.title)
    else:
        figure = plots.distribution_figure(result.rates, sweep.title)
    curves = {
        name: {
            f"{sweep.name or 'test'}/{key}": [row[key] for row in rows if row["model"] == name]
            for key in ("rate", "digital_rate", "gain")
        }
        for name in models
    }
    _publish(folder, sweep, figure, curves, None if sweep.name else result.rates)


def run_correlation(sweep: Sweep, folder: Path) -> None:
    rows: list[dict[str, Any]] = []
    for setting in sweep.settings:
        values = steering_correlation(setting.source, setting.system, setting.samples, setting.split)
        mean, half = mean_and_ci95(values)
        rows.append(
            {
                "value": setting.value,
                "correlation": mean,
                "ci95": half,
                "percentile_95": float(np.quantile(values, 0.95)),
            }
        )
    report.write_csv(folder / "results.csv", rows, list(rows[0]))
    print(
        report.align(
            [
                list(rows[0]),
                *(
                    [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row.values()]
                    for row in rows
                ),
            ]
        )
    )
    figure = correlation_figure(rows, sweep.axis, f"{sweep.settings[0].samples:,} channels")
    _publish(
        folder, sweep, figure, {"channel": {"correlation/mean": [row["correlation"] for row in rows]}}, None
    )


def _publish(
    folder: Path, sweep: Sweep, figure: Any, curves: Mapping[str, Any], rates: Mapping[str, Any] | None
) -> None:
    plots.save(figure, folder / (sweep.name or "distribution"))
    rmtree(folder / "tensorboard" / "results", ignore_errors=True)  # a continued run writes all its points
    report.write_events(folder / "tensorboard" / "results", curves, sweep.axis.values, figure, rates)


def _take_home(result: Comparison, setting: Setting, folder: Path, saving: Saving) -> None:
    if saving.rates:
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
        arrays |= {f"rate_{name}": rates for name, rates in result.rates.items()}
        arrays |= {f"digital_rate_{name}": rates for name, rates in result.digital_rates.items()}
        write_archive(folder / f"rates.{saving.format}", arrays)
    for name, design in result.designs.items():
        save_designs(
            design,
            setting.system,
            folder / f"designs_{name}.{saving.format}",
            torch.from_numpy(result.rates[name]),
        )
    if saving.channels:
        channel = setting.source.draw(setting.split, torch.arange(setting.samples))[0]
        save_channels(channel, folder / f"channels.{saving.format}")


def _save_point(result: Comparison, path: Path) -> None:
    arrays = {
        "format_version": FORMAT_VERSION,
        "rates": list(result.rates.values()),
        "digital_rates": list(result.digital_rates.values()),
        "seconds": list(result.seconds.values()),
    }
    write_archive(path, arrays if result.expert is None else arrays | {"expert": result.expert})


def _load_point(path: Path, names: list[str]) -> Comparison:
    with open_archive(path, "saved point") as archive:
        archive.check_version(FORMAT_VERSION)
        return Comparison(
            rates=dict(zip(names, archive.read("rates"), strict=True)),
            digital_rates=dict(zip(names, archive.read("digital_rates"), strict=True)),
            seconds=dict(zip(names, archive.read("seconds").tolist(), strict=True)),
            expert=archive.read("expert") if "expert" in archive else None,
        )
