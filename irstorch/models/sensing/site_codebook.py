"""A hierarchical codebook fitted to a site: the baseline with the same prior as a trained model."""

import math
from typing import Any

import torch
from torch import Tensor

from ...channels import Link
from ...numerics import Best, abs2, best_of, cis, power_or_zero, take_rows
from ...physics import Channels, System
from ...pilots import (
    Grid,
    ProbeHistory,
    Route,
    covering_beams,
    covering_field,
    design_from_beams,
    grid_densities,
    grid_sides,
    measured_design,
    received_powers,
    response,
    whole_grids,
)
from ...stages import irs_from_phases
from ..pilot_model import measures, pilots_of
from .site_model import SiteModel

# All were chosen by the rate on validation users, at 8 and 16 slots.
_RIPPLE = 0.1  # nepers
_BRANCHES = 2.7  # of a level, on average
_DEEPEST = 6  # levels, past which cells are below a beamwidth
_SHARPNESS = 3  # a direction goes to a beam in proportion to this power of its gain there
_PEAK_SNR = 100.0  # that a beam is shaped for. At less it gives up the edges of its cell.
_MEANS_STEPS = 3

_PER_DIRECTION = 20  # complex values at the peak of its memory


class SiteCodebook(SiteModel):
    """Designs from pilots by beam training with a hierarchical codebook that is learned for a site.

    It divides the directions of the site's users into about three cells, measures a beam for each, and
    divides the strongest cell again. The TX beam points at the IRS, and the RX uses the fixed beams that
    capture most of the site's paths. It is trained as :class:`ActiveSensing` is, and one set of weights gives
    the codebook for any pilot budget and any array size.

    Config name: ``site_codebook``. For one user it needs only the received powers of pilots, and serves one
    stream via the IRS. For a group it follows the weighted sum of the powers, and the last slot measures the
    effective channel for zero forcing. That needs coherent feedback and at least two slots.

    Args:
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
    """

    @classmethod
    def of(cls, model: SiteModel) -> "SiteCodebook":
        """Return the codebook for the site that another model has learned.

        Args:
            model: A trained :class:`ActiveSensing` or :class:`SiteCodebook`. The codebook shares its weights,
                and has its pilot settings.
        """
        codebook = cls()
        for name, _ in list(codebook.named_children()):
            setattr(codebook, name, getattr(model, name))
        return codebook.with_pilots(**pilots_of(model))

    @measures
    def acquire(self, link: Link) -> Any:
        if not hasattr(link, "users"):
            history = self.history(link)
            irs, rx_beams, powers = self._descend(history, history.left, torch.ones_like(history.scale))
            return design_from_beams(history, irs, history.feed[..., None], rx_beams * powers.sqrt()[:, None])
        group = self.uplink_history(link)
        if group.left < 2:
            raise ValueError(
                "for a group, SiteCodebook needs two slots: one for a beam, and one to zero-force"
            )
        irs, rx_beams, _ = self._descend(group, group.left - 1, group.each.weights.flatten())
        irs = irs_from_phases(irs[:: group.each.size], link.system)
        return measured_design(group, irs, link.system.rx_end.project(rx_beams))

    def _table_values(self, channel: Channels, system: System) -> float:
        """It keeps no posterior, but a few beams' gains in each direction of the fine grid."""
        return _PER_DIRECTION * math.prod(
            grid_sides(system.irs, grid_densities(system, self.tuning, True, True)[0])
        )

    def _descend(self, history: ProbeHistory, slots: int, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ``[B, M]`` phases of the strongest beam, the RX beams, and their ``[B, R]`` powers."""
        system = history.system
        prior = self.prior(history, self.site(history, via_irs=True), history.other_site.to(history.scale))
        route = Route(history, True, prior, whole_grids(history, via_irs=True, fine=True))
        arrivals, users = (_untied(own.detach(), history).softmax(-1) for own in route.log_priors)
        rx_beams, grid = covering_beams(route, arrivals, system.rx_chains)[0], route.departures
        incident, tried = history.incident.abs(), []
        incident = incident * power_or_zero(incident.sum(1, keepdim=True), -1)
        for branches in _levels(slots):
            fields = [_beam(grid, cell, incident) for cell in _divided(grid, users, branches).unbind(1)]
            for irs in map(history.irs_for, fields):
                powers = received_powers(history, irs, rx_beams)
                tried.append(Best(torch.cat([irs, powers], 1), history.pooled(weights * powers.sum(1))))
            strongest = torch.stack([own.value for own in tried[-branches:]], 1).argmax(1, keepdim=True)
            gains = abs2(grid.pattern(torch.stack(fields, 1) * incident[:, None])) + 1e-12
            users = users * take_rows((_SHARPNESS * gains.log()).softmax(1), strongest)[:, 0] + 1e-12
            users = users / users.sum(1, keepdim=True)
        irs, powers = best_of(tried).at.tensor_split([system.irs_elements], 1)
        return irs, rx_beams, powers


def _untied(log_prior: Tensor, history: ProbeHistory) -> Tensor:
    """Return a ``[B, G]`` log prior. Where it is flat, a ripple decides in place of rounding."""
    index = torch.arange(log_prior.shape[-1], device=log_prior.device)
    ripple = _RIPPLE * index.square().remainder(101).to(log_prior.dtype) / 101
    is_flat = log_prior.amax(-1, keepdim=True) - log_prior.amin(-1, keepdim=True) < 1e-3
    return (log_prior + is_flat * ripple).expand(history.samples, -1)


def _levels(slots: int) -> list[int]:
    """The branches of each level."""
    depth = min(max(1, round(slots / _BRANCHES)), _DEEPEST)
    return [len(range(level, slots, depth)) for level in range(depth)]


def _divided(grid: Grid, users: Tensor, count: int) -> Tensor:
    """``[B, G]`` shares of users to ``[B, count, G]``: equal slices across the longer side, then k-means."""
    places = torch.stack([grid.frequencies[:, axis] * side for axis, side in enumerate(grid.shape)], 1)
    extent = users @ places.square() - (users @ places).square()
    table = users.unflatten(1, grid.sides)
    ranks = (table.flatten(1).cumsum(1), table.mT.flatten(1).cumsum(1).view_as(table.mT).mT.flatten(1))
    rank = torch.where(extent[:, :1] >= 0.999 * extent[:, 1:], *ranks) - users / 2  # rounding breaks no tie
    cell, names = (rank * count).long().clamp_max(count - 1), torch.arange(count, device=users.device)

    def shares(cell: Tensor) -> Tensor:
        cells = users[:, None] * ((cell[:, None] == names[:, None]).to(users.dtype) + 1e-9)
        return cells / cells.sum(2, keepdim=True)

    for _ in range(_MEANS_STEPS):
        centers = shares(cell) @ places
        cell = (centers.square().sum(2)[:, None] - 2 * places @ centers.mT).argmin(2)
    return shares(cell)


def _beam(grid: Grid, cell: Tensor, amplitude: Tensor) -> Tensor:
    """The ``[B, M]`` phasors that serve the users of a cell, from a chirp of its width."""
    center = cell @ grid.frequencies
    width = (12 * (cell @ grid.frequencies.square() - center.square())).clamp_min(0).sqrt()
    sides = [torch.arange(n, device=cell.device).to(cell.dtype) - (n - 1) / 2 for n in grid.shape]
    bend = torch.cartesian_prod(*(side.square() / len(side) for side in sides))
    chirp = response(grid.shape, center) * cis(-math.pi * width @ bend.T)
    return covering_field([(grid, cell, torch.full_like(cell, _PEAK_SNR))], amplitude, chirp)
