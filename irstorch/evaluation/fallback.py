"""Shipped weights belong to one site. Elsewhere their prior can be worse than none."""

from copy import copy
from typing import Any

import torch
from torch import nn

from ..channels.sources import ChannelSource
from ..models.checkpoints import untrained_like
from ..models.tracking import design_of
from ..physics.rate import spectral_efficiency
from ..physics.system import System
from ..physics.tracks import flattened

_SAMPLES, _TRACKS = 256, 16


def shipped_or_untrained(
    model: nn.Module, source: ChannelSource, system: System, samples: int, device: torch.device
) -> tuple[nn.Module, bool]:
    """Return shipped weights, or the untrained model and ``True`` if it is better on training channels."""
    if not getattr(model, "is_shipped", False):
        return model, False
    shipped: Any = copy(model)
    shipped.is_shipped = False  # it is judged here, and need not check each batch
    try:
        split, count = "train", source.size("train")
    except ValueError:  # a file with no training users
        split, count = "all", source.size("all")
    most = min(_TRACKS if source.frames else _SAMPLES, max(_TRACKS, samples))
    truth, estimate = source.draw(split, torch.arange(min(most, count or most), device=device))

    def rate(candidate: nn.Module) -> float:
        design = design_of(candidate, truth, estimate, system)
        rates = spectral_efficiency(design, *flattened(truth, system)).view(truth.samples, -1)
        return float(rates[:, source.warmup_frames :].mean())

    untrained = untrained_like(model)
    return (untrained, True) if rate(shipped) < rate(untrained) else (shipped, False)
