"""Several surfaces as one list of elements: the first surface's, then the second's, and so on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate, combinations, permutations
from typing import Any

import numpy as np
import torch

from ...numerics import checks, require_memory
from ...physics import (
    BeyondDiagonal,
    DenseChannel,
    Paths,
    System,
    has_pattern,
    matrices_of,
    pattern_amplitude,
    squints,
    surface_of,
    warn_of_excess_gain,
    with_coupling,
)


@dataclass(frozen=True)
class Panel:
    """Describes one of several surfaces in ``Geometry(surfaces=[...])``.

    The elements of the surfaces follow each other in ``Design.irs``, in the order of that list. Two-sided
    surfaces are not supported.

    Attributes:
        position_m: (x, y, z) of its first element.
        orientation_deg: (yaw, pitch, roll), as in :class:`Geometry`.
        size: (horizontal, vertical) element counts. The elements of all surfaces must add up to those of
            ``System.irs``. Give a size to all surfaces or to none; with none, they share the columns of
            ``System.irs`` evenly.
        sees_tx: ``False`` blocks the link from the TX to this surface.
        sees_users: ``False`` blocks the link from this surface to the users.
    """

    position_m: tuple[float, float, float]
    orientation_deg: tuple[float, float, float] = (-90.0, 0.0, 0.0)
    size: tuple[int, int] | None = None
    sees_tx: bool = True
    sees_users: bool = True

    def __post_init__(self) -> None:
        vars(self)["position_m"] = checks.triple("position_m", self.position_m, "x, y, z")
        vars(self)["orientation_deg"] = checks.triple(
            "orientation_deg", self.orientation_deg, "yaw, pitch, roll"
        )
        if self.size is not None:
            sides = checks.entries("size", self.size, 2, "horizontal, vertical")
            vars(self)["size"] = tuple(checks.integer("each side of size", side) for side in sides)
        checks.flag("sees_tx", self.sees_tx)
        checks.flag("sees_users", self.sees_users)

    @property
    def normal(self) -> tuple[float, float, float]:
        """The unit normal vector (x, y, z) of its front."""
        yaw, pitch, _ = map(math.radians, self.orientation_deg)
        return math.cos(yaw) * math.cos(pitch), math.sin(yaw) * math.cos(pitch), -math.sin(pitch)

    def depth(self, place_m: Sequence[float]) -> float:
        """Return how many metres a point lies in front of the surface. Behind it, that is negative.

        Args:
            place_m: The point's (x, y, z).
        """
        return float(np.subtract(place_m, self.position_m) @ self.normal)


def checked_panels(given: Any) -> tuple[Panel, ...]:
    """Return the panels of a list, in which a config gives each as a mapping of its fields."""
    known = [field.name for field in fields(Panel)]
    wrong = (
        f"surfaces must be a list of irstorch.Panel, each with position_m and any of {', '.join(known[1:])}"
    )
    if isinstance(given, str) or not isinstance(given, Sequence) or not given:
        raise ValueError(f"{wrong}; got {given!r}")
    for own in given:
        if not (
            isinstance(own, Panel) or (isinstance(own, Mapping) and {"position_m"} <= {*own} <= {*known})
        ):
            raise ValueError(f"{wrong}; got {own!r}")
    panels = tuple(own if isinstance(own, Panel) else Panel(**own) for own in given)
    if len({panel.size is None for panel in panels}) > 1:
        raise ValueError("give every surface a size, or none of them")
    return panels


def panel_sizes(panels: Sequence[Panel], system: System) -> list[tuple[int, int]]:
    """Return each panel's (horizontal, vertical) element counts."""
    sizes = [panel.size or (system.irs[0] // len(panels), system.irs[1]) for panel in panels]
    if (total := sum(map(math.prod, sizes))) == system.irs_elements:
        return sizes
    if panels[0].size is None:
        raise ValueError(
            f"{len(panels)} surfaces cannot share the {system.irs[0]} columns of system.irs evenly"
        )
    raise ValueError(f"the surfaces have {total} elements in all, so set system.irs=[{total},1]")


def in_order_of_travel(panels: Sequence[Panel], tx_position_m: Sequence[float]) -> list[int]:
    """Return the panels' numbers by the fewest hops that a wave needs from the TX to each.

    In a tie, one that sees the users comes later, and then one that is further from the TX.
    """
    hops = [0.0 if panel.sees_tx else math.inf for panel in panels]
    for _ in panels:
        for start, end in permutations(range(len(panels)), 2):
            if (
                min(panels[start].depth(panels[end].position_m), panels[end].depth(panels[start].position_m))
                > 0
            ):
                hops[end] = min(hops[end], hops[start] + 1)
    keys = [
        (count, panel.sees_users, math.dist(panel.position_m, tx_position_m), panel.position_m)
        for count, panel in zip(hops, panels, strict=True)
    ]
    return sorted(range(len(panels)), key=keys.__getitem__)


def joined(
    panels: Sequence[Panel], series: Sequence[int], paths_of: Callable[..., Paths], system: System
) -> DenseChannel:
    """Return the matrices of all panels, from ``paths_of(link, *panel numbers)``.

    Each panel in ``series`` reflects onto those that follow it there.
    """
    if surface_of(system).two_sided:
        raise ValueError("several surfaces must each have one side, which this surface does not")
    warn_of_excess_gain(system)
    system = replace(system, squint=squints(system))  # for all links alike
    direct = matrices_of(paths_of("tr"), "tr", system)
    if len(series) > 1:  # twice, as a block is worked out before it is put in place
        needed = 2 * direct[:, :, 0, 0].numel() * direct.element_size() * system.irs_elements**2
        require_memory(needed, f"the link between {system.irs_elements:,} elements of surfaces in series")
    systems = [replace(system, irs=size, surface=None) for size in panel_sizes(panels, system)]
    if isinstance(system.surface, BeyondDiagonal) and any(
        own.irs_elements % system.surface.group_size for own in systems
    ):
        raise ValueError("group_size must divide the elements of each surface, since a block cannot span two")
    ti = [matrices_of(paths_of("ti", n), "ti", own) * panels[n].sees_tx for n, own in enumerate(systems)]
    ir = [matrices_of(paths_of("ir", n), "ir", own) * panels[n].sees_users for n, own in enumerate(systems)]
    channel = DenseChannel(direct, torch.cat(ti, 2), torch.cat(ir, 3))
    if len(series) < 2:
        return channel
    edges = [0, *accumulate(own.irs_elements for own in systems)]
    ii = channel.ti.new_zeros(*channel.ti.shape[:3], system.irs_elements)
    for start, end in combinations(series, 2):
        paths = paths_of("ii", start, end)
        if has_pattern(system):  # that of the arrival is applied as for the TX-IRS link
            cosine = paths.aod_az.cos() * paths.aod_zen.sin()
            paths = paths._replace(gain=paths.gain * pattern_amplitude(cosine, system))
        ends = replace(systems[end], tx=systems[start].irs, tx_chains=1, streams=1)
        rows, columns = (slice(edges[n], edges[n + 1]) for n in (end, start))
        ii[:, :, rows, columns] = matrices_of(paths, "ii", ends)
    return with_coupling(channel, ii)
