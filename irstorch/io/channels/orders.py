"""Finding the layouts that the user did not state, among the usual orders of the axes.

An order is one layout for all matrices, with ``r`` for their rows and ``c`` for their columns. The option
``axes`` is such an order.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...numerics.draws import Shape
from ..archive import Archive
from .hints import any_choice, hint
from .layouts import OWN_AXES, Choice, Reading, Sizes, as_stated, fitting, in_order, sizes_of
from .options import Options, check_letters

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
        found = {}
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
