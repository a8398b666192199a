"""A site's learned prior for one route: the direction and the gain of its strongest path."""

import math

import torch
from torch import Tensor, nn

from ...numerics import Shape, linalg
from ...physics import Spacing, both_ways
from ...pilots import Map, Prior

_UNIFORM_FLOOR = 0.02  # of every prior, so that a user in a new place can still be found
# On the uniform weight of the arrival and the gain. Errors in those suppress the signal that would correct
# them.
_ARRIVAL_FACTOR = 2.5


class SitePrior(nn.Module):
    """Smooth maps over the direction cosines, so that they serve arrays of any size.

    Attributes:
        log_gain: The mean logarithm of the squared gain in the batches so far, of which there were ``seen``.
        presence: The share of their channels that have this route at all.
    """

    log_gain: Tensor
    presence: Tensor
    seen: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.departure = _Map((4, 8, 16, 32, 64))
        self.arrival = _Map((4, 8, 16))
        self.gain = _Map((1, 4, 8, 16))
        for name, value in (("log_gain", 0.0), ("presence", 1.0), ("seen", 0.0)):
            self.register_buffer(name, torch.tensor(value))

    def prior(
        self, spacings: tuple[Spacing, Spacing], guess: Tensor, uniform_weight: Tensor | None = None
    ) -> Prior:
        """The maps as functions of frequency.

        Args:
            spacings: Of the arrays at the departure and at the arrival.
            guess: ``[B]``, at ``log_gain``. It serves until training has met this route.
            uniform_weight: ``[B]``, the share that is given over to an untrained model's prior.
        """

        def log_density(table: Tensor, spacing: Spacing, even: Tensor | None) -> Map:
            """Return the log density relative to the uniform one, mixed in with weight ``even``."""
            look_up = _interpolation(table - table.logsumexp((0, 1)) + math.log(table.numel()), spacing)
            if even is None:
                return lambda at: (look_up(at).exp() + _UNIFORM_FLOOR).log()
            return lambda at: ((1 - even) * look_up(at).exp() + (even + _UNIFORM_FLOOR)).log()

        gain = _interpolation(self.gain(), spacings[0])
        level = guess.where((self.seen == 0) | (self.presence == 0), self.log_gain.to(guess.dtype))[:, None]
        if uniform_weight is None:
            maps = (
                log_density(own(), x, None)
                for own, x in zip((self.departure, self.arrival), spacings, strict=True)
            )
            return Prior(next(maps), next(maps), lambda at: gain(at) + level)
        more = (_ARRIVAL_FACTOR * uniform_weight[:, None]).clamp_max(1)
        return Prior(
            log_density(self.departure(), spacings[0], uniform_weight[:, None]),
            log_density(self.arrival(), spacings[1], more),
            lambda at: (gain(at) + level).lerp(guess[:, None], more),
        )

    @torch.no_grad()
    def observe(self, squared_gains: Tensor) -> None:
        """Update the running means with a batch of true gains. The first batch sets their scale."""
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

    def __init__(self, sides: Shape) -> None:
        super().__init__()
        self.levels = nn.ParameterList(torch.zeros(side, side) for side in sides)

    def forward(self) -> Tensor:
        """The sum at the points of the finest map."""
        total = self.levels[0]
        for level in self.levels[1:]:
            for _ in range(2):  # each axis in turn gets points between its own
                shares = linalg.numbers(len(level) // len(total), total)[:, None] * (len(total) / len(level))
                total = torch.lerp(total[:, None], total.roll(-1, 0)[:, None], shares).flatten(0, 1).T
            total = total + level
        return total

    def roughness(self) -> Tensor:
        return torch.stack([level.square().sum() for level in self.levels]).sum()


def _interpolation(table: Tensor, spacing: Spacing) -> Map:
    """Bilinear, at ``[..., 2]`` frequencies."""
    side = len(table)
    corners = torch.stack([table.roll((-right, -lower), (0, 1)) for right in (0, 1) for lower in (0, 1)], 2)

    across, up = both_ways(spacing)
    scale = across if across == up else linalg.vector((across, up), table)

    def look_up(at: Tensor) -> Tensor:
        place = (at / scale + 1) * (side / 2)
        low = place.detach().floor()
        (across, down), (column, row) = (place - low).unbind(-1), low.long().remainder(side).unbind(-1)
        a, b, c, d = nn.functional.embedding(column * side + row, corners.flatten(0, 1).to(at.dtype)).unbind(
            -1
        )
        return a.lerp(b, down).lerp(c.lerp(d, down), across)

    return look_up
