"""Channel files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics import checks
from ..numerics.notices import warn
from ..physics.binding import check, check_paths
from ..physics.channel import ANGLES, LINKS, AnyChannel, Channel, DenseChannel
from ..physics.groups import Channels, MultiUserChannel, group_users, users_of
from ..physics.paths import WAVEFRONT_VALUES, Paths, SphericalPaths, planar
from ..physics.sides import user_sides
from ..physics.system import System
from ..physics.tracks import Tracks, group_frames
from . import _dense_file, _path_file
from ._coupling_array import has_coupling
from ._layouts import OWN_AXES
from ._options import Options
from ._user_arrays import read_weights, with_stored_sides
from .archive import Archive, open_archive, write_archive
from .disk import PathLike

# A file gets the lowest version that can hold it, so that an earlier release refuses only what it would
# misread: 2 for spherical wavefronts or the sides of groups, 3 for any other sides, 4 for tracks, and 5
# for H_ii.
FORMAT_VERSION = 5


def munich_path() -> Path:
    """The path file of 400 users ray-traced in Munich. The scene is (c) OpenStreetMap contributors, ODbL."""
    return Path(__file__).parent.parent / "data" / "munich.npz"


def munich_site_path() -> Path:
    """The path file of 5,000 users of the same site, enough to train on. The same credit applies."""
    return munich_path().with_name("munich_site.npz")


class Contents(NamedTuple):
    """What a channel file holds.

    Attributes:
        everyone: All users, group after group, with the file's ``sides``.
        users: In each of the file's groups; ``None`` if it has no users axis.
        weights: The file's array ``weights``, if it has one for each user of a group.
        frames: In each of the file's tracks; ``None`` if it holds none.
    """

    everyone: AnyChannel
    users: int | None
    weights: Tensor | None
    frames: int | None = None


def load_channels(
    path: PathLike,
    dtype: torch.dtype = torch.float32,
    *,
    system: System | None = None,
    degrees: bool = False,
    axes: str | None = None,
    names: Mapping[str, str | None] | None = None,
    hermitian: Sequence[str] = (),
    elevation: bool = False,
    users: int | None = None,
    layout: Mapping[str, str] | None = None,
    conjugate: Sequence[str] = (),
    frames: int | None = None,
) -> Any:
    """Read paths, or the matrices ``H_tr``, ``H_ti`` and ``H_ir``, from a file or from a folder of files.

    It takes ``.npz``, ``.npy``, ``.mat`` and ``.pt``. ``H_cascade`` may stand for ``H_ti`` and ``H_ir``, and
    ``H_ii`` makes the result a ``CoupledChannel``. A file that holds both paths and matrices gives its paths.
    A link stored once comes back as a view shared by all samples.
    The arrays ``weights`` and ``sides`` are those of :func:`irstorch.group_users`.

    Args:
        dtype: The real precision; gains get the matching complex type.
        system: If given, the file is checked against it, and its sizes tell the matrices' axes apart.
        degrees: The file's angles are in degrees.
        axes: The order of the matrices' axes, from ``n`` (sample), ``u`` (user), ``k`` (subcarrier), ``r``
            (row), ``c`` (column) and ``z`` (real and imaginary part). It is needed only where their sizes
            leave the order open. Path arrays are ``"nl"`` (sample, path) unless this is ``"ln"``.
        names: The file's own names for irstorch's. A dot enters a struct, an index as in
            ``"joint[:12]"`` picks a part, and ``None`` is an absent link.
        hermitian: The matrices that are stored as conjugate transposes.
        elevation: The ``*_zen`` angles are measured from the horizon.
        users: Return groups of this size: consecutive samples, or the first so many of each stored group.
        layout: Each matrix's own axes, as ``{"H_ti": "ntm"}``, from ``n``, ``u``, ``k``, ``t`` (TX antenna),
            ``r`` (RX antenna), ``m`` (element), ``s`` (``H_ii``'s sending element) and ``z``. An axis that is
            left out has length one, or is shared. Nothing is conjugated.
        conjugate: The arrays that are stored conjugated.
        frames: Return tracks of this length: consecutive samples or groups, or the first so many frames of
            each stored track.

    Returns:
        A ``Channel`` or a ``DenseChannel``; with ``users``, or with a users axis, a ``MultiUserChannel``;
        and with ``frames``, or from a file of tracks, ``Tracks`` of those.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The content cannot be used; the message names the array and the cause.
    """
    options = Options(dtype, system, degrees, axes, names, hermitian, elevation, users, layout, conjugate)
    everyone, stored, weights, length = _read(path, options)
    if length and users and not stored:
        raise ValueError(f"users={users}, but the tracks of {path} are of single users")
    size = stored or users
    channel = everyone if size is None else group_users(everyone, size, weights)
    if length is None:
        return channel if frames is None else group_frames(channel, frames)
    return group_frames(channel, length).window(0, checks.integer("frames", frames or length, 1, length))


def read_channels(path: PathLike, dtype: torch.dtype, system: System | None, **options: Any) -> Contents:
    """:func:`load_channels`, before any groups are formed."""
    return _read(path, Options(dtype, system, **options))


def holds_tracks(path: PathLike) -> bool:
    with open_archive(path, "channel file") as archive:
        return _track_length(archive) is not None


def _track_length(archive: Archive) -> int | None:
    return int(archive.read("track_length").item()) if archive.ours and "track_length" in archive else None


def _read(path: PathLike, options: Options) -> Contents:
    system, users = options.system, options.users
    with open_archive(path, "channel file") as archive:
        archive.check_version(FORMAT_VERSION)
        reader: Any = _path_file.read_paths if _holds_paths(archive, options) else _dense_file.read_matrices
        archive.warn_of_twins(set(_path_file.NAMES + _dense_file.NAMES) - set(options.names))
        everyone, on_axis = reader(archive, options)
        if isinstance(everyone, Channel) and has_coupling(archive, options):
            raise ValueError("H_ii goes with matrices, and this file holds paths; see irstorch.Coupling")
        if archive.ours and isinstance(everyone, Channel):
            everyone = Channel(
                *(_with_wavefront(archive, *pair) for pair in zip(LINKS, everyone, strict=True))
            )
        if system is not None:
            check(everyone, replace(system, power_dbm=0))
        stored = on_axis if on_axis > 1 else None
        if archive.ours and "group_size" in archive:
            stored = int(archive.read("group_size").item())
        length = _track_length(archive)
        weights = read_weights(archive, options.weights, stored or users, everyone.samples)
        everyone = with_stored_sides(archive, options.sides, everyone, stored or users)
        if stored and users and users != stored:
            if users > stored:
                raise ValueError(f"users={users}, but the file's groups have {stored} users")
            swapped = ". If that axis counts samples, say so with layout=, or for paths axes=unl"
            warn(
                f"{path} has groups of {stored} users, and users={users} keeps the first {users} of each"
                + swapped * (everyone.samples == stored * users)
            )
            rows = torch.arange(everyone.samples).view(-1, stored)[:, :users].flatten()
            return Contents(
                everyone.take(rows), users, None if weights is None else weights[..., :users], length
            )
        return Contents(everyone, stored, weights, length)


def _with_wavefront(archive: Archive, link: str, paths: Paths) -> Paths:
    if f"{link}_wavefront" not in archive:
        return paths
    wavefront = torch.from_numpy(archive.read(f"{link}_wavefront")).to(paths.aod_az.dtype)
    if wavefront.shape != (len(paths.gain), WAVEFRONT_VALUES) or not wavefront.isfinite().all():
        raise ValueError(f"{link}_wavefront must hold {WAVEFRONT_VALUES} finite numbers for each sample")
    return SphericalPaths(*paths, wavefront)


def _holds_paths(archive: Archive, options: Options) -> bool:
    named = {name for name, source in options.names.items() if source}
    if named:
        return not named & set(OWN_AXES)
    if any(name in archive for name in OWN_AXES):
        needed = _path_file.REQUIRED + (_path_file.NAMES[:5] if "H_tr" in archive else [])
        return all(name in archive for name in needed)
    return any(name in archive for name in _path_file.NAMES)


def save_channels(channel: Channels | Tracks, path: PathLike) -> None:
    """Write ``channel`` as ``.npz`` or ``.mat``, by suffix. What could not be read back is refused."""
    arrays: dict[str, np.ndarray | int] = {}
    users, version = users_of(channel), 1
    if isinstance(channel, Tracks):
        arrays["track_length"], channel, version = channel.frames, channel.flat(), 4
    if isinstance(channel, MultiUserChannel):
        arrays |= {"group_size": channel.users, "weights": channel.weights.numpy(force=True)}
        channel = channel.flat()
    if (sides := user_sides(channel)) is not None:
        arrays["sides"] = sides.behind.reshape(-1, users or 1).numpy(force=True).astype(np.int32)
        arrays |= {"sides_both_faces": 1} if sides.both_faces else {}
        version = max(version, 3 if users is None or sides.both_faces else 2)
    if isinstance(channel, DenseChannel):
        for name, matrix in zip((*_dense_file.NAMES, "H_ii"), channel, strict=False):
            if name == "H_ii":  # which is large, and often the same for all samples
                matrix, version = matrix[:1] if (matrix == matrix[:1]).all() else matrix, 5
            full = (matrix[:, None] if matrix.ndim == 3 else matrix).to(
                torch.promote_types(matrix.dtype, torch.cfloat)
            )
            arrays[name] = _dense_file.check_matrix(name, full.numpy(force=True))
    elif isinstance(channel, Channel):
        check_paths(channel)
        for link, paths in zip(LINKS, channel, strict=True):
            fields = {k: v.numpy(force=True) for k, v in planar(paths)._asdict().items() if v is not None}
            for name in ANGLES:  # many turns would be taken for degrees on reading
                far = np.abs(fields[name]) > _path_file.LARGEST_RADIANS
                fields[name] = np.where(far, fields[name] % (2 * math.pi), fields[name])
            _path_file.clean(link, fields)
            arrays |= {f"{link}_{field}": array for field, array in fields.items()}
            if isinstance(paths, SphericalPaths):
                arrays[f"{link}_wavefront"], version = paths.wavefront.numpy(force=True), max(version, 2)
    else:
        raise ValueError(
            f"save_channels takes a Channel or DenseChannel, then a path; got {type(channel).__name__}"
        )
    write_archive(path, {"format_version": version} | arrays)
