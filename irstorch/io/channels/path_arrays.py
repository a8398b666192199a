"""Reading and checking the path arrays of a channel file."""

import math

import numpy as np
import torch

from ...numerics import MAX_FILE_SAMPLES, MAX_PATHS, Shape, checks, warn
from ...physics import ANGLES, LINKS, Channel, Paths, convert, link_arrays, map_tensors
from ..archive import Archive
from .layouts import PATH_ARRAYS, Options

# A full turn, and room for an estimation error on top.
LARGEST_RADIANS = 2 * math.pi + 1
_ORDERS = ("nl", "ln", "nul", "lun", "unl", "lnu")


def read_paths(archive: Archive, options: Options) -> tuple[Channel, int]:
    """Return every user's paths, group after group, and the number of users in a group."""
    arrays = {name: archive.read(options.source(name)) for name in _names(archive, options)}
    order = checks.choice("axes of a path file", options.axes or _usual_order(arrays, archive), _ORDERS)
    for name, array in arrays.items():
        if name.endswith("gain") and np.isrealobj(array):  # it may have an axis of real and imaginary parts
            shape = arrays[f"{name[:2]}_aod_az"].shape
            if array.shape in ((*shape, 2), (2, *shape)):
                array = np.tensordot(array, [1, 1j], (-1 if array.shape[:-1] == shape else 0, 0))
        # A cell array counts samples along its last axis, whatever the order of the other arrays.
        array = _by_sample_and_user(name, array, "lun" if options.source(name) in archive.cells else order)
        arrays[name] = array.conj() if name in options.conjugate else array
    samples, users = _count_samples({name: array.shape for name, array in arrays.items()})
    if options.degrees:
        _require_degrees(arrays, options.elevation)

    def paths_of(link: str) -> Paths:
        """What is stored once is a view that all users share."""
        own = {name[3:]: array for name, array in arrays.items() if name[:2] == link}
        own = own or dict.fromkeys(Paths._fields, np.zeros((1, 1, 1)))
        own = clean(link, own, options.degrees)
        for field in ("aod_zen", "aoa_zen"):
            own[field] = _zeniths(f"{link}_{field}", own.get(field), own["gain"] != 0, archive, options)
        paths = convert(
            Paths(**{field: torch.from_numpy(x) for field, x in own.items()}), None, options.dtype
        )
        return map_tensors(paths, lambda x: x.expand(samples, users, -1).flatten(0, 1))

    return Channel(*map(paths_of, LINKS)), users


def load_as_blocked(archive: Archive, name: str, candidates: list[str]) -> None:
    """Warn that the direct link ``name`` is missing, or raise if one of ``candidates`` could be that link."""
    if candidates:
        other = candidates[0]
        raise ValueError(
            f"there is no {name}, and {other} {list(archive.read(other).shape)} could be that link, which is "
            f"ambiguous; name it, as names={{{name!r}: {other!r}}} ('data.names={{{name}:{other}}}'), or "
            "pass None (null) for a blocked link"
        )
    doubt = (
        f". If it is in {', '.join(archive.unreadable)}, store it as a plain array"
        if archive.unreadable
        else ""
    )
    warn(f"{archive.path} has no direct link, {name}, so that link is loaded as blocked{doubt}")


def _names(archive: Archive, options: Options) -> list[str]:
    """Return irstorch's names of the arrays that the file has, or must have."""
    given = [name for name in PATH_ARRAYS if options.given(name, archive)]
    has_zeniths, names = any(name.endswith("zen") for name in given), []
    for index, link in enumerate(LINKS):
        own = [name for name in PATH_ARRAYS if name[:2] == link]
        if (
            options.absent(own[0])
            or options.absent(f"H_{link}")
            or (link == "tr" and not set(own) & set(given))
        ):
            continue
        needed = {"gain", "aod_az", "aoa_az"}
        for side, end in enumerate(("aoa", "aod")):  # a zenith means nothing to an array of one row
            if link_arrays(options.system)[index][side][1] > 1 if options.system else has_zeniths:
                needed.add(f"{end}_zen")
        names += [name for name in own if name in given or name[3:] in needed]
    for name in names:
        if options.source(name) not in archive:
            raise ValueError(
                f"{archive.missing(options.source(name))}. Only an array of one row may lack zeniths"
            )
    options.require_read(names)
    if options.hermitian:
        raise ValueError("hermitian applies to matrices, and this file holds paths")
    if options.system is None and not has_zeniths:
        warn(
            f"{archive.path} has no zeniths, so its paths are horizontal, which suits only arrays of one row"
        )
    if "tr_gain" not in names and not {"tr_gain", "H_tr"} & set(options.names):
        used = [options.source(name).lower() for name in names]
        others = [
            name for name, x in archive.arrays.items() if name.lower() not in used and np.iscomplexobj(x)
        ]
        load_as_blocked(archive, "tr_gain", others)
    return names


def _usual_order(arrays: dict[str, np.ndarray], archive: Archive) -> str:
    """Samples come first, unless every array is one of MATLAB's columns."""
    if archive.has_vectors or archive.ours or any(array.shape[1:] != (1,) for array in arrays.values()):
        return "nl"
    rows = {len(array) for name, array in arrays.items() if name[:2] != "ti" or len(array) > 1}
    if len(rows) == 1 < max(rows):
        raise ValueError(
            "every array is a column, which is ambiguous; pass axes= (data.axes= on the command line) "
            f"as nl for {max(rows)} samples of one path, or ln for one sample of {max(rows)} paths"
        )
    return "ln"


