"""Reading the three matrices of a file, in whichever axis order their sizes allow."""

import itertools
import json
from collections.abc import Mapping

import numpy as np
import torch

from ..numerics.limits import MAX_FILE_SAMPLES
from ..numerics.notices import warn
from ..physics.channel import DenseChannel
from ..physics.system import MAX_ELEMENTS, MAX_SUBCARRIERS, System
from . import _matrix_axes
from ._matrix_axes import LEGEND, SIDES, Reading, Stored, readings, sizes_of
from ._options import Options
from ._path_file import check_linear
from .archive import Archive

NAMES = list(SIDES)
_LIMITS = {"N": MAX_FILE_SAMPLES, "K": MAX_SUBCARRIERS} | dict.fromkeys(("Nt", "Nr", "M", "U"), MAX_ELEMENTS)
_MOST_CANDIDATES = 24


def read_matrices(archive: Archive, options: Options) -> tuple[DenseChannel, int]:
    """Every user's matrices, group after group, and the users in a group."""
    if options.axes is not None:
        _matrix_axes.check_axes(options.axes)
    if options.elevation:
        raise ValueError("elevation applies to path angles, and this file holds matrices")
    absent = {name for name in NAMES if options.names.get(name, "") is None}
    unnamed_direct = "H_tr" not in options.names and "H_tr" not in archive
    sources = {n: options.source(n) for n in NAMES if n not in absent and (n != "H_tr" or not unnamed_direct)}
    if missing := [source for source in sources.values() if source not in archive]:
        raise ValueError(archive.missing(missing[0]) + suggestion(archive, options))
    if not sources:
        raise ValueError("names leaves no link to load")
    archive.reserve(sources.values())
    arrays = {name: archive.read(source) for name, source in sources.items()}
    stored = {n: Stored(a.shape, n in options.hermitian, not np.iscomplexobj(a)) for n, a in arrays.items()}
    reading = _only_reading(stored, options, archive.ours)
    sizes = {"N": 1, "U": 1} | reading.sizes
    for symbol, limit in _LIMITS.items():
        if symbol not in sizes:
            raise ValueError(f"the links that are left do not tell {symbol}; pass system=")
        if not 1 <= sizes[symbol] <= limit:
            raise ValueError(f"the matrices have {symbol}={sizes[symbol]:,}; the limit is 1 to {limit:,}")
    if unnamed_direct:
        _load_as_blocked(archive, sources, sizes, all(array.real for array in stored.values()))
    if not archive.ours and options.axes is None:
        _warn_of_guesses(stored, reading)
    matrices = []
    for name in NAMES:
        shape = [sizes[symbol] for symbol in ("N", "U", "K", *SIDES[name])]
        if name in arrays:
            array = _arranged(check_matrix(sources[name], arrays.pop(name)), reading.orders[name])
            matrix = torch.from_numpy(np.ascontiguousarray(array.conj() if stored[name].hermitian else array))
        else:
            matrix = torch.zeros(shape[2:])
        if name == "H_ti" and sizes["U"] > 1:
            _check_users_axis(matrix, sizes["U"], guessed=options.axes is None and options.users is None)
        matrices.append(matrix.to(options.dtype.to_complex()).expand(shape).flatten(0, 1))
    return DenseChannel(*matrices), sizes["U"]


def _check_users_axis(ti: torch.Tensor, users: int, guessed: bool) -> None:
    """Users share their TX-IRS link. An axis along which it changes is more likely that of subcarriers."""
    differs = ti.ndim == 5 and not torch.equal(ti, ti[:, :1].expand_as(ti))
    if differs and guessed:
        raise ValueError(
            f"the matrices have an axis of length {users} that this system lacks, and H_ti changes "
            f"along it, so it does not count users. If it counts subcarriers, set system.subcarriers={users}"
        )
    if differs:
        warn("H_ti differs between the users of a group, who all get that of the first")
    elif guessed:
        warn(
            f"the axis of length {users} is taken for users; to confirm: users={users} (data.users={users}). "
            "If it counts subcarriers or antennas, set system.subcarriers or system.rx"
        )


def check_matrix(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds a NaN or an infinity at index {np.argwhere(~np.isfinite(array))[0].tolist()}"
        )
    if not np.iscomplexobj(array):
        check_linear(name, array[array != 0])
    return array


def suggestion(archive: Archive, options: Options) -> str:
    """The setting that would load the file, if its shapes fit in one way only."""
    shapes = {name: shape for name, shape in archive.numeric_shapes().items() if np.prod(shape) > 1}
    advice = ". Say which is which with names= (data.names= on the command line)"
    if len(shapes) > _MOST_CANDIDATES:
        return advice

    def fits(names: Mapping[str, str], hermitian: tuple[str, ...]) -> bool:
        stored = {link: Stored(shapes[name], link in hermitian) for link, name in names.items()}
        return bool(readings(stored, options.system, options.axes, options.users))

    given = tuple(options.hermitian)
    for flips in ([given], [c for n in (1, 2, 3) for c in itertools.combinations(NAMES, n) if c != given]):
        found: list[tuple[Mapping[str, str | None], tuple[str, ...]]] = []
        for hermitian in flips:
            into, out, direct = (
                [n for n in shapes if fits({k: n}, hermitian)] for k in ("H_ti", "H_ir", "H_tr")
            )
            pairs = [{"H_ti": ti, "H_ir": ir} for ti in into for ir in out if ti != ir]
            for pair in (pair for pair in pairs if fits(pair, hermitian)):
                others = [{"H_tr": name} | pair for name in direct if name not in pair.values()]
                whole: list[Mapping[str, str | None]] = [n for n in others if fits(n, hermitian)]
                found += [(names, hermitian) for names in whole or [{"H_tr": None, **pair}]]
        found = [way for way in found if way[0]["H_tr"]] or [
            way for way in found if "H_tr" not in way[1] or way[1] == given
        ]
        if len(found) == 1:
            return ". The shapes fit in one way only: " + _setting(*found[0])
        if found:
            break
    return advice


