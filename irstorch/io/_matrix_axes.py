"""Telling the axes of stored matrices apart by their sizes, where no layout states them.

An order has a letter for each axis: ``n`` sample, ``u`` user, ``k`` subcarrier, ``r`` row (the receiving
side), ``c`` column, ``z`` real and imaginary part, and ``-`` for an axis of length one that means nothing.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ._layouts import OWN_AXES, Sizes

LEGEND = "(n samples, u users, k subcarriers, r rows, c columns, z real and imaginary)"
SIDES = {"H_tr": ("Nr", "Nt"), "H_ti": ("M", "Nt"), "H_ir": ("Nr", "M")}
# Orders that must match exactly. They are tried before any axis is assumed to be left out or spare.
_PLAIN = ("nkrc", "nrc", "rckn", "rcn", "nrck", "rc")
_PLAIN_SINGLE_SAMPLE = ("krc", "rck")
_ONE_USER = ("nkrc", "rckn", "nrck")
_GROUPS = ("nukrc", "nkurc", "rckun", "rcukn", "urckn", "nurck")
# Tried only where the number of users is given, since their shapes are also those of the orders above.
_USERS_BEFORE_SAMPLES = ("unkrc", "unrck", "rcknu", "nrcku", "nkrcu")


class Stored(NamedTuple):
    """A matrix as a file holds it. The last ``cells`` axes are those of a cell array."""

    shape: tuple[int, ...]
    hermitian: bool
    real: bool
    cells: int


class Reading(NamedTuple):
    """One way to understand the matrices: the order to name, each one's own order, and the sizes."""

    order: str
    orders: dict[str, str]
    sizes: dict[str, int]

    def axes(self, name: str, array: Stored) -> dict[str, int]:
        """The length of each of one matrix's axes, by the letters of a layout."""
        letters = self.orders[name].translate(str.maketrans("rc", OWN_AXES[name]))
        return {axis: size for axis, size in zip(letters, array.shape, strict=True) if axis != "-"}


def check_axes(axes: object) -> None:
    if not (isinstance(axes, str) and len(set(axes)) == len(axes) and {"c"} <= set(axes) <= set("nukrcz")):
        raise ValueError(
            f"axes must be an order of r, c and optionally n, u, k and z, such as 'rckn'; got {axes!r}"
        )


def readings(
    stored: Mapping[str, Stored], known: Sizes, axes: str | None, users: int | None
) -> list[Reading]:
    """Return the simplest interpretations of the axes that fit. More than one means that it is ambiguous."""
    system = "Nt" in known
    # Without a system, a single extra axis counts samples.
    plain = (axes,) if axes else _PLAIN + (_PLAIN_SINGLE_SAMPLE if system else ())
    if axes:
        tiers = [_plain(stored, plain, known, exact=False), _loose(stored, _completions(axes), known, axes)]
    else:
        tiers = [_plain(stored, plain, known, exact=True), _loose(stored, _ONE_USER, known)]
        if (users or 1) > 1:
            tiers.insert(1 if system else 0, _loose(stored, _GROUPS, known | {"U": users or 1}))
            tiers.append(_loose(stored, _USERS_BEFORE_SAMPLES, known | {"U": users or 1}))
        tiers.append(_loose(stored, _GROUPS, known))
    for tier in tiers:
        # Readings that differ only in axes of length one are the same reading.
        distinct: dict[object, Reading] = {}
        for reading in tier:
            pairs = (zip(reading.orders[name], array.shape, strict=True) for name, array in stored.items())
            distinct.setdefault(tuple(tuple(a for a, n in pair if n != 1) for pair in pairs), reading)
        if found := list(distinct.values()):
            # Users share their TX-IRS link, so with as many samples as users its axis counts samples.
            shared = [reading for reading in found if "u" not in reading.orders.get("H_ti", "")]
            return shared or found
    return []


def _completions(axes: str) -> tuple[str, ...]:
    """The named order; where it is that of vectors, with each place that the IRS link's rows may have."""
    return (axes,) if "r" in axes else (axes.replace("c", "rc"),)


