"""The files of one point: those that a user asks to save, and the one from which a sweep resumes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io import (
    MAT_VARIABLE_BYTES,
    check_patterns,
    replacing,
    save_channels,
    save_designs,
    save_patterns,
    write_archive,
)
from ..numerics import checks
from ..physics import expected_shapes
from .plans import Setting
from .results import Comparison

FORMAT_VERSION = 1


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

    def export(self, result: Comparison, setting: Setting, folder: Path) -> None:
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
                re.sub(r"\W", "_", f"{kind}_{name}"): rates
                for kind, each in kinds.items()
                for name, rates in each.items()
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
    with replacing(path) as stream:
        torch.save(_converted(vars(result) | {"designs": {}}, np.ndarray, torch.from_numpy), stream)


def load_point(path: Path) -> Comparison:
    return Comparison(**_converted(torch.load(path, weights_only=True), Tensor, Tensor.numpy))


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _converted(part, kind, convert) for key, part in value.items()}
    return convert(value) if isinstance(value, kind) else value
