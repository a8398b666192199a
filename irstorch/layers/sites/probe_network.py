"""The networks with which ``ActiveSensing`` learns its first probes."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ...numerics import linalg
from ...pilots import Posterior

SIDE = 8  # elements
_INPUT_SIDE = 24  # points of the posterior
_HIDDEN = 128
_CLUTTER_HIDDEN = 24
# One measurement of an unknown gain says little about the direction, so the first two probes are fixed.
_FIXED = 2


class ProbeNetwork(nn.Module):
    """From the posterior over the IRS's directions to the field of the next probe.

    A second network is trained through those probes, and learns the precision of each measurement.

    It is laid out for 8 x 8 elements, and its inputs and outputs are resampled for other surfaces.

    Args:
        slots: The number of successive probes, each of which has its own parameters.
    """

    def __init__(self, slots: int) -> None:
        super().__init__()
        self.openings = nn.Parameter(_shifted_chirps(slots))
        self.by_slot = nn.Parameter(torch.zeros(slots, _HIDDEN))
        self.read = nn.Linear(_INPUT_SIDE**2, _HIDDEN)
        self.write = nn.Linear(_HIDDEN, 2 * SIDE**2, bias=False)
        self.clutter = nn.Sequential(nn.Linear(6, _CLUTTER_HIDDEN), nn.Tanh(), nn.Linear(_CLUTTER_HIDDEN, 2))
        for parameter in (self.write.weight, *self.clutter[2].parameters()):
            nn.init.zeros_(parameter)

    def forward(self, posterior: Posterior, slot: int) -> Tensor:
        """``[B, M]`` phasors."""
        grid, probabilities = posterior.route.departures, posterior.departures.detach()
        field = self.openings[slot].expand(len(probabilities), -1, -1, -1)
        if slot >= _FIXED:
            seen = nn.functional.adaptive_avg_pool2d(
                probabilities.unflatten(1, grid.sides), _INPUT_SIDE
            ).flatten(1)
            seen = (seen / seen.sum(1, keepdim=True)).sqrt().to(field.dtype)
            # The small factor lets one learning rate serve these weights and the priors.
            field = field + 0.2 * self.write(silu(self.read(seen) + self.by_slot[slot])).view_as(field)
        field = (
            nn.functional.interpolate(field, grid.shape, mode="bilinear").flatten(2).to(probabilities.dtype)
        )
        return linalg.unit(torch.complex(field[:, 0], field[:, 1]))

    def scales(self, energy: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """``[B, T]`` factors on the clutter and a ``[B]`` one on the gain, from the slots' energies."""
        shared = [
            energy.mean(1),
            energy.amax(1),
            expected.mean(1),
            torch.full_like(energy[:, 0], energy.shape[1]),
        ]
        features = torch.stack(torch.broadcast_tensors(energy, expected, *(x[:, None] for x in shared)), 2)
        features = (features.detach().clamp_max(1e8).log1p() / 3 - 1).to(self.openings.dtype)
        clutter, wider = (5 * (self.clutter(features) / 10).tanh()).to(energy.dtype).unbind(2)
        return clutter.exp(), wider.mean(1).exp()


def _shifted_chirps(count: int) -> Tensor:
    """Beams that cover all directions. The phase between two of them tells where along their shift a path is.

    From random probes, training settles on codes with many ambiguous directions, and loses half a decibel.
    """
    place, slot = torch.arange(SIDE) - (SIDE - 1) / 2, torch.arange(count)[:, None, None]
    turn = 2 * math.pi / 3 * slot + 0.4 * (slot // 3)
    phases = math.pi / SIDE * ((place[:, None] - 0.8 * turn.cos()) ** 2 + (place - 0.8 * turn.sin()) ** 2)
    return torch.stack([phases.cos(), phases.sin()], 1)
