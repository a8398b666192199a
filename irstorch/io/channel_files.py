"""Channel files."""

import math
from pathlib import Path

import numpy as np
import torch

from ..numerics import checks
from ..physics.binding import check, check_paths
from ..physics.channel import ANGLES, LINKS, AnyChannel, Channel, DenseChannel, real_dtype
from ..physics.system import System
from . import _dense_file, _path_file
from .archive import open_archive, write_archive
from .disk import PathLike

FORMAT_VERSION = 1


def munich_path() -> Path:
    """The path file of 400 users ray-traced in Munich. The scene is (c) OpenStreetMap contributors, ODbL."""
    return Path(__file__).parent.parent / "data" / "munich.npz"


def load_channels(
    path: PathLike,
    dtype: torch.dtype = torch.float32,
    *,
    system: System | None = None,
    degrees: bool = False,
    axes: str | None = None,
) -> AnyChannel:
    """Read an ``.npz`` or ``.mat`` file of paths, or of the matrices ``H_tr``, ``H_ti`` and ``H_ir``.

    A file that holds both gives its paths. A link stored once comes back as a view shared by all samples.

    Args:
        dtype: The real precision; gains get the matching complex type.
        system: If given, the file is checked against it, and its sizes tell the matrices' axes apart.
        degrees: The file's angles are in degrees.
        axes: The order of the matrices' axes, from ``n`` (sample), ``k`` (subcarrier), ``r`` (row) and
            ``c`` (column). It is needed only where their sizes leave the order open. Path arrays are
            ``"nl"`` (sample, path) unless this is ``"ln"``.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The content cannot be used; the message names the array and the cause.
    """
    real_dtype(dtype)
    checks.flag("degrees", degrees)
    with open_archive(path, "channel file") as archive:
        archive.check_version(FORMAT_VERSION)
        has_paths = all(name in archive for name in _path_file.REQUIRED)
        if not has_paths and any(name in archive for name in _dense_file.NAMES):
            return _dense_file.read_matrices(archive, dtype, system, axes)
        channel = _path_file.read_paths(archive, dtype, degrees, axes)
        if system is not None:
            check(channel, system)
        return channel


def save_channels(channel: AnyChannel, path: PathLike) -> None:
    """Write ``channel`` as ``.npz`` or ``.mat``, by suffix. What could not be read back is refused."""
    arrays: dict[str, np.ndarray | int] = {"format_version": FORMAT_VERSION}
    if isinstance(channel, DenseChannel):
        for name, matrix in zip(_dense_file.NAMES, channel, strict=True):
            full = (matrix[:, None] if matrix.ndim == 3 else matrix).to(
                torch.promote_types(matrix.dtype, torch.cfloat)
            )
            arrays[name] = _dense_file.check_matrix(name, full.numpy(force=True))
    elif isinstance(channel, Channel):
        check_paths(channel)
        for link, paths in zip(LINKS, channel, strict=True):
            fields = {k: v.numpy(force=True) for k, v in paths._asdict().items() if v is not None}
            for name in ANGLES:  # many turns would be taken for degrees on reading
                far = np.abs(fields[name]) > _path_file.LARGEST_RADIANS
                fields[name] = np.where(far, fields[name] % (2 * math.pi), fields[name])
            _path_file.clean(link, fields)
            arrays |= {f"{link}_{field}": array for field, array in fields.items()}
    else:
        raise ValueError(
            f"save_channels takes a Channel or DenseChannel, then a path; got {type(channel).__name__}"
        )
    write_archive(path, arrays)
