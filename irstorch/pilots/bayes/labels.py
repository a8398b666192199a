"""Training labels: the true direction and gain of each route's strongest path."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...numerics import abs2, take_rows
from ...physics import BoundChannel, Channel, DenseChannel, frequencies_of, kron_rows, patterned
from ..directions import Grid, response, wrapped
from ..link.history import ProbeHistory
from .posterior import Posterior
from .routes import Route


class PathLabel(NamedTuple):
    """The ``[B, 2]`` frequencies of a path, and its ``[B]`` squared gain, zero where there is none."""

    departure: Tensor
    arrival: Tensor
    squared_gain: Tensor
    weight: Tensor | None = None

    def posterior_nll(self, posterior: Posterior) -> Tensor:
        """The mean cross-entropy, with the truth shared among the grid points around it."""
        route = posterior.route
        departure, arrival = _shares(route.departures, self.departure), _shares(route.arrivals, self.arrival)
        return -self._mean(
            (arrival[:, None] @ (posterior.table() + 1e-30).log() @ departure[..., None]).flatten()
        )

    def prior_nll(self, route: Route) -> Tensor:
        """The cross-entropy under the prior, in which arrival and departure are independent."""
        ends = zip(
            (route.arrivals, route.departures), (self.arrival, self.departure), route.log_priors, strict=True
        )
        arrival, departure = ((_shares(grid, at) * prior.log_softmax(-1)).sum(1) for grid, at, prior in ends)
        return -self._mean(arrival + departure)

    def gain_nll(self, route: Route) -> Tensor:
        """The gain's negative log-likelihood, under a heavy-tailed log-logistic distribution."""
        error = (self.squared_gain + 1e-37).log() - route.prior.log_gain(self.departure[:, None])[:, 0]
        return self._mean(softplus(error) + softplus(-error))

    def _mean(self, values: Tensor) -> Tensor:
        if self.weight is not None:
            values = values * (self.weight / (self.weight.mean() + 1e-30))
        return values.where(self.squared_gain > 0, 0).mean()


@torch.no_grad()
def true_direction(bound: BoundChannel, history: ProbeHistory, via_irs: bool) -> PathLabel:
    system, channel = bound.system, bound.channel
    if isinstance(channel, Channel):
        paths = patterned(channel.ir, "ir", system) if via_irs else channel.tr
        spacings = system.irs_pitch if via_irs else system.spacing, system.spacing
        gain, index = abs2(paths.gain).max(1, keepdim=True)
        ends = (
            frequencies_of(az.gather(1, index), zen.gather(1, index), spacing)[:, 0]
            for (az, zen), spacing in zip((paths[1:3], paths[3:5]), spacings, strict=True)
        )
        return PathLabel(next(ends), next(ends), gain[:, 0])
    matrix = _unknown_hop(channel, history) if via_irs else channel.tr[:, 0]
    grids = [Grid.whole(shape, 4, matrix) for shape in (system.irs if via_irs else system.tx, system.rx)]
    table = abs2(grids[1].pattern(grids[0].pattern(matrix.conj()).mH) / matrix[0].numel())
    gain, index = table.flatten(1).max(1)
    return PathLabel(
        grids[0].frequencies[index // table.shape[2]], grids[1].frequencies[index % table.shape[2]], gain
    )


@torch.no_grad()
def true_gain(bound: BoundChannel, history: ProbeHistory, label: PathLabel) -> tuple[Tensor, Tensor]:
    """The ``[B, 2]`` departure of the path via the IRS, as precisely as its ``[B]`` complex gain needs."""
    system, channel = bound.system, bound.channel
    if isinstance(channel, Channel):
        gains = patterned(channel.ir, "ir", system).gain
        return label.departure, gains.gather(1, gains.abs().argmax(1, keepdim=True))[:, 0]
    received = response(system.rx, label.arrival).conj()[:, None] @ _unknown_hop(channel, history)
    grid = Grid.whole(system.irs, 1, received).around(label.departure, 11, 0.15)
    gains = grid.pattern(received.conj())[:, 0].conj() / (system.rx_elements * system.irs_elements)
    best = gains.abs().argmax(1, keepdim=True)
    return take_rows(grid.frequencies, best)[:, 0], gains.gather(1, best)[:, 0]


def _unknown_hop(channel: DenseChannel, history: ProbeHistory) -> Tensor:
    """``[B, Nr, M]``: both hops, relative to the illumination that the model assumes."""
    incident = (channel.ti[:, 0] @ history.feed[..., None])[..., 0]
    size = history.incident.abs().amax(1, keepdim=True)
    assumed = history.incident / size
    return (
        channel.ir[:, 0] * (incident * assumed.conj() / abs2(assumed).mean(1, keepdim=True) / size)[:, None]
    )


def without_ti(label: PathLabel, history: ProbeHistory) -> PathLabel:
    """The IRS-RX path as it looks to a model that does not know the TX-IRS paths: joined to the strongest."""
    ti = history.ti
    gain, index = abs2(ti.gain).max(1, keepdim=True)
    arrival = frequencies_of(ti.aoa_az.gather(1, index), ti.aoa_zen.gather(1, index), 1)[:, 0]
    return PathLabel(wrapped(label.departure - arrival), label.arrival, label.squared_gain * gain[:, 0])


def _shares(grid: Grid, at: Tensor) -> Tensor:
    """``[B, G]`` bilinear weights."""
    sides = []
    for axis, value in zip(grid.axes, at.unbind(1), strict=True):
        weights = (1 - wrapped(axis - value[:, None]).abs() * len(axis)).clamp_min(0)
        sides.append(weights / weights.sum(1, keepdim=True))
    return kron_rows(*sides)
