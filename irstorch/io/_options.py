"""The options of ``load_channels``, checked once."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..numerics import checks
from ..physics.channel import ANGLES, LINKS, real_dtype
from ..physics.system import System
from ._layouts import OWN_AXES, check_layout
from .archive import Archive

_MATRICES = tuple(f"H_{link}" for link in LINKS)
_KNOWN = (
    *OWN_AXES,
    *(f"{link}_{field}" for link in LINKS for field in ("gain", *ANGLES, "delay")),
    "weights",
    "sides",
)
_COMPLEX = (*OWN_AXES, *(f"{link}_gain" for link in LINKS))


@dataclass
class Options:
    dtype: torch.dtype
    system: System | None
    degrees: bool = False
    axes: str | None = None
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
        names = {} if self.names is None else self.names
        if not isinstance(names, Mapping) or not all(isinstance(v, str | None) for v in names.values()):
            raise ValueError(
                f"names must map irstorch's names to the file's, as {{'H_ti': 'G'}}; got {names!r}"
            )
        self.names = {_canonical("names", key, _KNOWN): value for key, value in names.items()}
        self.weights, self.sides = (self.names.pop(name, name) for name in ("weights", "sides"))
        if self.names.get("H_cascade") and (self.names.get("H_ti") or self.names.get("H_ir")):
            raise ValueError("H_cascade takes the place of H_ti and H_ir, so name either it or them")
        self.hermitian = self._links("hermitian", self.hermitian, _MATRICES)
        self.conjugate = self._links("conjugate", self.conjugate, _COMPLEX)
        layout = {} if self.layout is None else self.layout
        if not isinstance(layout, Mapping):
            raise ValueError(f"layout must give each array's axes, as {{'H_ti': 'ntm'}}; got {layout!r}")
        links = self._links("layout", list(layout), tuple(OWN_AXES))
        self.layout = {
            link: check_layout(link, own) for link, own in zip(links, layout.values(), strict=True)
        }
        if both := set(self.hermitian) & {*self.layout, *self.conjugate}:
            raise ValueError(
                f"{min(both)} is under hermitian, which both transposes and conjugates it; beside layout or "
                "conjugate, leave it out there"
            )

    def source(self, name: str) -> str:
        """What the file calls one of irstorch's arrays."""
        return self.names.get(name) or name

    def absent(self, name: str) -> bool:
        """Whether the user said that there is no such array."""
        return self.names.get(name, name) is None

    def require_read(self, sources: Container[str]) -> None:
        """Refuse a statement about an array that is not read, which would be ignored in silence."""
        for option in ("layout", "conjugate"):
            if stray := [
                name for name in getattr(self, option) if name not in sources and not self.absent(name)
            ]:
                raise ValueError(
                    f"{option} has {stray[0]}, and no such array is read; say which it is with names="
                )

    def cascaded(self, archive: Archive) -> bool:
        """Whether ``H_cascade`` stands for the two hops."""
        if "H_cascade" in self.names:
            return not self.absent("H_cascade")
        return "H_cascade" in archive and not all(self.source(hop) in archive for hop in _MATRICES[1:])

    def _links(self, option: str, given: Any, known: tuple[str, ...]) -> list[str]:
        """Irstorch's names for arrays that are listed by those, or by the file's own."""
        given = [given] if isinstance(given, str) else given or []
        if not isinstance(given, Sequence | set):
            raise ValueError(f"{option} must list links, as ['H_ir']; got {given!r}")
        own = {source: name for name, source in self.names.items() if source not in self.names}
        return [_canonical(option, own.get(name, name), known) for name in given]


def _canonical(option: str, key: object, known: tuple[str, ...]) -> str:
    for name in known:
        if name.lower() == str(key).lower():
            return name
    examples = ", ".join(known[:5]) + (" and so on" if len(known) > 5 else "")
    raise ValueError(f"{option} has {key!r}, which is not one of irstorch's names: {examples}")
