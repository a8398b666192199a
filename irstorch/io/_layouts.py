"""Layouts: a letter for each axis of one stored array, which leaves nothing to be guessed."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from ..physics.system import System

LEGEND = (
    "n sample, u user, k subcarrier, t TX antenna, r RX antenna, m element, s sending element, "
    "z real and imaginary part"
)
# Each array's own axes, in the order in which irstorch holds them.
OWN_AXES = {"H_tr": "rt", "H_ti": "mt", "H_ir": "rm", "H_cascade": "mrt", "H_ii": "ms"}
SYMBOLS = {"n": "N", "u": "U", "k": "K", "t": "Nt", "r": "Nr", "m": "M", "s": "M", "z": "Z"}
Shape = tuple[int, ...]
Sizes = dict[str, int]


def sizes_of(system: System | None) -> Sizes:
    if system is None:
        return {}
    return {
        "Nt": system.tx_elements,
        "Nr": system.rx_elements,
        "M": system.irs_elements,
        "K": system.subcarriers,
    }


def check_layout(name: str, layout: object) -> str:
    allowed = f"nuk{OWN_AXES[name]}z"
    if not isinstance(layout, str) or len(set(layout)) != len(layout) or not set(layout) <= set(allowed):
        raise ValueError(
            f"the layout of {name} takes each letter of {allowed} at most once ({LEGEND}); got {layout!r}"
        )
    return layout


def lengths(layout: str, shape: Shape) -> dict[str, int] | None:
    """The length of each lettered axis; ``None`` if the letters cannot be matched with the axes.

    MATLAB drops trailing axes of length one, and has no vectors, so such axes may be missing or spare.
    """
    spare = itertools.combinations(
        [i for i, size in enumerate(shape) if size == 1], max(0, len(shape) - len(layout))
    )
    ways = {tuple(size for i, size in enumerate(shape) if i not in dropped) for dropped in spare}
    return dict(itertools.zip_longest(layout, ways.pop(), fillvalue=1)) if len(ways) == 1 else None  # type: ignore[arg-type]


def claimed(sizes: Sizes, name: str, axes: Mapping[str, int], shared: str = "nuk") -> Sizes | None:
    """``sizes`` with those that an array's axes imply, or ``None`` if they disagree.

    Args:
        shared: The axes along which the array may be stored once for all.
    """
    own = dict.fromkeys(f"nuk{OWN_AXES[name]}", 1) | dict(axes)
    claims = {SYMBOLS[axis]: size for axis, size in own.items() if size != 1 or axis not in shared}
    known = sizes | {"Z": 2}
    return sizes | claims if all(known.get(symbol, size) == size for symbol, size in claims.items()) else None


def fitting(name: str, shape: Shape, sizes: Sizes, unusual: bool) -> Iterator[tuple[str, Sizes]]:
    """Every layout, transposes included, under which an array agrees with ``sizes``.

    Args:
        unusual: Also try an axis of real and imaginary parts, and a TX-IRS link for each user.
    """
    long = [size for size in shape if size != 1]
    letters = OWN_AXES[name] + ("nukz" if unusual else "nk" if name == "H_ti" else "nuk")
    for layout in itertools.permutations(letters, len(long)):
        axes = dict(zip(layout, long, strict=True))
        if (found := claimed(sizes, name, axes, "nu" * (name == "H_ti"))) is not None:
            yield "".join(layout), found


def arranged(name: str, array: np.ndarray, axes: Mapping[str, int]) -> np.ndarray:
    """``[n, u, k, *own axes]``, with length one where the array lacks an axis."""
    array, layout = array.reshape(list(axes.values())), "".join(axes)
    if "z" in layout:
        if np.iscomplexobj(array):
            raise ValueError(f"{name} is complex already, so its layout cannot have a z")
        real, imaginary = np.moveaxis(array, layout.index("z"), 0)
        array, layout = np.asarray(real + 1j * imaginary), layout.replace("z", "")
    wanted = f"nuk{OWN_AXES[name]}"
    layout += "".join(axis for axis in wanted if axis not in layout)
    return array.reshape(array.shape + (1,) * (len(wanted) - array.ndim)).transpose(
        list(map(layout.index, wanted))
    )
