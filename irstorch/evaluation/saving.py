"""The files of one point: those that a user asks to save, and the one from which a sweep resumes."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io.archive import MAT_VARIABLE_BYTES, open_archive, write_archive
from ..io.channels.files import save_channels
from ..io.designs import save_designs
from ..io.measurements.patterns import check_patterns, save_patterns
from ..numerics import checks
from ..physics.design import expected_shapes
from .plans import Setting
from .results import Comparison

FORMAT_VERSION = 1
_NOTES: tuple[str, ...] = (
    "violations",
    "pilots",
    "snr_db",
    "coherence_symbols",
    "objective_name",
    "nmse_db",
    "has_target",
)
_NOTES += ("csi", "parameters", "reduced", "warmup_frames", "metric_units")
_NOTES += ("unserved_value", "knew_ti", "untrained", "left_out")


@dataclass(frozen=True)
class Saving:
    """What to save, besides the summary.

    Attributes:
        patterns: Their form, or true for hex. ``board`` is as in ``save_patterns``.
    """

    rates: bool = False
    designs: bool = False
    channels: bool = False
    format: str = "npz"
    patterns: bool | str = False
    board: Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in ("rates", "designs", "channels"):
            checks.flag(f"save.{name}", getattr(self, name))
        if self.format not in ("npz", "mat"):
            raise ValueError(f"save.format must be npz or mat, got {self.format!r}")

    @property
    def needs_designs(self) -> bool:
        return self.designs or self.patterns is not False

    @property
    def _form(self) -> str:
        return "hex" if self.patterns is True else str(self.patterns)

    def require_room(self, setting: Setting) -> None:
        """Refuse before the run what could not be written after it."""
        if self.patterns is not False:
            check_patterns(setting.system, self._form, self.board)
        shapes = expected_shapes(
            setting.system, (setting.samples or 1) * (setting.source.frames or 1), setting.source.users
        )
        if self.designs and self.format == "mat" and 16 * max(map(math.prod, shapes)) > MAT_VARIABLE_BYTES:
            raise ValueError(
                "these designs may pass the 2 GB that a .mat variable holds; use save.format=npz"
            )

    def take_home(self, result: Comparison, setting: Setting, folder: Path) -> None:
        if self.rates:
            arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
            kinds = {
                "rate": result.rates,
                "digital_rate": result.digital_rates,
                "user_rates": result.user_rates,
                "objective": result.objectives,
                "frame_rates": result.frame_rates,
            } | {f"metric_{number}": own for number, own in enumerate(result.metrics.values(), 1)}
            arrays |= {
                f"{kind}_{name}": rates for kind, each in kinds.items() for name, rates in each.items()
            }
            write_archive(folder / f"rates.{self.format}", arrays)
        for name, design in result.designs.items():
            rates = torch.from_numpy((result.frame_rates or result.rates)[name].flatten())
            if self.designs:
                save_designs(design, setting.system, folder / f"designs_{name}.{self.format}", rates)
            if self.patterns is not False and design.irs.any():  # no pattern switches a surface off
                save_patterns(design, setting.system, folder / f"patterns_{name}.csv", self._form, self.board)
        if self.channels:
            index = torch.arange(len(next(iter(result.rates.values()))))
            channel = setting.source.sized_for(setting.system).draw(setting.split, index)[0]
            save_channels(channel, folder / f"channels.{self.format}", origin=setting.origin)


def save_point(result: Comparison, path: Path) -> None:
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for kind in ("rates", "digital_rates", "seconds", "user_rates", "objectives", "frame_rates"):
        arrays[kind] = list(getattr(result, kind).values())
    arrays["metrics"] = [list(own.values()) for own in result.metrics.values()]
    notes = json.dumps({name: getattr(result, name) for name in _NOTES})
    arrays["notes"] = np.frombuffer(notes.encode(), np.uint8)
    references = {"expert": result.expert, "optimum": result.optimum}
    write_archive(path, arrays | {name: rates for name, rates in references.items() if rates is not None})


def load_point(path: Path, names: list[str]) -> Comparison:
    with open_archive(path, "saved point") as archive:
        archive.check_version(FORMAT_VERSION)
        notes = json.loads(archive.read("notes").astype(np.uint8).tobytes())
        metrics = zip(
            notes.get("metric_units", ()),
            archive.read("metrics") if "metrics" in archive else (),
            strict=True,
        )
        return Comparison(
            rates=dict(zip(names, archive.read("rates"), strict=True)),
            digital_rates=dict(zip(names, archive.read("digital_rates"), strict=True)),
            seconds=dict(zip(names, archive.read("seconds").tolist(), strict=True)),
            expert=archive.read("expert") if "expert" in archive else None,
            optimum=archive.read("optimum") if "optimum" in archive else None,
            user_rates=dict(zip(names, archive.read("user_rates"), strict=False)),
            objectives=dict(zip(names, archive.read("objectives"), strict=False)),
            frame_rates=dict(
                zip(names, archive.read("frame_rates") if "frame_rates" in archive else (), strict=False)
            ),
            metrics={column: dict(zip(names, own, strict=True)) for column, own in metrics},
            **notes,
        )
