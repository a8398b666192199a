"""The arrays of a channel file that hold one number for each user: ``weights`` and ``sides``."""

import math

import torch
from torch import Tensor

from ..numerics.notices import warn
from ..physics.channel import AnyChannel
from ..physics.sides import Sides, with_user_sides
from .archive import Archive


def read_weights(archive: Archive, name: str | None, users: int | None, samples: int) -> Tensor | None:
    """``[1 or groups, U]``, if the file has weights that fit its groups."""
    if name is None or not _is_given(archive, name, "weights"):
        return None
    if users is not None:
        return _by_group(archive, name, users, samples)
    if (count := math.prod(archive.shape(name))) > 1 and samples % count == 0:
        warn(f"{archive.path}: {name} is not used. For groups, pass users={count} (data.users={count})")
    return None


def with_stored_sides(
    archive: Archive, name: str | None, everyone: AnyChannel, users: int | None
) -> AnyChannel:
    """All users of the file, each on the side that the file gives."""
    if name is None or not _is_given(archive, name, "sides"):
        if name is not None and name in archive:
            warn(f"{archive.path}: {name} holds no numbers, and is not used; {_MEANING}")
        return everyone
    if (values := _by_group(archive, name, users or 1, everyone.samples)) is None:
        return everyone
    if not ((values == 0) | (values == 1)).all():
        warn(f"{archive.path}: {name} holds other values than 0 and 1, and is not used; {_MEANING}")
        return everyone
    behind = (values == 1).flatten()
    behind = behind.repeat(math.ceil(everyone.samples / len(behind)))[: everyone.samples]
    return with_user_sides(everyone, Sides(behind, archive.ours and "sides_both_faces" in archive))


_MEANING = "0 is in front of the surface, and 1 behind it. All users are taken to be in front"


def _is_given(archive: Archive, name: str, usual: str) -> bool:
    if name != usual and name not in archive:
        raise ValueError(archive.missing(name))
    return name != usual or name in {found.strip().lower() for found in archive.numeric_shapes()}


def _by_group(archive: Archive, name: str, users: int, samples: int) -> Tensor | None:
    """``[1 or groups, U]``, from one number for each user of a group, or for each user of the file."""
    shape, values = archive.shape(name), torch.from_numpy(archive.read(name))
    is_list = values.numel() == max(shape, default=1) == samples and samples % users == 0
    if values.numel() == users or shape == (samples // users, users) or is_list:
        return values.reshape(-1, users)
    if shape == (users, samples // users):
        return values.T
    advice = ". For groups, pass users= (data.users=)" * (users == 1)
    warn(
        f"{archive.path}: {name} {list(shape)} does not fit groups of {users} users, and is not used{advice}"
    )
    return None
