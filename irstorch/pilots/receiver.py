"""Taking measurements from a link."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from ..channels.sounder import Link, checked_feedback
from ..numerics import checks, draws, linalg
from ..numerics.limits import MAX_SLOTS
from ..numerics.notices import warn
from ..physics.design import check_shape
from ..physics.surfaces.base import has_scattering
from ..physics.system import watts


class PilotReceiver:
    """A model's side of a link: what it measures is checked, and comes in units of the noise.

    Attributes:
        feedback: The link's.
        left: Slots still to be spent.
        scale: ``[B]``, the received amplitude for a gain of one between single elements, over the noise.
        amplitude: ``[B]``, the norm of a precoder that spends the budget.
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
        system = link.system
        power = torch.as_tensor(system.power_dbm).detach().to(link.device, torch.float64)
        ratio = 10 ** ((power - system.noise_dbm) / 20) * self._gain / system.subcarriers**0.5
        self.scale = ratio.to(link.dtype).expand(link.samples)
        self.amplitude = (watts(power) / system.subcarriers).sqrt().to(link.dtype).expand(link.samples)

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        """``link.measure``, checked, and in units of the noise. Of powers, it gives their roots."""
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
        return _random_phases(label, shape, self.scale.device, self.scale.dtype).expand(self.samples, *shape)


def checked_result(result: Tensor, shape: tuple[int, ...], powers: bool, slot: str) -> Tensor:
    """What a link measured in ``slot``, once it is checked. Of ``powers``, it gives their roots."""
    check_shape("what the link measured", result, shape)
    if not checks.holds(result.detach().abs().lt(math.inf).all(), "the link returned a NaN or an infinity"):
        bad = int((~result.isfinite().flatten(1).all(1)).int().argmax())
        raise ValueError(f"the link returned a NaN or an infinity in {slot}, first for sample {bad}")
    if powers and (result.is_complex() or not checks.holds((result >= 0).all(), "a power is negative")):
        raise ValueError(
            f'with feedback="power" a link returns real powers, linear and not in dB; {slot} has '
            f"{'complex' if result.is_complex() else 'negative'} ones"
        )
    return linalg.power_or_zero(result, 0.5) if powers else result


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _random_phases(label: object, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    streams = draws.Streams.numbered(torch.arange(1, device=device), "probes")
    return (2 * math.pi * streams.uniform(label, *shape)).to(dtype)
