"""The options of ``load_channels``, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..numerics import checks
from ..physics.channel import ANGLES, LINKS, real_dtype
from ..physics.system import System

_MATRICES = tuple(f"H_{link}" for link in LINKS)
_KNOWN = (
    *_MATRICES,
    *(f"{link}_{field}" for link in LINKS for field in ("gain", *ANGLES, "delay")),
    "weights",
)


@dataclass
class Options:
    dtype: torch.dtype
    system: System | None
    degrees: bool
    axes: str | None
    names: Any
    hermitian: Any
    elevation: bool
    users: int | None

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
        self.weights = self.names.pop("weights", "weights")
        flipped = [self.hermitian] if isinstance(self.hermitian, str) else self.hermitian or []
        if not isinstance(flipped, Sequence | set):
            raise ValueError(f"hermitian must list links, as ['H_ir']; got {flipped!r}")
        own = {source: name for name, source in self.names.items()}
        self.hermitian = [_canonical("hermitian", own.get(name, name), _MATRICES) for name in flipped]

    def source(self, name: str) -> str:
        """What the file calls one of irstorch's arrays."""
        return self.names.get(name) or name


def _canonical(option: str, key: object, known: tuple[str, ...]) -> str:
    for name in known:
        if name.lower() == str(key).lower():
            return name
    examples = ", ".join(known[:5]) + (" and so on" if len(known) > 5 else "")
    raise ValueError(f"{option} has {key!r}, which is not one of irstorch's names: {examples}")
