"""The stored users that a model has learned from, known by their values and not by their file.

So they are found again in a copy, in a part of the file, under other ``fractions`` and in a generator.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..physics.channel import Channel, fingerprint
from ..physics.groups import single_users
from ..physics.tracks import Tracks

ATTRIBUTE = "_training_users"


def fingerprints_of(batch: Any) -> Tensor:
    """Return ``[B, n]`` hashes on the CPU, one for each user and frame of a sample.

    A user whom no path reaches has the hash 0, since all such users look alike.
    """
    users = single_users(batch.flat() if isinstance(batch, Tracks) else batch)
    links = (users.tr.gain, users.ir.gain) if isinstance(users, Channel) else (users.tr, users.ir)
    direct, reflected = ((link != 0).flatten(1).any(1) for link in links)
    return (fingerprint(users) * (direct | reflected)).view(batch.samples, -1).cpu()


def training_users(model: nn.Module) -> Tensor:
    """Return the hashes of the users that ``model``, or a model within it, was trained or selected on."""
    return joined(vars(module)[ATTRIBUTE] for module in model.modules() if ATTRIBUTE in vars(module))


def record_training_users(model: nn.Module, fingerprints: Tensor) -> None:
    """Add these users to those of ``model``."""
    if fingerprints.numel():
        vars(model)[ATTRIBUTE] = joined([training_users(model), fingerprints])


def joined(parts: Iterable[Tensor]) -> Tensor:
    """Return the distinct hashes but 0."""
    empty = torch.zeros(0, dtype=torch.int64, device="cpu")
    everyone = torch.cat([empty, *(part.flatten() for part in parts)]).unique()
    return everyone[everyone != 0]
