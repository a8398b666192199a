"""A surface that reflects and transmits at once (Mu, Liu, Guo, Lin and Schober, IEEE TWC 2022)."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import Shape, abs2, checks, cis, linalg, power_or_zero
from ..system import System
from .base import SpecialCase, Surface, off_grid, on_grid


@dataclass(frozen=True)
class STAR(Surface):
    """Models a simultaneously transmitting and reflecting surface (STAR-RIS).

    ``Design.irs`` holds ``[B, 2, M]`` coefficients, reflection first and transmission second, whose powers
    sum to one at each element (energy splitting). Users in front see the first, and users behind see the
    second; the ``sides`` of :func:`irstorch.group_users` say which is which.

    An element's setting is the pair itself, at any scale. With coupled phases it is ``(p, a)``, which gives
    ``exp(jp) * (cos a, j sin a)``.

    Reference: Mu, Liu, Guo, Lin and Schober, IEEE TWC 2022.

    Attributes:
        coupled: Whether the two phases must differ by ``pi / 2`` or ``-pi / 2``, as in a lossless passive
            element. It needs ``irs_bits`` of ``None`` or at least 2.
        switching: Whether each element serves only one side (mode switching). ``coupled`` then has no effect.
    """

    coupled: bool = False
    switching: bool = False
    two_sided = True

    def __post_init__(self) -> None:
        checks.flag("coupled", self.coupled)
        checks.flag("switching", self.switching)

    def shape(self, system: System) -> Shape:
        if self._locked and system.irs_bits == 1:
            raise ValueError("coupled phases differ by a quarter turn, which needs irs_bits of 2 or more")
        return 2, system.irs_elements

    def scattering(self, irs: Tensor, behind: Tensor) -> Tensor:
        return torch.where(behind[:, None], irs[:, 1], irs[:, 0])

    def response(self, settings: Tensor, system: System) -> Tensor:
        if self._locked:
            phase, split = settings.unbind(1)
            return cis(phase)[:, None] * torch.stack([split.cos() + 0j, 1j * split.sin()], 1)
        pair = torch.complex(*settings.unbind(3))
        return pair * (abs2(pair).sum(1, keepdim=True) + 1e-20).rsqrt()

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        pair = coefficients * power_or_zero(abs2(coefficients).sum(1, keepdim=True), -0.5)
        if not self._locked:
            return torch.view_as_real(pair.where((pair != 0).any(1, keepdim=True), 0.5**0.5))
        front, back = pair[:, 0], -1j * pair[:, 1]
        phase = linalg.angle(front.square() + back.square()) / 2
        along = (cis(-phase) * side for side in (front, back))
        return torch.stack([phase, linalg.angle(torch.complex(*(side.real for side in along)))], 1)

    def rounded(self, settings: Tensor, system: System) -> Tensor:
        bits = system.irs_bits
        if self._locked:
            return (
                settings if bits is None else torch.stack([on_grid(settings[:, 0], bits), settings[:, 1]], 1)
            )
        if bits is None and not self.switching:
            return settings
        pair = self.response(settings, system)
        if bits is not None:
            pair = pair.abs() * cis(on_grid(linalg.angle(pair), bits))
        if self.switching:  # of an even split, every second element goes to each side
            odd = torch.arange(pair.shape[2], device=pair.device) % 2
            behind = abs2(pair[:, 1]) > 0.5 + 1e-4 - 2e-4 * odd
            pair = linalg.unit(pair) * torch.stack([~behind, behind], 1)
        return torch.view_as_real(pair)

    def from_ideal(self, coefficients: Tensor, system: System) -> Tensor:
        return torch.stack([coefficients, coefficients], 1)

    def facing(self, aim: Tensor, settings: Tensor, system: System) -> Tensor:
        return self.nearest(aim, system)

    def special_case(self, system: System) -> SpecialCase:
        if self.switching:
            return SpecialCase(None, lambda irs: torch.stack([irs, torch.zeros_like(irs)], 1))
        simpler = STAR(switching=True) if self.coupled or system.irs_bits == 1 else STAR(coupled=True)
        return SpecialCase(simpler, lambda irs: irs)

    def violations(self, irs: Tensor, system: System) -> Mapping[str, Tensor]:
        found = {"IRS energy split": (abs2(irs).sum(1) - 1).abs()} | off_grid(irs, system)
        if self.switching:
            found["IRS switching"] = irs.abs().amin(1)
        elif self.coupled:
            found["IRS phase coupling"] = 2 * (irs[:, 0].conj() * irs[:, 1]).real.abs()
        return found

    @property
    def _locked(self) -> bool:
        return self.coupled and not self.switching
