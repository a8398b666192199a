"""From paths in a scene's frame, as ray tracers report them, to a ``Channel``.

Ray tracers write ``H = sum(gain * exp(2j pi (p_r . k_r + p_t . k_t)))``, with element positions ``p`` in
wavelengths and both directions ``k`` pointing away from their array. That is ``a_r a_t^T``, where
irstorch has ``a_r a_t^H``, so every departure direction is negated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...numerics import MAX_PATHS, checks
from ...physics import LINKS, Channel, Paths
from ..channels.path_arrays import clean


class Placement(NamedTuple):
    """A planar array in the y-z plane of its own frame, facing +x.

    Attributes:
        yaw_pitch_roll: ``[3]`` or ``[N, 3]`` radians about z, y and x.
        origin: Its first element relative to the point that the gains refer to, in wavelengths.
        downward: Its vertical index counts from the top.
        period_s: The carrier's, if the delays are to refer to its first element too, as squint needs.
    """

    yaw_pitch_roll: np.ndarray
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    downward: bool = False
    period_s: float = 0.0


def to_channel(
    links: list[dict[str, np.ndarray]],
    panels: Sequence[Placement],
    irs_front_only: bool,
    max_paths: int | None,
    dtype: torch.dtype,
) -> Channel:
    """Convert the tr, ti and ir links, seen by the TX, IRS and RX panels."""
    tx, irs, rx = panels
    limit = MAX_PATHS if max_paths is None else checks.integer("max_paths", max_paths, 1, MAX_PATHS)
    samples = len(links[0]["gain"])
    converted = []
    for name, link, ends in zip(LINKS, links, ((tx, rx), (tx, irs), (irs, rx)), strict=True):
        _check_shapes(name, link, samples)
        arrays = {k: np.broadcast_to(v, (samples, v.shape[1])) for k, v in clean(name, link).items()}
        for side, panel, sign in zip(("aod", "aoa"), ends, (-1, 1), strict=True):
            local = local_directions(arrays[f"{side}_az"], arrays[f"{side}_zen"], panel.yaw_pitch_roll)
            nearer = local @ np.array(panel.origin)
            arrays["gain"] = arrays["gain"] * np.exp(2j * np.pi * nearer)
            if "delay" in arrays:
                arrays["delay"] = arrays["delay"] - nearer * panel.period_s
            if irs_front_only and panel is irs:
                arrays["gain"] = arrays["gain"] * (local[..., 0] > 0)
            arrays[f"{side}_az"] = np.arctan2(sign * local[..., 1], local[..., 0])
            arrays[f"{side}_zen"] = np.arccos(
                np.clip((-sign if panel.downward else sign) * local[..., 2], -1, 1)
            )
        count = int((arrays["gain"] != 0).sum(1).max())
        if max_paths is None and count > limit:
            raise ValueError(f"{name} has {count:,} paths, past the limit of {limit:,}; pass max_paths")
        order = np.argsort(-np.abs(arrays["gain"]), axis=1, kind="stable")[:, : min(count, limit)]
        converted.append(
            Paths(**{k: torch.from_numpy(np.take_along_axis(v, order, 1)) for k, v in arrays.items()})
        )
    return Channel(*converted).to(dtype=dtype)


def directions(azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def local_directions(azimuth: np.ndarray, zenith: np.ndarray, yaw_pitch_roll: np.ndarray) -> np.ndarray:
    """``[N, L, 3]`` unit vectors in the frame of a rotated panel."""
    from scipy.spatial.transform import Rotation

    angles = np.atleast_2d(yaw_pitch_roll)
    if len(angles) not in (1, len(azimuth)):
        raise ValueError(f"there are {len(angles)} orientations for {len(azimuth)} users")
    return directions(azimuth, zenith) @ Rotation.from_euler("ZYX", angles).as_matrix()


def angle_triples(name: str, value: Any) -> np.ndarray:
    angles = np.atleast_2d(np.asarray(value, dtype=float))
    if angles.ndim != 2 or angles.shape[1] != 3 or not np.isfinite(angles).all():
        raise ValueError(
            f"{name} must be three finite angles, or three for each user; got shape {list(angles.shape)}"
        )
    return angles


def _check_shapes(name: str, link: dict[str, np.ndarray], samples: int) -> None:
    shape = link["gain"].shape
    for field, array in link.items():
        if array.ndim != 2 or array.shape != shape:
            raise ValueError(
                f"{name}_{field} has shape {list(array.shape)}, and must be [users, paths] like its gain"
            )
    if shape[0] != samples and not (name == "ti" and shape[0] == 1):
        raise ValueError(f"{name} has {shape[0]} receivers, but tr has {samples}; only ti may have just one")
