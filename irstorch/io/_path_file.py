"""Reading and checking the path arrays of a file."""

import math

import numpy as np
import torch

from ..numerics.dtypes import to_complex
from ..numerics.limits import MAX_FILE_SAMPLES, MAX_PATHS
from ..numerics.notices import warn
from ..physics.channel import ANGLES, LINKS, Channel, Paths, link_arrays, map_tensors
from ._options import Options
from .archive import Archive

# Enough to tell that a file holds paths. The direct link and the zeniths of linear arrays may be left out.
REQUIRED = [f"{link}_{field}" for link in ("ti", "ir") for field in ("gain", "aod_az", "aoa_az")]
NAMES = [f"{link}_{field}" for link in LINKS for field in ("gain", *ANGLES, "delay")]
# A full turn, and room for an estimation error on top.
LARGEST_RADIANS = 2 * math.pi + 1


def read_paths(archive: Archive, options: Options) -> tuple[Channel, int]:
    """Every user's paths, group after group, and the users in a group."""
    if options.hermitian or options.layout:
        option = "hermitian" if options.hermitian else "layout"
        raise ValueError(f"{option} applies to matrices, and this file holds paths; axes= gives their order")
    sources = _sources(archive, options)
    options.require_read(sources)
    archive.reserve(sources.values())
    sample_last = _is_sample_last(archive, sources, options.axes)
    arrays = {name: archive.read(source) for name, source in sources.items()}
    for name in (name for name in arrays if name.endswith("gain")):
        arrays[name] = _joined_parts(arrays[name], arrays[f"{name[:2]}_aod_az"].shape)
        arrays[name] = arrays[name].conj() if name in options.conjugate else arrays[name]
    # A cell array counts samples along its last axis, whatever the order of the other arrays.
    turned = {name for name, source in sources.items() if sample_last or archive.cells(source)}
    arrays = {name: _arranged(name, x.T if name in turned else x) for name, x in arrays.items()}
    if options.axes in ("unl", "lnu"):
        arrays = {name: x.swapaxes(0, 1) if x.shape[1] > 1 else x for name, x in arrays.items()}
    samples, users = _count_samples({name: array.shape for name, array in arrays.items()})
    links = {}
    for link in dict.fromkeys(name[:2] for name in arrays):
        own = {k[3:]: v.reshape(len(v) * v.shape[1], -1) for k, v in arrays.items() if k[:2] == link}
        links[link] = clean(link, own, options.degrees)
    if options.degrees:
        _require_degrees(links, options.elevation)
    channel = []
    for link in LINKS:
        fields = links.get(link) or dict.fromkeys(Paths._fields, np.zeros((1, 1))) | {
            "gain": np.zeros((1, 1), complex)
        }
        if link in links:
            fields |= _zeniths(link, fields, options.elevation, archive)
        paths = Paths(**{k: torch.from_numpy(v) for k, v in fields.items()})
        stored = arrays[f"{link}_gain"].shape[:2] if link in links else (1, 1)
        channel.append(_shared(paths, stored, (samples, users), options.dtype))
    return Channel(*channel), users


def _shared(paths: Paths, stored: tuple[int, ...], wanted: tuple[int, int], dtype: torch.dtype) -> Paths:
    """A link at the precision ``dtype``, with a view for each user where it was stored once."""
    paths = map_tensors(paths, lambda x: x.to(to_complex(dtype) if x.is_complex() else dtype))
    return map_tensors(paths, lambda x: x.unflatten(0, stored).expand(*wanted, -1).flatten(0, 1))


