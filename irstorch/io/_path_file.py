"""Reading and checking the path arrays of a file."""

import math

import numpy as np
import torch

from ..numerics.limits import MAX_FILE_SAMPLES, MAX_PATHS
from ..physics.channel import ANGLES, LINKS, Channel, Paths
from .archive import Archive

REQUIRED = [f"{link}_{field}" for link in LINKS for field in ("gain", *ANGLES)]
# A full turn, and room for an estimation error on top.
LARGEST_RADIANS = 2 * math.pi + 1


def read_paths(archive: Archive, dtype: torch.dtype, degrees: bool, axes: str | None) -> Channel:
    names = REQUIRED + [f"{link}_delay" for link in LINKS if f"{link}_delay" in archive]
    sample_last = _is_sample_last(archive, names, axes)
    shapes = {name: _shape(archive, name, sample_last) for name in names}
    samples = _count_samples(shapes)
    archive.reserve(names)
    links = []
    for link in LINKS:
        stored = {name: archive.read(name) for name in names if name[:2] == link}
        arrays = {name[3:]: (x.T if sample_last else x).reshape(shapes[name]) for name, x in stored.items()}
        links.append(Paths(**{k: torch.from_numpy(v) for k, v in clean(link, arrays, degrees).items()}))
    if degrees:
        _require_degrees(links)
    tr, ti, ir = Channel(*links).to(dtype=dtype)
    return Channel(tr, Paths(*(None if x is None else x.expand(samples, -1) for x in ti)), ir)  # type: ignore[arg-type]


def clean(link: str, arrays: dict[str, np.ndarray], degrees: bool = False) -> dict[str, np.ndarray]:
    """One link's ``[N, L]`` arrays with all padding zero and angles in radians, or a ``ValueError``."""
    gain = arrays["gain"]
    blank = np.all([np.isnan(arrays[name]) | (arrays[name] == 0) for name in ANGLES], axis=0)
    real = (gain != 0) & ~(np.isnan(gain) & blank)
    cleaned = {}
    for field, array in arrays.items():
        name = f"{link}_{field}"
        if len(bad := np.argwhere(real & ~np.isfinite(array))):
            raise ValueError(
                f"{name} holds a NaN or an infinity in a real path (sample {bad[0][0]}, path {bad[0][1]}, "
                "counted from 0); padding has a zero gain, or NaN in the gain and all its angles"
            )
        array = np.where(real, array, 0)
        if field != "gain" and np.iscomplexobj(array) and array.imag.any():
            raise ValueError(f"{name} is complex, and must be real")
        array = array.astype(complex) if field == "gain" else array.real
        if field in ANGLES and degrees:
            array = np.radians(array)
        _check_units(name, field, array[real], degrees)
        cleaned[field] = np.ascontiguousarray(array)
    return cleaned


def check_linear(name: str, values: np.ndarray) -> None:
    """Raise if non-zero ``values`` look like levels or losses in dB."""
    if not values.size:
        return
    size = np.abs(values)
    negative = not values.imag.any() and np.median(values.real) <= -10
    if negative or (size.min() >= 20 and size.max() <= 400):
        raise ValueError(
            f"{name} looks like dB (a typical magnitude is {np.median(size):.3g}); "
            "store linear complex amplitudes, 10**(dB / 20) * exp(1j * phase)"
        )


def _check_units(name: str, field: str, values: np.ndarray, degrees: bool) -> None:
    largest = np.abs(values).max(initial=0)
    if field == "gain":
        check_linear(name, values)
    elif field == "delay":
        if largest > 1e-3:  # 300 km
            raise ValueError(
                f"{name} reaches {largest:.3g}, which looks like micro- or nanoseconds; store seconds"
            )
    elif largest > LARGEST_RADIANS:
        if degrees:
            raise ValueError(f"{name} reaches {math.degrees(largest):.4g} degrees, well past a full turn")
        raise ValueError(
            f"{name} reaches {largest:.4g}, which looks like degrees; store radians, or pass degrees=True "
            "(data.degrees=true on the command line)"
        )


def _require_degrees(links: list[Paths]) -> None:
    angles = [getattr(paths, name) for paths in links for name in ANGLES if paths.gain.numel()]
    if 0 < max((float(x.abs().max()) for x in angles), default=0) <= math.radians(LARGEST_RADIANS):
        raise ValueError(
            "degrees=True was given, but no angle exceeds a turn in radians; leave the option out"
        )
    for link, paths in zip(LINKS, links, strict=True):
        for name in ("aod_zen", "aoa_zen"):  # no link has all its paths within 3 degrees of the vertical
            zenith = getattr(paths, name).abs()
            if zenith.any() and zenith.max() <= math.radians(math.pi):
                raise ValueError(
                    f"{link}_{name} looks like radians among degrees; store all angles in one unit"
                )


def _is_sample_last(archive: Archive, names: list[str], axes: str | None) -> bool:
    if axes is not None:
        if axes not in ("nl", "ln"):
            raise ValueError(f"axes of a path file must be nl or ln (n samples, l paths); got {axes!r}")
        return axes == "ln"
    if archive.has_vectors or "format_version" in archive or any(archive.shape(n)[1:] != (1,) for n in names):
        return False
    tr, ti, ir = (archive.shape(f"{link}_gain")[0] for link in LINKS)
    if tr > 1 and ir == tr and ti in (1, tr):
        raise ValueError(
            "every array is a column, which is ambiguous; pass axes= (data.axes= on the command line) "
            f"as nl for {tr} samples of one path, or ln for one sample of {tr} paths"
        )
    return True


def _shape(archive: Archive, name: str, sample_last: bool) -> tuple[int, int]:
    shape = archive.shape(name)
    if len(shape) > 2:
        raise ValueError(f"{name} has shape {list(shape)}, and must be [samples, paths] or [paths]")
    samples, paths = (1, 1, *(shape[::-1] if sample_last else shape))[-2:]
    if samples > MAX_FILE_SAMPLES:
        raise ValueError(f"{name} has {samples:,} samples, past the limit of {MAX_FILE_SAMPLES:,}")
    if paths > MAX_PATHS:
        raise ValueError(
            f"{name} has {paths:,} paths, past the limit of {MAX_PATHS:,}; is it [samples, paths]?"
        )
    if samples == 0:
        raise ValueError(f"{name} is empty; a missing link has one path of zero gain in each sample")
    return samples, paths


def _count_samples(shapes: dict[str, tuple[int, int]]) -> int:
    samples = shapes["tr_gain"][0]
    for name, shape in shapes.items():
        gain = f"{name[:2]}_gain"
        if shape != shapes[gain]:
            raise ValueError(f"shapes disagree: {name} is {list(shape)}, but {gain} is {list(shapes[gain])}")
        if shape[0] != samples and not (gain == "ti_gain" and shape[0] == 1):
            raise ValueError(
                f"shapes disagree: tr_gain has {samples} samples, but {name} has {shape[0]}; "
                "only the ti link may be stored once, and the others need a row for each sample"
            )
    return samples
