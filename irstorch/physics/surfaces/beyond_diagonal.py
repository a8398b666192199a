"""A surface whose elements are wired to each other (Shen, Clerckx and Murch, IEEE TWC 2022)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...numerics import Shape, checks, eye_like, linalg
from ..system import System
from .base import SpecialCase, Surface

MAX_GROUP_SIZE = 1024  # a block costs the cube of its size in every step
# Any number of modulus one would do, if no block is likely to have minus its square as an eigenvalue.
_ROOT_TURN = complex(0.8, 0.6)


@dataclass(frozen=True)
class BeyondDiagonal(Surface):
    """Models a beyond-diagonal IRS (BD-RIS), whose elements are connected in groups.

        H_total = H_tr + H_ir blockdiag(irs) H_ti

    ``Design.irs`` holds ``[B, M / L, L, L]`` unitary blocks, each for ``L`` consecutive elements. A block's
    setting is any complex matrix, whose columns are orthonormalised to ``Q``. The block is ``Q``, or
    ``Q Q^T`` if it is symmetric. ``System.irs_bits`` must be ``None``.

    Reference: Shen, Clerckx and Murch, IEEE TWC 2022.

    Attributes:
        group_size: ``L``, from 1 (the ideal diagonal IRS) to ``M`` (fully connected). It must divide ``M``,
            and be at most 1,024.
        symmetric: Whether the blocks are symmetric, as in a reciprocal network of passive impedances.
    """

    group_size: int
    symmetric: bool = True

    def __post_init__(self) -> None:
        checks.integer("group_size", self.group_size, 1, MAX_GROUP_SIZE)
        checks.flag("symmetric", self.symmetric)

    def shape(self, system: System) -> Shape:
        if system.irs_bits is not None:
            raise ValueError(
                "unitary blocks have no phase shifters to count bits of, so leave irs_bits unset"
            )
        blocks, left = divmod(system.irs_elements, self.group_size)
        if left:
            raise ValueError(f"group_size={self.group_size} does not divide {system.irs_elements} elements")
        return blocks, self.group_size, self.group_size

    def response(self, settings: Tensor, system: System) -> Tensor:
        basis = linalg.orthonormalized(torch.complex(*settings.unbind(-1)))
        return basis @ basis.mT if self.symmetric else basis

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        blocks = coefficients.to(linalg.WIDE)
        if self.symmetric:
            # This turns the eigenvalue exp(jx) of the nearest block into exp(jx / 2) or its negative.
            identity, nearest = eye_like(blocks), linalg.polar(blocks + blocks.mT)
            blocks = _ROOT_TURN * identity + _ROOT_TURN.conjugate() * nearest
        return torch.view_as_real((linalg.polar(blocks) * self.group_size**0.5).to(coefficients.dtype))

    def from_ideal(self, coefficients: Tensor, system: System) -> Tensor:
        return torch.diag_embed(coefficients.unflatten(1, (-1, self.group_size)))

    def facing(self, aim: Tensor, settings: Tensor, system: System) -> Tensor:
        return self.nearest(aim, system)

    def special_case(self, system: System) -> SpecialCase:
        return SpecialCase(None, partial(self.from_ideal, system=system))

    def violations(self, irs: Tensor, system: System) -> Mapping[str, Tensor]:
        found = {"IRS unitarity": (irs.mH @ irs - eye_like(irs)).abs()}
        return found | ({"IRS symmetry": (irs - irs.mT).abs()} if self.symmetric else {})