def _by_sample_and_user(name: str, array: np.ndarray, order: str) -> np.ndarray:
    """Return ``[samples, users, paths]``. Spare axes of length one go, the inner ones first."""
    stored = list(array.shape)
    array = np.atleast_2d(array.T if order[0] == "l" else array)
    while array.ndim > 2 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1, 1) if 1 in array.shape[1:] else 0)
    if array.ndim > 3:
        raise ValueError(
            f"{name} has shape {stored}, and must be [samples, paths] or [samples, users, paths]"
        )
    if not array.size and array.shape[-1]:
        raise ValueError(f"{name} is empty; a missing link has one path of zero gain in each sample")
    checks.integer(f"the samples of {name} {stored}", math.prod(array.shape[:-1]), 1, MAX_FILE_SAMPLES)
    checks.integer(f"the paths of {name} {stored}", array.shape[-1], 0, MAX_PATHS)
    if array.ndim == 2:
        return array[:, None]
    return array.swapaxes(0, 1) if order in ("unl", "lnu") else array


def _count_samples(shapes: dict[str, Shape]) -> tuple[int, int]:
    first = next(name for name in ("tr_gain", "ir_gain", "ti_gain") if name in shapes)
    samples, users, _ = shapes[first]
    for name, shape in shapes.items():
        gain = f"{name[:2]}_gain"
        once = (1,) if gain == "ti_gain" else ()
        if shape != shapes[gain] or shape[0] not in (samples, *once) or shape[1] not in (users, *once):
            other = gain if shape != shapes[gain] else first
            raise ValueError(
                f"shapes disagree: {name} has [samples, users, paths] = {list(shape)}, but {other} has "
                f"{list(shapes[other])}; only the ti link may be stored once for all samples or users"
            )
    return samples, users


def _zeniths(
    name: str, stored: np.ndarray | None, real: np.ndarray, archive: Archive, options: Options
) -> np.ndarray:
    """Return the zeniths of the ``real`` paths. Without any stored, the paths are horizontal."""
    if stored is None:
        return real * math.pi / 2
    angles = stored[real]
    if options.elevation and (np.abs(angles) > math.pi / 2 + 1e-3).any():
        warn(
            f"{archive.path}: {name} goes past 90 degrees, which no elevation does; for zeniths, leave out "
            "elevation"
        )
    if not (options.elevation or archive.ours) and angles.size and (angles.min() < -1e-6 or not angles.any()):
        warn(
            f"{archive.path}: {name} is all zero or has negative values, and a zenith of zero points "
            "straight up. For angles from the horizon, pass elevation=True (data.elevation=true)"
        )
    return real * (math.pi / 2 - stored) if options.elevation else stored


def _require_degrees(arrays: dict[str, np.ndarray], elevation: bool) -> None:
    largest = {
        name: np.abs(np.nan_to_num(x)).max(initial=0) for name, x in arrays.items() if name[3:] in ANGLES
    }
    if 0 < max(largest.values()) <= LARGEST_RADIANS:
        raise ValueError(
            "degrees=True was given, but no angle exceeds a turn in radians; leave the option out"
        )
    for name, angle in largest.items():  # no link has all its paths within 3 degrees of the vertical
        if name.endswith("zen") and not elevation and 0 < angle <= math.pi:
            raise ValueError(f"{name} looks like radians among degrees; store all angles in one unit")


def clean(link: str, arrays: dict[str, np.ndarray], degrees: bool = False) -> dict[str, np.ndarray]:
    """Return one link's arrays with all padding zero and angles in radians, or raise a ``ValueError``."""
    gain = arrays["gain"]
    blank = ~np.nan_to_num([arrays[name] for name in ANGLES if name in arrays]).any(0)
    real = (gain != 0) & ~(np.isnan(gain) & blank)
    cleaned = {}
    for field, array in arrays.items():
        name, array = f"{link}_{field}", np.where(real, array, 0)
        if not np.isfinite(array).all():
            bad = np.argwhere(~np.isfinite(array))[0]
            raise ValueError(
                f"{name} holds a NaN or an infinity in a real path (sample {bad[0]}, path {bad[-1]}, "
                "counted from 0); padding has a zero gain, or NaN in the gain and all its angles"
            )
        if field == "gain":
            check_linear(name, array[real])
            cleaned[field] = array.astype(complex, order="C")
            continue
        if array.imag.any():
            raise ValueError(f"{name} is complex, and must be real")
        cleaned[field] = np.ascontiguousarray(
            np.radians(array.real) if degrees and field in ANGLES else array.real
        )
        if field == "delay" and np.abs(array).max(initial=0) > 1e-3:  # 300 km
            raise ValueError(
                f"{name} reaches {abs(array).max():.3g}, which looks like micro- or nanoseconds; store "
                "seconds"
            )
        if np.abs(cleaned[field]).max(initial=0) > LARGEST_RADIANS:
            raise ValueError(
                f"{name} reaches {abs(array).max():.4g}, well past a full turn. If that looks like degrees, "
                "pass degrees=True (data.degrees=true on the command line)"
            )
    return cleaned


def check_linear(name: str, values: np.ndarray) -> None:
    """Raise if non-zero ``values`` look like levels or losses in dB."""
    if not values.size:
        return
    size = np.abs(values)
    real, in_range = not values.imag.any(), size.min() >= 20 and size.max() <= 400
    message = (
        f"{name} looks like dB (a typical magnitude is {np.median(size):.3g}); "
        "store linear complex amplitudes, 10**(dB / 20) * exp(1j * phase)"
    )
    if real and (in_range or np.median(values.real) <= -10):
        raise ValueError(message)
    # Complex gains that are normalised to the noise may be as large, but spread wider than losses in dB do.
    if in_range and size.size >= 8 and size.min() >= 40 and size.max() < 3 * size.min():
        warn(f"{message}. Ignore this if the gains are normalised to the noise")
