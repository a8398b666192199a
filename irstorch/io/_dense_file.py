"""Reading the matrices of a file, by their stated layouts or in whichever usual order their sizes allow."""

import json
from collections.abc import Mapping

import numpy as np
import torch

from ..numerics.dtypes import to_complex
from ..numerics.limits import MAX_FILE_SAMPLES
from ..numerics.notices import warn
from ..physics.channel import DenseChannel, with_coupling
from ..physics.system import MAX_ELEMENTS, MAX_SUBCARRIERS
from . import _layouts, _matrix_axes
from ._cascade import hops_of
from ._coupling_array import has_coupling, read_coupling
from ._hints import candidates, hint
from ._layouts import Sizes, sizes_of
from ._matrix_axes import LEGEND, SIDES, Reading, Stored, readings
from ._options import Options
from ._path_file import check_linear, warn_of_blocking
from .archive import Archive

NAMES = list(SIDES)
_LIMITS = {"N": MAX_FILE_SAMPLES, "K": MAX_SUBCARRIERS} | dict.fromkeys(("Nt", "Nr", "M", "U"), MAX_ELEMENTS)
Axes = dict[str, dict[str, int]]  # for each array, the length of each lettered axis


def read_matrices(archive: Archive, options: Options) -> tuple[DenseChannel, int]:
    """Every user's matrices, group after group, and the users in a group."""
    sources = _sources(archive, options)
    archive.reserve(sources.values())
    arrays = {name: check_matrix(source, archive.read(source)) for name, source in sources.items()}
    stored = {
        name: Stored(
            array.shape, name in options.hermitian, np.isrealobj(array), archive.cells(sources[name])
        )
        for name, array in arrays.items()
    }
    axes, sizes = _axes(stored, archive, options)
    ii = None
    if has_coupling(archive, options):
        if "H_cascade" in sources:
            raise ValueError("H_ii acts between the two hops, so it needs H_ti and H_ir, and not H_cascade")
        sources["H_ii"] = options.source("H_ii")
        ii = read_coupling(archive, options, sizes, any(next(iter(own), "") == "n" for own in axes.values()))
    if "H_tr" not in sources and not options.absent("H_tr"):
        _load_as_blocked(archive, sources, sizes, all(array.real for array in stored.values()))
    for name, array in arrays.items():
        array = _layouts.arranged(name, array, axes[name])
        arrays[name] = array.conj() if name in (*options.hermitian, *options.conjugate) else array
    if "H_cascade" in arrays:
        arrays, sizes = _with_hops(arrays, sizes, options.users)
    matrices = []
    for name in NAMES:
        shape = [sizes[symbol] for symbol in ("N", "U", "K", *SIDES[name])]
        matrix = torch.from_numpy(arrays.pop(name).copy()) if name in arrays else torch.zeros(shape[2:])
        if name == "H_ti" and sizes["U"] > 1:
            stated = options.axes or options.users or "u" in "".join(options.layout.values())
            _check_users_axis(matrix, sizes["U"], guessed=not stated)
        matrices.append(matrix.to(to_complex(options.dtype)).expand(shape).flatten(0, 1))
    return with_coupling(DenseChannel(*matrices), ii), sizes["U"]


def _sources(archive: Archive, options: Options) -> dict[str, str]:
    """Return the file's name for each array that is to be read."""
    if options.axes is not None:
        _matrix_axes.check_axes(options.axes)
    if options.elevation:
        raise ValueError("elevation applies to path angles, and this file holds matrices")
    links = ["H_tr"] * ("H_tr" in options.names or "H_tr" in archive)
    links += ["H_cascade"] if options.cascaded(archive) else NAMES[1:]
    sources = {name: options.source(name) for name in links if not options.absent(name)}
    if missing := [source for source in sources.values() if source not in archive]:
        raise ValueError(archive.missing(*missing) + hint(archive, options))
    if not sources:
        raise ValueError("names leaves no link to load")
    options.require_read([*sources, *["H_ii"] * has_coupling(archive, options)])
    return sources


