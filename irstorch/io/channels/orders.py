"""Finding the layouts that the user did not state, and suggesting options where none fits.

An order is one layout for all matrices, with ``r`` for their rows and ``c`` for their columns. The option
``axes`` is such an order.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product
from typing import Any

import numpy as np

from ...numerics import Shape
from ..archive import Archive
from .layouts import (
    LEGEND,
    OWN_AXES,
    Choice,
    Options,
    Reading,
    Sizes,
    as_stated,
    check_letters,
    fitting,
    in_any_order,
    in_order,
    sizes_of,
)

# These are tried first, on all axes, those of length one included. Without a system, one extra axis counts
# samples, so the last two are left out.
_EXACT = ("nkrc", "nrc", "rckn", "rcn", "nrck", "rc", "krc", "rck")
_ONE_USER = ("nkrc", "rckn", "nrck")
_GROUPS = ("nukrc", "nkurc", "rckun", "rcukn", "urckn", "nurck")
# Tried only where the number of users is given, since their shapes are also those of the orders above.
_USERS_BEFORE_SAMPLES = ("unkrc", "unrck", "rcknu", "nrcku", "nkrcu")


def only_reading(arrays: dict[str, np.ndarray], archive: Archive, options: Options) -> tuple[Reading, Sizes]:
    """Return the layout of each array and the sizes that follow, or raise unless just one reading fits."""
    listing = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
    for orders, exact, sizes in _attempts(arrays, archive, options):
        found: dict[Any, Any] = {}
        for order in orders:
            choices = {
                name: _choices(name, x.shape, order, exact, archive, options) for name, x in arrays.items()
            }
            for reading, known in fitting(choices, sizes):
                found.setdefault(tuple(reading.values()), (order, reading, known))
        # Users share their TX-IRS link, so with as many samples as users its axis counts samples.
        shared = [x for x in found.values() if "H_ti" not in x[1] or "u" not in x[1]["H_ti"].layout]
        readings = shared or list(found.values())
        if len(readings) == 1:
            return readings[0][1:]
        if readings:
            raise ValueError(
                f"the axis order of {listing} is ambiguous; pass axes= (data.axes= on the command line) as "
                f"{' or '.join(dict.fromkeys(x[0] for x in readings))}, or a layout{hint(archive, options)}"
            )
    stated = "".join(
        f"; {name} does not have the layout {x}, or another array is off"
        for name, x in options.layout.items()
    )
    raise ValueError(
        f"shapes disagree: {listing} do not make Nr x Nt, M x Nt and Nr x M matrices with "
        f"{', '.join(f'{k}={n}' for k, n in sizes_of(options.system).items()) or 'any sizes'} in "
        f"{options.axes or 'any usual order'}{stated}{hint(archive, options)}"
    )


def _attempts(
    arrays: dict[str, np.ndarray], archive: Archive, options: Options
) -> Iterator[tuple[Sequence[str], bool, Sizes]]:
    """Yield orders, whether they must match exactly, and the known sizes. The first to fit are taken."""
    sizes, axes = sizes_of(options.system), options.axes
    if archive.ours and not axes:
        yield ["nkrc"], True, sizes
    if axes:
        check_letters("axes", axes, "nukrcz")
        yield [axes], True, sizes
        yield [axes if "r" in axes else axes.replace("c", "rc")], False, sizes
        return

    def loosely(orders: Sequence[str], **known: int) -> tuple[Sequence[str], bool, Sizes]:
        if not any(map(np.iscomplexobj, arrays.values())):  # then any array may hold both parts
            orders = [*orders, *(x[:at] + "z" + x[at:] for x in orders for at in (len(x), 0, 1))]
        return orders, False, sizes | known

    grouped = [loosely(x, U=options.users) for x in (_GROUPS, _USERS_BEFORE_SAMPLES) if options.users]
    if not sizes:
        yield from grouped[:1]
    yield _EXACT if sizes else _EXACT[:-2], True, sizes
    yield from grouped[:1]
    yield loosely(_ONE_USER, **({} if "u" in "".join(options.layout.values()) else {"U": 1}))
    yield from grouped[1:]
    yield loosely(_GROUPS)


def _choices(
    name: str, shape: Shape, order: str, exact: bool, archive: Archive, options: Options
) -> list[Choice]:
    """Return the layouts that an array may have under an order."""
    source, own = options.source(name), OWN_AXES[name]
    if name in options.layout:
        return [Choice(source, shape, layout, True) for layout in as_stated(options.layout[name], shape)]
    if name == "H_cascade":  # it has no usual order
        return any_choice(name, [source], archive, "nk" if exact else "nuk")
    letters = order.translate(str.maketrans("rc", own[::-1] if name in options.hermitian else own))
    if exact:
        forms = [letters, letters.replace("n", "")] if name in ("H_ti", "H_ii") else [letters]
        layouts = [x for form in forms if len(form) == len(shape) for x in as_stated(form, shape)]
    else:
        layouts = [x for x in in_order(letters, shape) if ("z" in x) == ("z" in order)]
    if source in archive.cells:
        layouts = [x for x in layouts if x[-1:] in "nuk"]
    return [Choice(source, shape, layout) for layout in layouts]


_MOST_ARRAYS, _MOST_SHOWN = 24, 8
_CONJUGATES = (
    ". Shapes never tell a conjugate: list under conjugate= (data.conjugate=) each array that is stored "
    "conjugated, as one under MATLAB's ' or a ^H is"
)


def hint(archive: Archive, options: Options) -> str:
    """Return what to pass. It speaks of one way only if no other assignment and no transpose fits as well."""
    found = _readings(archive, options) if options.system and len(archive.arrays) <= _MOST_ARRAYS else []
    if not found:
        return (
            ". Say which is which with names=, and the order of each one's axes with layout= (data.names= "
            f"and data.layout= on the command line; {LEGEND}). With system=, errors list what "
            f"fits{_CONJUGATES}"
        )
    if len(found) == 1:
        return f". The shapes fit in one way only: {_as_options(found[0])}{_CONJUGATES}"
    listing = "; or ".join(map(_as_options, found[:_MOST_SHOWN]))
    if len(found) > _MOST_SHOWN:
        listing += "; and others"
    return f". The shapes fit in several ways ({LEGEND}), so pass the true one: {listing}{_CONJUGATES}"


def possible_links(archive: Archive) -> list[str]:
    """Return the arrays that may be channels, unlike the whole numbers of a setting or an index."""
    return [
        name
        for name, array in archive.arrays.items()
        if np.iscomplexobj(array) or (array.size > 1 and array.dtype.kind == "f" and (array % 1).any())
    ]


def any_choice(name: str, sources: Iterable[str], archive: Archive, letters: str) -> list[Choice]:
    """Return every way to read one of ``sources`` as ``name``, with its own axes and any of ``letters``."""
    shapes = {source: archive.read(source).shape for source in sources}
    return [
        Choice(source, shape, layout)
        for source, shape in shapes.items()
        for layout in in_any_order(OWN_AXES[name] + letters, shape)
    ]


def _readings(archive: Archive, options: Options) -> list[Reading]:
    """Return the plainest readings that fit the system: those with two hops and a direct link come first."""
    unnamed, hops = possible_links(archive), ["H_ti", "H_ir"]
    routes = [hops, ["H_cascade"]]
    routes = [x for x in routes if any(options.source(name) in archive for name in x)][:1] or routes
    directs = [["H_tr"]] if options.source("H_tr") in archive else [["H_tr"], []]
    for route, direct, letters in product(routes, directs, ("nuk", "nukz")):
        choices = {}
        for name in direct + route:
            sources = [options.source(name)] if options.source(name) in archive else unnamed
            if not options.absent(name):
                shared_by_users = name == "H_ti" and "z" not in letters
                choices[name] = any_choice(name, sources, archive, "nk" if shared_by_users else letters)
        found = (
            reading
            for reading, sizes in fitting(choices, sizes_of(options.system))
            if len({choice.source for choice in reading.values()}) == len(reading)
            and _has_users(sizes, options.users)
        )
        if readings := list(islice(found, _MOST_SHOWN + 1)):
            return readings
    return []


def _has_users(sizes: Sizes, users: int | None) -> bool:
    """Return whether a reading has the users that were asked for. One group counts as so many samples."""
    samples, stored = sizes.get("N", 1), sizes.get("U", 1)
    return samples % (users or 1) == 0 if stored == 1 else samples > 1 and users in (None, stored)


def _as_options(reading: Reading) -> str:
    """Return the options that give a reading, for Python and for the command line."""
    names = {"H_tr": None} | {name: choice.source for name, choice in reading.items()}
    options = {
        "names": {name: source for name, source in names.items() if source != name},
        "layout": {name: choice.layout for name, choice in reading.items()},
    }
    given = {key: json.dumps(value) for key, value in options.items() if value}
    python = ", ".join(f"{key}={text}" for key, text in given.items()).replace(": null", ": None")
    command = " ".join(re.sub('[" ]', "", f"'data.{key}={text}'") for key, text in given.items())
    return f"{python} ({command} on the command line)"
