"""The two ways from TX to RX, as hypotheses about their strongest path.

A route is the way via the IRS or the direct way. Its strongest path leaves an array, the IRS or the TX, in an
unknown direction and reaches the RX from another. Slot ``t`` then receives
``gain * pattern[t](departure) * rx_beams[t]^H a(arrival)``.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import abs2
from ...physics import System
from ..directions import Grid, response
from ..link.history import ProbeHistory
from ..tuning import SensingTuning

Map = Callable[[Tensor], Tensor]


class Prior(NamedTuple):
    """The prior distribution of a route's strongest path.

    Attributes:
        departure, arrival: Log-probabilities, up to a constant, at ``[..., 2]`` frequencies.
        log_gain: Of the mean squared gain of the unknown hop, at the departure's frequencies.
        mean: Where that gain has a steady part, its ratio to the rest, which ``log_gain`` then describes.
    """

    departure: Map
    arrival: Map
    log_gain: Map
    mean: Map | None = None


class Route:
    """The probes so far, as the hypotheses of one route see them."""

    def __init__(
        self, history: ProbeHistory, via_irs: bool, prior: Prior, grids: tuple[Grid, Grid] | None = None
    ) -> None:
        system, scale = history.system, history.scale
        self.history, self.via_irs, self.prior = history, via_irs, prior
        fine = history.feedback != "coherent"
        self.departures, self.arrivals = grids or whole_grids(history, via_irs, fine)
        points = self.departures.frequencies
        self.log_priors = prior.arrival(self.arrivals.frequencies), prior.departure(points)
        # [B, G]: the received amplitude of a typical path, for a pattern of one. Combining the subcarriers
        # gains K.
        self.size = (scale[:, None].log() + prior.log_gain(points) / 2).exp() * system.subcarriers**0.5
        self.mean = prior.mean and prior.mean(points)
        self.overlaps = self.arrivals.overlaps()
        self._patterns = scale.new_zeros(len(scale), 0, 2, points.shape[-2])
        self._powers = self._patterns[:, :, 0]

    @cached_property
    def closeness(self) -> Tensor:
        return abs2(self.overlaps)

    @property
    def fields(self) -> list[Tensor]:
        """What left this route's array in each slot."""
        return self.history.reflected if self.via_irs else self.history.sent

    def patterns(self) -> tuple[Tensor, Tensor]:
        """Each slot's pattern as ``[B, T, 2, G]`` real and imaginary parts, and its ``[B, T, G]`` power."""
        if new := self.fields[self._powers.shape[1] :]:
            pattern = self.departures.pattern(torch.stack(new, 1)) * self.size[:, None]
            self._patterns = torch.cat([self._patterns, torch.stack([pattern.real, pattern.imag], 2)], 1)
            self._powers = torch.cat([self._powers, abs2(pattern)], 1)
        return self._patterns, self._powers

    def typical_gain(self, departure: Tensor) -> Tensor:
        """``[B]``, the prior's root mean square at ``[B, 2]`` frequencies."""
        return (self.prior.log_gain(departure[:, None])[:, 0] / 2).exp()

    def signal(self, departure: Tensor, arrival: Tensor, delay: Tensor) -> Tensor:
        """``[B, T, K, R]``: what a path of gain one at these ``[B, 2]`` frequencies would have given."""
        history = self.history
        departing = response(self.departures.shape, -departure)
        left = (torch.stack(self.fields, 1) @ departing[..., None])[..., 0]
        arrived = response(self.arrivals.shape, arrival)[:, None, None]
        received = torch.linalg.vecdot(torch.stack(history.rx_beams, 1), arrived)
        narrow = ((left * history.scale[:, None])[..., None] * received)[:, :, None]
        return narrow if history.system.subcarriers == 1 else narrow * history.spectrum(delay)[..., None]


def whole_grids(history: ProbeHistory, via_irs: bool, fine: bool) -> tuple[Grid, Grid]:
    """A route's departures and arrivals."""
    system, (departures, arrivals) = (
        history.system,
        grid_densities(history.system, history.tuning, via_irs, fine),
    )
    leaving = system.irs if via_irs else system.tx
    return Grid.whole(leaving, departures, history.scale), Grid.whole(system.rx, arrivals, history.scale)


def grid_densities(system: System, tuning: SensingTuning, via_irs: bool, fine: bool) -> tuple[float, float]:
    """Of a route's departures and arrivals; ``fine`` ones via the IRS, if the table can afford them."""
    pairs = system.irs_elements * system.rx_elements
    fine = fine and pairs <= tuning.largest_fine_table
    affordable = via_irs and (fine or pairs <= tuning.small_table)
    departures = tuning.fine_departure_density if affordable else tuning.departure_density
    return departures, tuning.fine_arrival_density if fine else tuning.arrival_density


def has_dense_grid(system: System, tuning: SensingTuning) -> bool:
    return system.irs_elements * system.rx_elements <= tuning.largest_dense_table
