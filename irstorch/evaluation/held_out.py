"""Keeping the users that a model has learned from out of every model's score."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..channels.sources import ChannelSource
from ..channels.stored_source import StoredChannels
from ..channels.training_users import fingerprints_of, joined, training_users
from ..numerics.notices import warn

_HELD_OUT_SPLITS = ("test", "all")


def unseen_by(models: Iterable[nn.Module], source: ChannelSource, split: str) -> ChannelSource:
    """Return the source without the stored samples that any model has learned from.

    The training and validation splits are scored as they are, since only an explicit choice leads there.
    """
    if not isinstance(source, StoredChannels):
        return source
    models, rows = list(models), source.rows(split)
    seen = torch.zeros_like(rows, dtype=torch.bool)
    if len(known := joined(map(training_users, models))):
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


def require_unseen(known: Tensor, truth: Any, split: str) -> None:
    """Refuse generated test channels among the ``known`` users, which a file has carried into training."""
    if len(known) and split in _HELD_OUT_SPLITS and torch.isin(fingerprints_of(truth), known).any():
        raise ValueError(
            "a model was trained on a file that holds these very test channels. Store training channels "
            "with data.split=train save.channels=true, or test with another seed"
        )
