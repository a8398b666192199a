"""The options of ``load_channels``, checked once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ...numerics import checks
from ...physics.channel import ANGLES, LINKS, real_dtype
from ...physics.system import System
from ..archive import Archive
from ..disk import checked_names, spelled
from .layouts import OWN_AXES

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
