"""Reading the three matrices of a file, in whichever axis order their sizes allow."""

import numpy as np
import torch

from ..numerics.limits import MAX_FILE_SAMPLES
from ..physics.channel import LINKS, DenseChannel
from ..physics.system import MAX_ELEMENTS, MAX_SUBCARRIERS, System
from ._path_file import check_linear
from .archive import Archive

NAMES = [f"H_{link}" for link in LINKS]
# n: sample, k: subcarrier, r: row (the receiving side), c: column.
_ORDERS = ("nkrc", "nrc", "rckn", "rcn", "nrck", "rc")
_SINGLE_SAMPLE_ORDERS = ("krc", "rck")
_ROWS_AND_COLUMNS = (("Nr", "Nt"), ("M", "Nt"), ("Nr", "M"))
_LIMITS = {"n": MAX_FILE_SAMPLES, "k": MAX_SUBCARRIERS, "r": MAX_ELEMENTS, "c": MAX_ELEMENTS}

Shapes = list[tuple[int, ...]]


def read_matrices(
    archive: Archive, dtype: torch.dtype, system: System | None, axes: str | None
) -> DenseChannel:
    shapes = [archive.shape(name) for name in NAMES]
    orders = _find_orders(shapes, system, axes, ours="format_version" in archive)
    for name, order, shape in zip(NAMES, orders, shapes, strict=True):
        for axis, size in zip(order, shape, strict=True):
            if not 1 <= size <= _LIMITS[axis]:
                raise ValueError(
                    f"{name} has {size:,} entries on axis {axis}; the limit is 1 to {_LIMITS[axis]:,}"
                )
    archive.reserve(NAMES)
    matrices = []
    for name, order in zip(NAMES, orders, strict=True):
        array = check_matrix(name, archive.read(name))
        full = order + "".join(axis for axis in "nkrc" if axis not in order)
        array = array.reshape(array.shape + (1,) * (4 - array.ndim)).transpose(
            [full.index(axis) for axis in "nkrc"]
        )
        matrices.append(torch.from_numpy(np.ascontiguousarray(array)).to(dtype.to_complex()))
    return DenseChannel(*(matrix.expand(len(matrices[0]), -1, -1, -1) for matrix in matrices))


def check_matrix(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds a NaN or an infinity at index {np.argwhere(~np.isfinite(array))[0].tolist()}"
        )
    if not np.iscomplexobj(array):
        check_linear(name, array[array != 0])
    return array


def _find_orders(shapes: Shapes, system: System | None, axes: str | None, ours: bool) -> tuple[str, ...]:
    """The axis letters of each matrix."""
    if axes is None:
        # Without a system, a single extra axis counts samples.
        candidates = _ORDERS + (_SINGLE_SAMPLE_ORDERS if system else ())
    elif isinstance(axes, str) and len(set(axes)) == len(axes) and {"r", "c"} <= set(axes) <= set("nkrc"):
        candidates = (axes,)
    else:
        raise ValueError(
            f"axes must be an order of r, c and optionally n and k, such as 'rckn'; got {axes!r}"
        )
    readings: dict[object, tuple[str, ...]] = {}
    for order in candidates:
        for ti_order in (order, order.replace("n", "")):
            # MATLAB drops trailing axes of size one.
            orders = tuple(o[: len(s)] for o, s in zip((order, ti_order, order), shapes, strict=True))
            if _fits(orders, shapes, system) and (axes or orders[0] == order):
                # Readings that differ only in axes of size one are the same reading.
                key = tuple(
                    tuple(a for a, n in zip(o, s, strict=True) if n > 1)
                    for o, s in zip(orders, shapes, strict=True)
                )
                readings.setdefault(key, orders)
    found = list(readings.values())
    if len(found) == 1 or (ours and found and found[0][0] == "nkrc"):
        return found[0]
    listing = ", ".join(f"{name} {list(shape)}" for name, shape in zip(NAMES, shapes, strict=True))
    if found:
        raise ValueError(
            f"the axis order of {listing} is ambiguous; pass axes= (data.axes= on the command line) as "
            f"{' or '.join(orders[0] for orders in found)} (n samples, k subcarriers, r rows, c columns)"
        )
    sizes = "" if system is None else " with " + ", ".join(f"{k}={v}" for k, v in _sizes(system).items())
    raise ValueError(
        f"shapes disagree: {listing} do not make Nr x Nt, M x Nt and Nr x M matrices{sizes} in the axis "
        f"order {' or '.join(candidates)} (n samples, k subcarriers, r rows, c columns)"
    )


def _sizes(system: System) -> dict[str, int]:
    return {
        "Nt": system.tx_elements,
        "Nr": system.rx_elements,
        "M": system.irs_elements,
        "K": system.subcarriers,
    }


def _fits(orders: tuple[str, ...], shapes: Shapes, system: System | None) -> bool:
    known = {} if system is None else _sizes(system)
    for link, order, shape, (rows, columns) in zip(LINKS, orders, shapes, _ROWS_AND_COLUMNS, strict=True):
        if len(order) != len(shape) or len(shape) < 2:
            return False
        size = dict.fromkeys("nkrc", 1) | dict(zip(order, shape, strict=True))
        claims = {rows: size["r"], columns: size["c"], "K": size["k"]}
        if link != "ti" or size["n"] > 1:
            claims["N"] = size["n"]
        if any(known.setdefault(symbol, value) != value for symbol, value in claims.items()):
            return False
    return True
