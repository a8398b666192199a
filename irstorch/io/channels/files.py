"""Channel files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics import checks, warn
from ...physics import (
    ANGLES,
    LINKS,
    WAVEFRONT_VALUES,
    AnyChannel,
    Channel,
    Channels,
    DenseChannel,
    MultiUserChannel,
    Paths,
    Sides,
    SphericalPaths,
    System,
    Tracks,
    check,
    check_paths,
    group_frames,
    group_users,
    map_links,
    planar,
    user_sides,
    users_of,
    with_subcarrier_axis,
    with_user_sides,
)
from ..archive import Archive, json_array, open_archive, write_archive
from ..disk import PathLike
from .layouts import OWN_AXES, PATH_ARRAYS, Options
from .matrices import check_matrix, read_matrices
from .path_arrays import LARGEST_RADIANS, clean, read_paths

# A file gets the lowest version that can hold it, so that an earlier release refuses only what it would
# misread: 2 for spherical wavefronts or the sides of groups, 3 for any other sides, 4 for tracks, and 5
# for H_ii.
FORMAT_VERSION = 5


def munich_path() -> Path:
    """Return the path of the bundled channel file with 400 ray-traced users in Munich.

    Read it with :func:`load_channels`. Config name: ``data=munich``. The IRS adds little to the direct link
    at this site, so block that link to study the surface. The scene is (c) OpenStreetMap contributors, ODbL.
    """
    return Path(__file__).parents[2] / "data" / "munich.npz"


def munich_site_path() -> Path:
    """Return the path of the bundled channel file with 5,000 ray-traced users in Munich, for training.

    It is the same site as in :func:`munich_path`. Read it with :func:`load_channels`. Config name:
    ``data=munich_site``. The scene is (c) OpenStreetMap contributors, ODbL.
    """
    return munich_path().with_name("munich_site.npz")


class Contents(NamedTuple):
    """What a channel file holds.

    Attributes:
        everyone: All users, group after group, with the file's ``sides``.
        users: In each of the file's groups; ``None`` if it has no users axis.
        weights: The file's array ``weights``, if it has one for each user of a group.
        frames: In each of the file's tracks; ``None`` if it holds none.
        origin: What :func:`save_channels` recorded of where the channels came from.
    """

    everyone: AnyChannel
    users: int | None
    weights: Tensor | None
    frames: int | None
    origin: dict[str, Any]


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
    """Read channels, as paths or as matrices, from a file or from a folder of files.

    Paths are the ``[samples, paths]`` arrays ``tr_gain``, ``tr_aod_az``, ``tr_aod_zen``, ``tr_aoa_az``,
    ``tr_aoa_zen`` and ``tr_delay``, and the same for ``ti`` and ``ir``. Matrices are ``H_tr`` (``Nr x Nt``),
    ``H_ti`` (``M x Nt``) and ``H_ir`` (``Nr x M``). A file that holds both gives its paths. Other variables
    are ignored, and no object is unpickled. Config name: ``data=file``.

    - ``H_cascade`` may replace ``H_ti`` and ``H_ir``. It is factorised into two links with that product. A
      noisy one gets the nearest product, with a warning; one that is far from any product is an error.
    - ``H_ii`` makes the result a :class:`CoupledChannel`.
    - The arrays ``weights`` and ``sides`` are those of :func:`group_users`.
    - A link that is stored once comes back as a view that all samples share.
    - A file without a direct link loads as blocked, with a warning. If another of its arrays could be that
      link, ``names`` must decide.
    - If the names or axes do not fit, the error lists the file's arrays, and the options under which their
      shapes fit. Shapes reveal neither a conjugate nor the transpose of a square matrix, so check these
      yourself.
    - The file is read whole. It may hold up to 100,000,000 samples, and 4,096 paths in a link. One that
      cannot fit in memory is refused.

    For paths from a ray tracer, use :func:`from_sionna` or :func:`from_deepmimo`, because ray tracers use
    another convention for the angles of departure.

    Args:
        path: An ``.npz``, ``.npy``, ``.pt`` or ``.mat`` file (v5 to v7.3; in Octave, save with ``-v7``), or a
            folder of them. In a folder, an unnamed array takes the name of its file. So does a variable whose
            name several files use, as ``FILE``, or as ``FILE.NAME`` if the file has more variables.
        dtype: The real precision, ``torch.float32`` or ``torch.float64``. Gains get the matching complex
            type.
        system: If given, the file is checked against it, and its sizes identify the axes of the matrices.
        degrees: The file's angles are in degrees, and not in radians.
        axes: The order of the axes of all matrices without a ``layout``, such as ``"rckn"``. The letters are
            ``n`` (sample), ``u`` (user), ``k`` (subcarrier), ``r`` (row), ``c`` (column) and ``z`` (real and
            imaginary part). It is needed only if the sizes leave the order ambiguous. Path arrays are
            ``"nl"`` (sample, path) or ``"ln"``; with a user axis, ``"nul"``, ``"lun"``, ``"unl"`` or
            ``"lnu"``.
        names: Maps irstorch's array names to the file's, as ``{"H_tr": "chan.Hd", "H_ti": "G"}``. A dot
            selects a field of a struct, a NumPy index as in ``"joint[:12]"`` selects a part, and ``None``
            marks an absent link. An exact match has priority over one in another letter case.
        hermitian: The matrices without a ``layout`` that are stored as conjugate transposes, as ``["H_ir"]``.
        elevation: The ``*_zen`` angles are measured from the horizon, and not from the vertical axis.
        users: Return groups of this size: consecutive samples, or the first users of each stored group.
        layout: The axes of single matrices, as ``{"H_ti": "ntm"}``. The letters are ``n``, ``u``, ``k``,
            ``t`` (TX antenna), ``r`` (RX antenna), ``m`` (IRS element), ``s`` (sending element of ``H_ii``)
            and ``z``. An axis that is left out has length one, or is shared. A layout conjugates nothing.
        conjugate: The matrices or path gains that are stored conjugated, as ``["H_ir"]``.
        frames: Return tracks of this length: consecutive samples or groups, or the first frames of each
            stored track.

    Returns:
        A :class:`Channel` or a :class:`DenseChannel` on the CPU. With ``users`` or a user axis, a
        :class:`MultiUserChannel`. With ``frames`` or a file of tracks, :class:`Tracks` of those.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The content cannot be used, and the message names the array and the cause. Examples are a
            missing array, shapes that disagree, a NaN in a path that is not padding, angles that look like
            degrees, gains that look like dB, a delay above 1 ms, and a truncated file.
    """
    options = Options(dtype, system, degrees, axes, names, hermitian, elevation, users, layout, conjugate)
    everyone, stored, weights, length, _ = read_channels(path, options)
    if length and users and not stored:
        raise ValueError(f"users={users}, but the tracks of {path} are of single users")
    size = stored or users
    channel = everyone if size is None else group_users(everyone, size, weights)
    if length is None:
        return channel if frames is None else group_frames(channel, frames)
    return group_frames(channel, length).window(0, checks.integer("frames", frames or length, 1, length))


def read_channels(path: PathLike, options: Options) -> Contents:
    """Read a file as :func:`load_channels` does, but do not form groups."""
    with open_archive(path, "channel file", FORMAT_VERSION) as archive:
        everyone: Any
        if not _holds_paths(archive, options):
            everyone, on_axis = read_matrices(archive, options)
        elif options.given("H_ii", archive):
            raise ValueError("H_ii goes with matrices, and this file holds paths; see irstorch.Coupling")
        else:
            everyone, on_axis = read_paths(archive, options)
            everyone = map_links(everyone, partial(_with_wavefront, archive))
        if options.system is not None:
            check(everyone, replace(options.system, power_dbm=0))
        stored, asked = archive.integer("group_size") or (on_axis if on_axis > 1 else None), options.users
        weights, sides = (
            _for_each_user(x, archive, options, stored or asked or 1, everyone.samples)
            for x in ("weights", "sides")
        )
        if sides is not None:
            if not ((sides == 0) | (sides == 1)).all():
                raise ValueError(
                    "sides must be 0 in front of the surface and 1 behind it; to ignore that array, pass "
                    "names={'sides': None}"
                )
            behind = (sides == 1).flatten().repeat(everyone.samples // sides.numel() + 1)[: everyone.samples]
            everyone = with_user_sides(everyone, Sides(behind, bool(archive.integer("sides_both_faces"))))
        if stored and asked and asked != stored:
            if asked > stored:
                raise ValueError(f"users={asked}, but the file's groups have {stored} users")
            warn(
                f"{path} has groups of {stored} users, and users={asked} keeps the first {asked} of each. If "
                "that axis counts samples, say so with layout=, or for paths axes=unl"
            )
            everyone = everyone.take(torch.arange(everyone.samples) % stored < asked)
            stored, weights = asked, None if weights is None else weights[:, :asked]
        weights = weights if stored or asked else None
        return Contents(
            everyone, stored, weights, archive.integer("track_length"), archive.json("origin_json") or {}
        )


def _for_each_user(name: str, archive: Archive, options: Options, users: int, samples: int) -> Tensor | None:
    """Return ``[1 or groups, U]``, from one number for each user of a group, or for each user of the file."""
    if not options.given(name, archive):
        return None
    values = torch.from_numpy(archive.read(options.source(name))).squeeze()
    if values.numel() == users or (
        samples % users == 0 and values.shape in ((samples,), (samples // users, users))
    ):
        return values.reshape(-1, users)
    if values.shape == (users, samples // users):
        return values.T
    warn(
        f"{archive.path}: {name} {list(values.shape)} does not fit groups of {users} users, and is not used. "
        "For other groups, pass users= (data.users=)"
    )
    return None


def _with_wavefront(archive: Archive, link: str, paths: Paths) -> Paths:
    if not archive.ours or f"{link}_wavefront" not in archive:
        return paths
    wavefront = torch.from_numpy(archive.read(f"{link}_wavefront")).to(paths.aod_az.dtype)
    if wavefront.shape != (len(paths.gain), WAVEFRONT_VALUES) or not wavefront.isfinite().all():
        raise ValueError(f"{link}_wavefront must hold {WAVEFRONT_VALUES} finite numbers for each sample")
    return SphericalPaths(*paths, wavefront)


def _holds_paths(archive: Archive, options: Options) -> bool:
    named = {name for name, source in options.names.items() if source} - {"weights", "sides"}
    if named:
        return not named & set(OWN_AXES)
    if any(name in archive for name in OWN_AXES):  # then only a whole set of paths counts
        links = LINKS if "H_tr" in archive else LINKS[1:]
        return all(f"{link}_{field}" in archive for link in links for field in ("gain", "aod_az", "aoa_az"))
    return any(name in archive for name in PATH_ARRAYS)


def save_channels(
    channel: Channels | Tracks, path: PathLike, origin: Mapping[str, Any] | None = None
) -> None:
    """Write channels to a file that :func:`load_channels` reads.

    The file gets the lowest ``format_version`` that can hold its content. A channel that could not be read
    back, such as one with a NaN, raises a ``ValueError``.

    Args:
        channel: Paths or matrices of single users, groups or tracks. The weights and sides of the users and
            the length of the tracks are stored too.
        path: The file to write. Its suffix, ``.npz`` or ``.mat``, selects the format.
        origin: Plain values that say where the channels came from, as ``{"source": "tr38901", "seed": 0,
            "split": "train"}``. The training command refuses a file whose ``split`` is ``"test"`` or
            ``"validation"``.
    """
    arrays: dict[str, np.ndarray | int] = {}
    if origin is not None:
        arrays["origin_json"] = json_array(dict(origin))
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
        for name, matrix in zip(("H_tr", "H_ti", "H_ir", "H_ii"), channel, strict=False):
            if name == "H_ii":  # which is large, and often the same for all samples
                matrix, version = matrix[:1] if (matrix == matrix[:1]).all() else matrix, 5
            full = with_subcarrier_axis(matrix)
            arrays[name] = check_matrix(name, full.numpy(force=True) + np.complex64(0))
    elif isinstance(channel, Channel):
        check_paths(channel)
        for link, paths in zip(LINKS, channel, strict=True):
            fields = {k: v.numpy(force=True) for k, v in planar(paths)._asdict().items() if v is not None}
            for name in ANGLES:  # many turns would be taken for degrees on reading
                far = np.abs(fields[name]) > LARGEST_RADIANS
                fields[name] = np.where(far, fields[name] % (2 * math.pi), fields[name])
            clean(link, fields)
            arrays |= {f"{link}_{field}": array for field, array in fields.items()}
            if isinstance(paths, SphericalPaths):
                arrays[f"{link}_wavefront"], version = paths.wavefront.numpy(force=True), max(version, 2)
    else:
        raise ValueError(
            f"save_channels takes a Channel or DenseChannel, then a path; got {type(channel).__name__}"
        )
    write_archive(path, {"format_version": version} | arrays)