def _setting(names: Mapping[str, str | None], hermitian: tuple[str, ...]) -> str:
    python = "names=" + json.dumps(names).replace(": null", ": None")
    command = "'data.names={" + ",".join(f"{link}:{name or 'null'}" for link, name in names.items()) + "}'"
    if hermitian:
        python += f", hermitian={json.dumps(hermitian)}"
        command += f" 'data.hermitian=[{','.join(hermitian)}]'"
    return f"{python} ({command} on the command line)"


def _only_reading(stored: Mapping[str, Stored], options: Options, ours: bool) -> Reading:
    found = readings(stored, options.system, options.axes, options.users)
    if len(found) == 1 or (ours and found and found[0].order == "nkrc"):
        return found[0]
    listing = ", ".join(f"{name} {list(array.shape)}" for name, array in stored.items())
    if found:
        raise ValueError(
            f"the axis order of {listing} is ambiguous; pass axes= (data.axes= on the command line) as "
            f"{' or '.join(dict.fromkeys(reading.order for reading in found))} {LEGEND}"
            + ("" if options.system else ", or pass system=")
        )
    sizes = ", ".join(f"{symbol}={size}" for symbol, size in sizes_of(options.system).items())
    order = f"the axis order {options.axes}" if options.axes else "any usual axis order"
    raise ValueError(
        f"shapes disagree: {listing} do not make Nr x Nt, M x Nt and Nr x M matrices"
        f"{sizes and f' with {sizes}'} in {order}"
        + _transposes_that_fit(stored, options.system, options.axes)
    )


def _transposes_that_fit(stored: Mapping[str, Stored], system: System | None, axes: str | None) -> str:
    for count in range(len(stored) + 1):
        for names in itertools.combinations(stored, count):
            if readings({n: a._replace(hermitian=n in names) for n, a in stored.items()}, system, axes):
                return (
                    f". They would with hermitian={json.dumps(names)} "
                    f"('data.hermitian=[{','.join(names)}]'), "
                    "if those and no others are stored as conjugate transposes"
                )
    return ""


def _load_as_blocked(
    archive: Archive, sources: Mapping[str, str], sizes: Mapping[str, int], real: bool
) -> None:
    for name, shape in archive.numeric_shapes(without=sources.values()).items():
        if _matrix_axes.could_be_direct(shape, sizes) and (real or archive.may_be_a_link(name)):
            raise ValueError(
                f"there is no H_tr, and {name} {list(shape)} could be that link, which is ambiguous; pass "
                f'names={{"H_tr": "{name}"}} (\'data.names={{H_tr:{name}}}\'), or None (null) for a '
                f"blocked link"
            )
    warn(f"{archive.path} has no direct link, H_tr, so that link is loaded as blocked")


def _warn_of_guesses(stored: Mapping[str, Stored], reading: Reading) -> None:
    def is_column(order: str, shape: tuple[int, ...]) -> bool:
        if "c" not in order or "u" in order[: order.index("c")]:
            return False
        at = order.index("c")
        return (at == 0 and len(order) > 1) or (shape[at + 1 : at + 2] == (1,) and shape[at - 1] != 1)

    single = [
        n for n in ("H_tr", "H_ir") if n in stored and reading.sizes["Nr"] == 1 and not stored[n].hermitian
    ]
    if columns := [
        n for n in single if "r" not in reading.orders[n] and is_column(reading.orders[n], stored[n].shape)
    ]:
        warn(
            f"the columns of {' and '.join(columns)} are taken as they are. If they are the h of a received "
            f"signal h^H x, pass hermitian={json.dumps(columns)} ('data.hermitian=[{','.join(columns)}]')"
        )
    if reading.sizes["K"] == 2 and "z" not in reading.order and all(array.real for array in stored.values()):
        warn(
            "the matrices are real, and their axis of length 2 is taken for subcarriers. If it holds the "
            "real "
            f"and imaginary parts, pass axes={reading.order.replace('k', 'z')!r}"
        )


def _arranged(array: np.ndarray, order: str) -> np.ndarray:
    """``[n, u, k, r, c]``, with length one where the array lacks an axis."""
    array = array.reshape([size for axis, size in zip(order, array.shape, strict=True) if axis != "-"])
    order = order.replace("-", "")
    if "z" in order:
        real, imaginary = np.moveaxis(array, order.index("z"), 0)
        array, order = real + 1j * imaginary, order.replace("z", "")
    full = order + "".join(axis for axis in "nukrc" if axis not in order)
    return array.reshape(array.shape + (1,) * (5 - array.ndim)).transpose([full.index(a) for a in "nukrc"])