def _sources(archive: Archive, options: Options) -> dict[str, str]:
    """What the file calls each array that it has, or must have."""
    sources: dict[str, str] = {}
    shapes = link_arrays(options.system) if options.system else [None] * 3
    for link, ends in zip(LINKS, shapes, strict=True):
        own = [name for name in NAMES if name[:2] == link]
        if any(options.names.get(name, "") is None for name in (f"{link}_gain", f"H_{link}")):
            continue
        given = {name for name in own if options.names.get(name, name in archive)}
        if link == "tr" and not given:
            continue
        optional = {f"{link}_delay"}
        if ends:  # a zenith means nothing to an array of one row
            optional |= {
                f"{link}_{side}_zen" for side, end in zip(("aoa", "aod"), ends, strict=True) if end[1] == 1
            }
        elif not any(options.source(name) in archive for name in NAMES if name.endswith("zen")):
            optional |= {f"{link}_aoa_zen", f"{link}_aod_zen"}
        sources |= {name: options.source(name) for name in own if name in given or name not in optional}
    for name, source in sources.items():
        if source not in archive:
            hint = ". Only an array of one row may lack zeniths" if name.endswith("zen") else ""
            raise ValueError(archive.missing(source) + hint)
    if not sources:
        raise ValueError("names leaves no link to load")
    if options.system is None and not any(name.endswith("zen") for name in sources):
        warn(
            f"{archive.path} has no zeniths, so its paths are horizontal, which suits only arrays of one row"
        )
    if "tr_gain" not in sources and not {"tr_gain", "H_tr"} & set(options.names):
        for name, shape in archive.numeric_shapes(without=sources.values()).items():
            if math.prod(shape) > 1 and np.iscomplexobj(archive.read(name)):
                raise ValueError(
                    f"there is no tr_gain, and {name} {list(shape)} could be the direct link, which is "
                    f"ambiguous; "
                    'name its arrays with names=, or pass names={"tr_gain": None} '
                    "('data.names={tr_gain:null}')"
                )
        warn_of_blocking(archive, "tr_gain")
    return sources


def warn_of_blocking(archive: Archive, name: str) -> None:
    unread = ", ".join(archive.unreadable())
    doubt = f". If it is in {unread}, which cannot be read as numbers, store it as a plain array" * bool(
        unread
    )
    warn(f"{archive.path} has no direct link, {name}, so that link is loaded as blocked{doubt}")


def _zeniths(
    link: str, fields: dict[str, np.ndarray], elevation: bool, archive: Archive
) -> dict[str, np.ndarray]:
    real, zeniths = fields["gain"] != 0, {}
    for field in ("aod_zen", "aoa_zen"):
        if field not in fields:
            zeniths[field] = np.where(real, math.pi / 2, 0)
            continue
        angles, name = fields[field][real], f"{archive.path}: {link}_{field}"
        zeniths[field] = np.where(real, math.pi / 2 - fields[field], 0) if elevation else fields[field]
        if elevation and (np.abs(angles) > math.pi / 2 + 1e-3).any():
            warn(
                f"{name} goes past 90 degrees, which no elevation does; if it holds zeniths, leave out "
                f"elevation"
            )
        elif (
            not elevation and not archive.ours and angles.size and (angles.min() < -1e-6 or not angles.any())
        ):
            warn(
                f"{name} {'has negative values' if angles.any() else 'is all zero'}, and a zenith of zero "
                f"points "
                "straight up. For angles from the horizon, pass elevation=True (data.elevation=true)"
            )
    return zeniths


def clean(link: str, arrays: dict[str, np.ndarray], degrees: bool = False) -> dict[str, np.ndarray]:
    """One link's ``[N, L]`` arrays with all padding zero and angles in radians, or a ``ValueError``."""
    gain = arrays["gain"]
    blank = np.all(
        [np.isnan(arrays[name]) | (arrays[name] == 0) for name in ANGLES if name in arrays], axis=0
    )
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


