"""Taking measurements from a link."""

import math

import torch
from torch import Tensor

from ...channels import Link, checked_feedback
from ...numerics import (
    MAX_SLOTS,
    Shape,
    checks,
    constant,
    draws,
    linalg,
    power_or_zero,
    require,
    traced,
    warn,
)
from ...physics import WATT_DBM, amplitudes, check_shape, has_scattering

_REAL_POWERS = 'with feedback="power" a link returns real powers, linear and not in dB'


class PilotReceiver:
    """A model's side of a link: what it measures is checked, and comes in units of the noise.

    Attributes:
        feedback: The link's.
        left: The number of unused slots.
        scale: ``[B]``, the received amplitude for a gain of one between single elements, over the noise.
        amplitude: ``[B]``, the norm of a precoder that uses the full transmit power.
    """

    def __init__(self, link: Link) -> None:
        if hasattr(link, "users"):
            raise ValueError(
                "this model serves one user. From pilots, groups take ls, lmmse, active, site_codebook, "
                "pilot_network and gnn"
            )
        if has_scattering(link.system):
            raise ValueError(
                "this model's pilots take the IRS coefficients for what the users see, and "
                f"{type(link.system.surface).__name__} defines its own scattering"
            )
        self.feedback = checked_feedback(getattr(link, "feedback", "coherent"))
        self.link, self.system, self.samples = link, link.system, link.samples
        self.slots = self.left = checks.integer("the link's slots", link.slots, 1, MAX_SLOTS)
        self._gain = checks.integer("the link's symbols", link.symbols) ** 0.5
        system, like = link.system, torch.empty(link.samples, device=link.device, dtype=link.dtype)
        self.scale = (
            amplitudes(system.power_dbm, system.noise_dbm, system.subcarriers, like).detach() * self._gain
        )
        self.amplitude = amplitudes(system.power_dbm, WATT_DBM, system.subcarriers, like).detach()

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """Call ``link.measure``, check it and normalise it to the noise. Powers become amplitudes."""
        result, powers = self.link.measure(irs, precoder, combiner), self.feedback == "power"
        self.left -= 1
        shape = (self.samples, self.system.subcarriers, combiner.shape[2], precoder.shape[2])
        checked = checked_result(result, shape, powers, f"slot {self.slots - self.left} of {self.slots}")
        if not (powers or result.is_complex()) and self.left + 1 == self.slots:
            warn('this link returns real numbers, which have no coherence; powers need feedback="power"')
        return checked.to(irs.device, irs.dtype) * self._gain

    def pooled(self, each: Tensor) -> Tensor:
        """The sum over the samples that share a surface, for each of them."""
        return each

    def random_phases(self, label: object, *shape: int) -> Tensor:
        """``[B, *shape]``, the same for every sample."""
        return _random_phases(label, shape, self.scale).expand(self.samples, *shape)


def checked_result(result: Tensor, shape: Shape, powers: bool, slot: str) -> Tensor:
    """Check and return what a link measured in ``slot``. With ``powers``, return the square roots."""
    check_shape("what the link measured", result, shape)
    if powers and result.is_complex():
        raise ValueError(f"{_REAL_POWERS}; {slot} has complex ones")
    finite = linalg.finite(result.resolve_conj()) if result.is_complex() else result.nan_to_num(0, 0, 0)
    valid = finite.clamp_min(0) if powers else finite

    def explain() -> str:
        if (spoiled := (finite != result).flatten(1).any(1)).any():
            first = int(spoiled.int().argmax())
            return f"the link returned a NaN or an infinity in {slot}, first for sample {first}"
        return f"{_REAL_POWERS}; {slot} has negative ones"

    require((valid == result).all(), explain)
    # Until a postponed error is raised, the later probes must stay finite. A traced call passes a NaN on.
    valid = valid.where(valid == result, math.nan) if traced() else valid
    return power_or_zero(valid, 0.5) if powers else valid


@constant
def _random_phases(label: object, shape: Shape, like: Tensor) -> Tensor:
    streams = draws.Streams.numbered(torch.arange(1, device=like.device), "probes")
    return (2 * math.pi * streams.uniform(label, *shape)).to(like.dtype)
