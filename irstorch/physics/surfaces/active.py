"""A surface whose elements amplify, and add noise (Zhang, Dai and others, IEEE TCOM 2023)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import abs2, checks, cis, linalg
from ..system import DBM_RANGE, System, watts
from .base import Amplifiers, Surface, off_grid, on_grid

# Of the amplitude's logarithm below the largest gain: where it bends from flat to a slope of one, and how far
# below an element starts, since it would get no gradient at the very top.
_BEND, _HEADROOM = 0.5, 0.005


@dataclass(frozen=True)
class Active(Surface):
    """Models an active IRS, whose elements amplify the signal and add noise.

    ``Design.irs`` holds ``[B, M]`` coefficients of any modulus, under the power constraint

        sum over k of (norm(diag(irs) H_ti[k] F[k])**2 + noise * norm(irs)**2) <= power

    The elements' noise reaches the RX through ``H_ir diag(irs)``, and every rate includes it. The constraint
    depends on the channel, so :func:`irstorch.check_design` needs its ``channel`` argument. An element's
    settings are its phase, and the logarithm of its amplitude relative to the common gain.

    Reference: Zhang, Dai and others, IEEE TCOM 2023.

    Attributes:
        power_dbm: The surface's output power budget.
        noise_dbm: The noise power that each element adds on each subcarrier, before amplification.
        max_gain_db: The limit on each element's power gain ``abs(irs)**2``, from 0 to 200; ``None`` is no
            limit.
    """

    power_dbm: float
    noise_dbm: float
    max_gain_db: float | None = None

    def __post_init__(self) -> None:
        checks.number("power_dbm", self.power_dbm, *DBM_RANGE)
        checks.number("noise_dbm", self.noise_dbm, *DBM_RANGE)
        if self.max_gain_db is not None:
            checks.number("max_gain_db", self.max_gain_db, 0, 200)

    def amplifiers(self) -> Amplifiers:
        largest = math.inf if self.max_gain_db is None else 10 ** (self.max_gain_db / 20)
        return Amplifiers(watts(self.power_dbm), watts(self.noise_dbm), largest)

    def response(self, settings: Tensor, system: System) -> Tensor:
        phase, level = settings.unbind(2)
        if self.max_gain_db is None:  # the common gain makes up for any scale
            return (level - level.detach().amax(1, keepdim=True)).exp() * cis(phase)
        return (_BEND - (level.square() + _BEND**2).sqrt()).exp() * cis(phase)

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        level = (abs2(coefficients) + 1e-30).log() / 2
        level = level - level.amax(1, keepdim=True)
        if self.max_gain_db is not None:
            level = ((_BEND + _HEADROOM - level).square() - _BEND**2).sqrt()
        return torch.stack([linalg.angle(coefficients), level], 2)

    def rounded(self, settings: Tensor, system: System) -> Tensor:
        if system.irs_bits is None:
            return settings
        return torch.stack([on_grid(settings[..., 0], system.irs_bits), settings[..., 1]], 2)

    def facing(self, aim: Tensor, settings: Tensor, system: System) -> Tensor:
        return torch.stack([linalg.angle(aim), settings[..., 1]], 2)

    def violations(self, irs: Tensor, system: System) -> Mapping[str, Tensor]:
        return {"IRS gain": irs.abs() / self.amplifiers().max_gain - 1} | off_grid(irs, system)