def _plain(
    stored: Mapping[str, Stored], candidates: tuple[str, ...], known: dict[str, int], exact: bool
) -> Iterator[Reading]:
    for order, shared in itertools.product(candidates, (False, True)):
        if "r" not in order:
            continue
        orders = {}
        for name, array in stored.items():
            own = order.replace("u", "").replace("n", "" if shared else "n") if name == "H_ti" else order
            orders[name] = _oriented(own, array)[: len(array.shape)]  # MATLAB drops trailing ones
        if exact and any(len(array.shape) != len(order) for name, array in stored.items() if name == "H_tr"):
            continue
        if exact and max(len(array.shape) for array in stored.values()) != len(order):
            continue
        if all(len(orders[name]) == len(array.shape) >= 2 for name, array in stored.items()):
            yield from _if_consistent(order, orders, stored, known)


def _loose(
    stored: Mapping[str, Stored], families: tuple[str, ...], known: dict[str, int], named: str | None = None
) -> Iterator[Reading]:
    """Axes of length one may be left out or spare, and real arrays may hold both parts of complex ones."""
    with_parts = [] if named else [o[:at] + "z" + o[at:] for o in families for at in (len(o), 0, 1)]
    for family in (*families, *with_parts):
        if "z" in family and any(not array.real for array in stored.values()):
            continue
        options = [_choices(name, array, family, known) for name, array in stored.items()]
        for choice in itertools.product(*options):
            used = "".join(axis for axis in family if axis in "rc" or axis in "".join(choice))
            yield from _if_consistent(named or used, dict(zip(stored, choice, strict=True)), stored, known)


def _choices(name: str, array: Stored, family: str, known: dict[str, int]) -> list[str]:
    long = [index for index, size in enumerate(array.shape) if size != 1]
    found = []
    for letters in itertools.combinations(_oriented(family, array), len(long)):
        places = dict(zip(long, letters, strict=True))
        order = "".join(places.get(index, "-") for index in range(len(array.shape)))
        if ("z" in order) == ("z" in family) and any(_if_consistent("", {name: order}, {name: array}, known)):
            found.append(order)
    return found


def _oriented(order: str, array: Stored) -> str:
    return order.translate(str.maketrans("rc", "cr")) if array.hermitian else order


def _if_consistent(
    order: str, orders: dict[str, str], stored: Mapping[str, Stored], known: dict[str, int]
) -> Iterator[Reading]:
    sizes = known | {"Z": 2}
    for name, array in stored.items():
        size = dict.fromkeys("nukrc", 1) | dict(zip(orders[name], array.shape, strict=True))
        if array.cells and not set(orders[name][-array.cells :]) <= set("nuk"):
            return
        rows, columns = SIDES[name]
        claims = {rows: size["r"], columns: size["c"], "K": size["k"], "Z": size.get("z", 2)}
        # The TX-IRS link may be stored once for all samples, and once for all users.
        claims |= {axis.upper(): size[axis] for axis in "nu" if name != "H_ti" or size[axis] != 1}
        if any(sizes.setdefault(symbol, value) != value for symbol, value in claims.items()):
            return
    yield Reading(order, orders, sizes)


def could_be_direct(shape: tuple[int, ...], sizes: Mapping[str, int]) -> bool:
    """Whether an array has the sizes of a TX-RX link, in any order, for each sample or once for all."""
    spare = [size for size in shape if size != 1]
    for needed in (sizes["Nr"], sizes["Nt"]):
        if needed != 1:
            if needed not in spare:
                return False
            spare.remove(needed)
    optional = [sizes.get(symbol, 1) for symbol in ("N", "U", "K", "Z")]
    products = {math.prod(c) for n in range(5) for c in itertools.combinations(optional, n)}
    if sizes["Nr"] * sizes["Nt"] == 1 and not spare:  # a scalar is far more likely to be a setting
        return math.prod(optional[:3]) == 1
    return math.prod(spare) in products
