"""What a site teaches about one route: where its strongest path tends to be, and how strong."""

import math

import torch
from torch import Tensor, nn

from ..stages.beliefs import Prior

# The share of a prior that is spread evenly, so that a user in a new place can still be found.
_DOUBT = 0.02


class SitePrior(nn.Module):
    """Smooth maps over the direction cosines, so that they serve arrays of any size.

    Args:
        gain_db: The gain to expect until training has seen one.

    Attributes:
        log_gain: The mean logarithm of the squared gain in the batches so far, of which there were ``seen``.
        presence: The share of their channels that have this route at all.
    """

    log_gain: Tensor
    presence: Tensor
    seen: Tensor

    def __init__(self, gain_db: float) -> None:
        super().__init__()
        self.departure, self.arrival, self.gain = (
            _Map((4, 8, 16, 32, 64)),
            _Map((4, 8, 16)),
            _Map((1, 4, 8, 16)),
        )
        for name, value in (("log_gain", gain_db * math.log(10) / 10), ("presence", 1.0), ("seen", 0.0)):
            self.register_buffer(name, torch.tensor(value))

    def prior(self, spacing: float, log_gain: Tensor | float | None = None) -> Prior:
        """The maps as functions of frequency. ``log_gain`` takes the place of the learned mean."""
        level = self.log_gain if log_gain is None else log_gain
        return Prior(
            lambda at: self.departure.log_density(at / spacing),
            lambda at: self.arrival.log_density(at / spacing),
            lambda at: self.gain(at / spacing) + level,
        )

    @torch.no_grad()
    def observe(self, squared_gains: Tensor) -> None:
        """Take a batch of true gains into the running means, which find their scale at once."""
        real = squared_gains > 0
        self.seen += 1
        rate = self.seen.reciprocal().clamp_min(0.01)
        mean = squared_gains.where(real, 1).log().sum() / real.sum().clamp_min(1)
        self.log_gain += (mean - self.log_gain) * rate * real.any()
        self.presence += (real.to(rate.dtype).mean() - self.presence) * rate

    def roughness(self) -> Tensor:
        return self.departure.roughness() + self.arrival.roughness() + 10 * self.gain.roughness()


class _Map(nn.Module):
    """A sum of bilinear maps of several resolutions, periodic on the square from -1 to 1."""

    def __init__(self, sides: tuple[int, ...]) -> None:
        super().__init__()
        self.levels = nn.ParameterList(torch.zeros(side, side) for side in sides)

    def forward(self, cosines: Tensor) -> Tensor:
        total = torch.zeros_like(cosines[..., 0])
        for level in self.levels:
            side, table = len(level), level.to(cosines.dtype).flatten()
            place = (cosines + 1) * (side / 2)
            low = place.detach().floor()
            (across, down), (column, row) = (place - low).unbind(-1), low.long().unbind(-1)
            for right, lower in ((0, 0), (0, 1), (1, 0), (1, 1)):
                weight = (across if right else 1 - across) * (down if lower else 1 - down)
                total = total + weight * table[(column + right) % side * side + (row + lower) % side]
        return total

    def log_density(self, cosines: Tensor) -> Tensor:
        """Relative to the even density."""
        side = len(self.levels[-1])
        axis = torch.arange(side, dtype=cosines.dtype, device=cosines.device) * (2 / side) - 1
        mean = self(torch.cartesian_prod(axis, axis)).logsumexp(0) - 2 * math.log(side)
        return ((self(cosines) - mean).exp() + _DOUBT).log()

    def roughness(self) -> Tensor:
        return torch.stack([level.square().sum() for level in self.levels]).sum()
