"""Layouts: a letter for each axis of a stored array.

Every array is read under one layout, which the user states, or which is the only one that fits the sizes.
An axis of length one tells nothing, so within this package a layout has letters only for the longer axes.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np
import torch

from ...numerics import Shape, checks
from ...physics import ANGLES, LINKS, System, real_dtype
from ..archive import Archive
from ..disk import checked_names, spelled

LEGEND = (
    "n sample, u user, k subcarrier, t TX antenna, r RX antenna, m element, s sending element, "
    "z real and imaginary part"
)
# Each array's own axes, in the order in which irstorch holds them.
OWN_AXES = {"H_tr": "rt", "H_ti": "mt", "H_ir": "rm", "H_cascade": "mrt", "H_ii": "ms"}
# The axes along which an array may be stored once for all, even where no layout says so.
_SHARED = {"H_ti": "nu", "H_ii": "nuk"}
SYMBOLS = {"n": "N", "u": "U", "k": "K", "t": "Nt", "r": "Nr", "m": "M", "s": "M", "z": "Z"}
Sizes = dict[str, int]  # by the paper's symbols


class Choice(NamedTuple):
    """One way to read one of irstorch's arrays: the file's array ``source`` under ``layout``."""

    source: str
    shape: Shape
    layout: str
    stated: bool = False


Reading = dict[str, Choice]  # by irstorch's names


def sizes_of(system: System | None) -> Sizes:
    if system is None:
        return {}
    return {
        "Nt": system.tx_elements,
        "Nr": system.rx_elements,
        "M": system.irs_elements,
        "K": system.subcarriers,
    }


def long_axes(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]


def as_stated(layout: str, shape: Shape) -> list[str]:
    """Return the letters of the long axes under a stated layout, or nothing if they cannot be matched.

    MATLAB drops trailing axes of length one, and has no vectors, so such axes may be missing or spare.
    """
    if len(shape) > len(layout):
        return [layout] if len(long_axes(shape)) == len(layout) else []
    return ["".join(axis for axis, size in zip(layout, shape, strict=False) if size != 1)]


def in_order(letters: str, shape: Shape) -> list[str]:
    """Return the layouts that keep to the order of ``letters``, of which any may be left out."""
    return ["".join(layout) for layout in combinations(letters, len(long_axes(shape)))]


def in_any_order(letters: str, shape: Shape) -> list[str]:
    return ["".join(layout) for layout in permutations(letters, len(long_axes(shape)))]


def fitting(choices: Mapping[str, Sequence[Choice]], sizes: Sizes) -> Iterator[tuple[Reading, Sizes]]:
    """Yield every combination of choices whose sizes agree with each other and with ``sizes``."""
    if not choices:
        yield {}, sizes
        return
    name, *others = choices
    for choice in choices[name]:
        lengths = dict.fromkeys("nuk" + OWN_AXES[name], 1)
        lengths.update(zip(choice.layout, long_axes(choice.shape), strict=True))
        shared, known = "nuk" if choice.stated else _SHARED.get(name, ""), sizes | {"Z": 2}
        claims = [(SYMBOLS[axis], size) for axis, size in lengths.items() if size != 1 or axis not in shared]
        if all(known.setdefault(symbol, size) == size for symbol, size in claims):
            for rest, final in fitting({other: choices[other] for other in others}, known):
                yield {name: choice} | rest, final


def arranged(array: np.ndarray, layout: str, wanted: str) -> np.ndarray:
    """Return the array with the axes ``wanted``, which have length one where it lacks them."""
    array = array.squeeze()
    if "z" in layout:
        if np.iscomplexobj(array):
            raise ValueError("an array that is complex already cannot have a z in its layout")
        array, layout = np.tensordot(array, [1, 1j], (layout.index("z"), 0)), layout.replace("z", "")
    array = np.einsum(f"{layout}->{''.join(axis for axis in wanted if axis in layout)}", array)
    return np.expand_dims(array, [place for place, axis in enumerate(wanted) if axis not in layout])


PATH_ARRAYS = [f"{link}_{field}" for link in LINKS for field in ("gain", *ANGLES, "delay")]
_ARRAYS = [*OWN_AXES, *PATH_ARRAYS, "weights", "sides"]


@dataclass
class Options:
    """Holds the arguments of ``load_channels``. Every array goes by irstorch's name for it."""

    dtype: torch.dtype
    system: System | None
    degrees: bool = False
    axes: Any = None
    names: Any = None
    hermitian: Any = ()
    elevation: bool = False
    users: int | None = None
    layout: Any = None
    conjugate: Any = ()

    def __post_init__(self) -> None:
        real_dtype(self.dtype)
        checks.flag("degrees", self.degrees)
        checks.flag("elevation", self.elevation)
        if self.users is not None:
            checks.integer("users", self.users)
        self.names = checked_names(self.names, _ARRAYS)
        self.hermitian, self.conjugate = self._arrays(self.hermitian), self._arrays(self.conjugate)
        layout = self.layout or {}
        if not isinstance(layout, Mapping):
            raise ValueError(f"layout must give each array's axes, as {{'H_ti': 'ntm'}}; got {layout!r}")
        self.layout = dict(zip(self._arrays(layout), layout.values(), strict=True))
        for name, letters in self.layout.items():
            if name not in OWN_AXES:
                raise ValueError("layout applies to matrices; axes= gives the order of paths")
            check_letters(f"the layout of {name}", letters, f"nuk{OWN_AXES[name]}z")
        if set(self.hermitian) & {*self.layout, *self.conjugate}:
            raise ValueError(
                "hermitian both transposes and conjugates an array; beside layout or conjugate, leave it out "
                "there"
            )

    def source(self, name: str) -> str:
        """Return what the file calls one of irstorch's arrays."""
        return self.names.get(name) or name

    def absent(self, name: str) -> bool:
        """Return whether the user said that there is no such array."""
        return self.names.get(name, name) is None

    def given(self, name: str, archive: Archive) -> bool:
        """Return whether the user named an array, or else whether the file has it."""
        return bool(self.names.get(name, name in archive))

    def require_read(self, names: Collection[str]) -> None:
        """Refuse a statement about an array that is not read, which would be ignored in silence."""
        if not names:
            raise ValueError("names leaves no link to load")
        for name in (*self.layout, *self.conjugate, *self.hermitian):
            if name not in names and not self.absent(name):
                raise ValueError(
                    f"an option has {name}, and no such array is read; say which it is with names="
                )

    def _arrays(self, given: Any) -> list[str]:
        """Return irstorch's names for arrays that are listed by those, or by the file's own."""
        own = {source: name for name, source in self.names.items() if source not in self.names}
        given = given if isinstance(given, list | tuple | set | Mapping) else [given] if given else []
        return [spelled(own.get(name, name), _ARRAYS) for name in given]


def check_letters(what: str, letters: object, allowed: str) -> None:
    if not isinstance(letters, str) or len(set(letters) & set(allowed)) != len(letters):
        raise ValueError(f"{what} takes each letter of {allowed} at most once; got {letters!r}")