def _axes(stored: Mapping[str, Stored], archive: Archive, options: Options) -> tuple[Axes, Sizes]:
    """Return the meaning of each array's axes, and the sizes that follow from it."""
    layouts = {name: layout for name, layout in options.layout.items() if name in stored}
    sizes, axes = sizes_of(options.system), {}
    if "H_cascade" in stored and "H_cascade" not in layouts:
        layouts = _cascade_layouts(archive, options) | layouts
    for name, layout in layouts.items():
        own = _layouts.lengths(layout, stored[name].shape)
        if own is None or (found := _layouts.claimed(sizes, name, own)) is None:
            raise ValueError(
                f"shapes disagree: {name} {list(stored[name].shape)} does not have the layout {layout}"
                f"{_with(sizes)}{hint(archive, options)}"
            )
        axes[name], sizes = own, found
    if rest := {name: array for name, array in stored.items() if name not in layouts}:
        reading = _only_reading(rest, sizes, archive, options)
        axes |= {name: reading.axes(name, array) for name, array in rest.items()}
        sizes = reading.sizes
        if not archive.ours and options.axes is None:
            _warn_of_guesses(rest, reading, options)
    sizes = dict.fromkeys("NUK", 1) | sizes
    if sizes["K"] > 1 and all(own.get("k", 1) == 1 for own in axes.values()):
        warn(f"no layout has a subcarrier axis, k, so all {sizes['K']} subcarriers get the same channel")
    for symbol, limit in _LIMITS.items():
        if symbol not in sizes:
            raise ValueError(f"the links that are left do not tell {symbol}; pass system=")
        if not 1 <= sizes[symbol] <= limit:
            raise ValueError(f"the matrices have {symbol}={sizes[symbol]:,}; the limit is 1 to {limit:,}")
    return axes, sizes


def _cascade_layouts(archive: Archive, options: Options) -> dict[str, str]:
    """A cascade has no usual order, so without a layout its sizes must leave just one."""
    found = candidates(archive, options)
    if len(found) != 1 or (found[0].names["H_tr"] and options.source("H_tr") not in archive):
        raise ValueError(f"H_cascade needs a layout{hint(archive, options)}")
    return found[0].layout


def _with_hops(
    arrays: dict[str, np.ndarray], sizes: Sizes, users: int | None
) -> tuple[dict[str, np.ndarray], Sizes]:
    """The two hops in place of their cascade. A group shares the first, so groups are formed beforehand."""
    if sizes["U"] == 1 and users and sizes["N"] % users == 0:
        sizes = sizes | {"N": sizes["N"] // users, "U": users}
        arrays = {name: x.reshape(-1, users, *x.shape[2:]) if len(x) > 1 else x for name, x in arrays.items()}
    arrays["H_ti"], arrays["H_ir"] = hops_of(arrays.pop("H_cascade"))
    return arrays, sizes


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


def _only_reading(stored: Mapping[str, Stored], known: Sizes, archive: Archive, options: Options) -> Reading:
    found = readings(stored, known, options.axes, options.users)
    if len(found) == 1 or (archive.ours and found and found[0].order == "nkrc"):
        return found[0]
    listing = ", ".join(f"{name} {list(array.shape)}" for name, array in stored.items())
    orders = [reading.order for reading in found]
    if found and len(set(orders)) == len(orders) and not options.axes:
        raise ValueError(
            f"the axis order of {listing} is ambiguous; pass axes= (data.axes= on the command line) as "
            f"{' or '.join(orders)} {LEGEND}{hint(archive, options)}"
        )
    if found:
        raise ValueError(f"the axis order of {listing} is ambiguous{hint(archive, options)}")
    order = f"the axis order {options.axes}" if options.axes else "any usual axis order"
    raise ValueError(
        f"shapes disagree: {listing} do not make Nr x Nt, M x Nt and Nr x M matrices{_with(known)} in {order}"
        + hint(archive, options)
    )


def _with(sizes: Sizes) -> str:
    return " with " * bool(sizes) + ", ".join(f"{symbol}={size}" for symbol, size in sizes.items())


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
    warn_of_blocking(archive, "H_tr")


def _warn_of_guesses(stored: Mapping[str, Stored], reading: Reading, options: Options) -> None:
    def is_column(order: str, shape: tuple[int, ...]) -> bool:
        if "c" not in order or "u" in order[: order.index("c")]:
            return False
        at = order.index("c")
        return (at == 0 and len(order) > 1) or (shape[at + 1 : at + 2] == (1,) and shape[at - 1] != 1)

    settled = (*options.hermitian, *options.conjugate)
    single = [n for n in ("H_tr", "H_ir") if n in stored and reading.sizes["Nr"] == 1 and n not in settled]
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
            f"real and imaginary parts, pass axes={reading.order.replace('k', 'z')!r}"
        )
    samples, users = (reading.sizes.get(symbol, 1) for symbol in "NU")
    taken = f"the axes are taken as {reading.order} {LEGEND}. To confirm that, pass it as axes= (data.axes=)"
    if samples == users > 1:
        warn(f"there are as many samples as users, and {taken}; for any other order, pass layout=")
    elif (
        samples == 1 and users > 1 and options.system is None and reading.sizes["K"] * reading.sizes["Nr"] > 1
    ):
        warn(f"{taken}. If the file holds more than one group, pass system= or layout=")