def _require_degrees(links: dict[str, dict[str, np.ndarray]], elevation: bool) -> None:
    angles = {f"{link}_{k}": np.abs(v) for link, own in links.items() for k, v in own.items() if k in ANGLES}
    if 0 < max(x.max(initial=0) for x in angles.values()) <= math.radians(LARGEST_RADIANS):
        raise ValueError(
            "degrees=True was given, but no angle exceeds a turn in radians; leave the option out"
        )
    for name, x in angles.items():  # no link has all its paths within 3 degrees of the vertical
        if name.endswith("zen") and not elevation and x.any() and x.max() <= math.radians(math.pi):
            raise ValueError(f"{name} looks like radians among degrees; store all angles in one unit")


def _is_sample_last(archive: Archive, sources: dict[str, str], axes: str | None) -> bool:
    if axes is not None:
        if axes not in ("nl", "ln", "nul", "lun", "unl", "lnu"):
            raise ValueError(
                "axes of a path file must be nl, ln, nul, lun, unl or lnu (n samples, u users, l paths); "
                f"got {axes!r}"
            )
        return axes[0] == "l"
    shapes = {name: archive.shape(source) for name, source in sources.items()}
    if archive.has_vectors or archive.ours or any(shape[1:] != (1,) for shape in shapes.values()):
        return False
    rows = {shapes[name][0] for name in ("tr_gain", "ir_gain") if name in shapes}
    if len(rows) == 1 and (count := rows.pop()) > 1 and shapes.get("ti_gain", (1,))[0] in (1, count):
        raise ValueError(
            "every array is a column, which is ambiguous; pass axes= (data.axes= on the command line) "
            f"as nl for {count} samples of one path, or ln for one sample of {count} paths"
        )
    return True


def _joined_parts(gain: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Complex gains from real ones that have an axis of length two more than their angles."""
    if not np.iscomplexobj(gain) and gain.shape in ((*shape, 2), (2, *shape)):
        real, imaginary = np.moveaxis(gain, -1 if gain.shape == (*shape, 2) else 0, 0)
        return real + 1j * imaginary
    return gain


def _arranged(name: str, array: np.ndarray) -> np.ndarray:
    """``[samples, users, paths]``. Spare axes of length one go, the inner ones first."""
    shape = list(array.shape)
    while len(shape) > 2 and 1 in shape:
        shape.pop(next(i for i in (*range(1, len(shape)), 0) if shape[i] == 1))
    if len(shape) > 3:
        raise ValueError(
            f"{name} has shape {list(array.shape)}, and must be [samples, paths], [paths] or [samples, "
            f"users, paths]"
        )
    samples, users, paths = shape if len(shape) == 3 else ((1, 1, *shape)[-2], 1, (1, *shape)[-1])
    if samples * users > MAX_FILE_SAMPLES:
        raise ValueError(f"{name} has {samples * users:,} samples, past the limit of {MAX_FILE_SAMPLES:,}")
    if paths > MAX_PATHS:
        raise ValueError(
            f"{name} has {paths:,} paths, past the limit of {MAX_PATHS:,}; is it [samples, paths]?"
        )
    if samples * users == 0:
        raise ValueError(f"{name} is empty; a missing link has one path of zero gain in each sample")
    return array.reshape(samples, users, paths)


def _count_samples(shapes: dict[str, tuple[int, ...]]) -> tuple[int, int]:
    first = next(name for name in ("tr_gain", "ir_gain", "ti_gain") if name in shapes)
    samples, users, _ = shapes[first]

    def text(name: str) -> list[int]:
        return [size for axis, size in enumerate(shapes[name]) if axis != 1 or size > 1]

    for name, shape in shapes.items():
        gain = f"{name[:2]}_gain"
        if shape != shapes[gain]:
            raise ValueError(f"shapes disagree: {name} is {text(name)}, but {gain} is {text(gain)}")
        for kind, count, found in (("samples", samples, shape[0]), ("users", users, shape[1])):
            if found != count and not (gain == "ti_gain" and found == 1):
                raise ValueError(
                    f"shapes disagree: {first} has {count} {kind}, but {name} has {found}; "
                    "only the ti link may be stored once, and the others need a row for each sample"
                )
    return samples, users
