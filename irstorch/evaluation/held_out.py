"""Keeping a model's training users out of every score, and trying shipped weights on training channels."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import torch
from torch import nn

from ..channels import ChannelSource, StoredChannels, distinct_users, fingerprints_of, training_users
from ..models import design_of, untrained_like
from ..numerics import warn
from ..physics import System, flattened, spectral_efficiency

_HELD_OUT_SPLITS = ("test", "all")


def unseen_by(models: Iterable[nn.Module], source: ChannelSource, split: str) -> ChannelSource:
    """Return the source without the stored samples that any model has learned from.

    The training and validation splits are scored as they are, since only an explicit choice leads there.
    """
    if not isinstance(source, StoredChannels):
        return source
    models, rows = list(models), source.rows(split)
    seen = torch.zeros_like(rows, dtype=torch.bool)
    if len(known := distinct_users(map(training_users, models))):
        seen |= torch.isin(source.fingerprints(rows), known).any(1)
    if any(getattr(model, "learns_from_source", False) for model in models):
        seen |= ~torch.isin(rows, source.rows("test"))
    if not seen.any():
        return source
    if split not in _HELD_OUT_SPLITS:
        warn(f"a model has learned from the {split} split, so these are no test results")
        return source
    if seen.all():
        raise ValueError(
            "a model has learned from all of these users, so none is left to test on; use other channels"
        )
    return source.restricted(split, rows[~seen])


def require_unseen(models: Iterable[nn.Module], truth: Any, split: str) -> None:
    """Refuse generated test channels that a file has carried into a model's training."""
    known = distinct_users(map(training_users, models))
    if len(known) and split in _HELD_OUT_SPLITS and torch.isin(fingerprints_of(truth), known).any():
        raise ValueError(
            "a model was trained on a file that holds these very test channels. Store training channels "
            "with data.split=train save.channels=true, or test with another seed"
        )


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
