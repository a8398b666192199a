"""Pictures of the first design of a batch, for several models side by side."""

import math
from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...physics.arrays import response_factors
from ...physics.design import Design
from ...physics.surfaces.base import surface_of
from ...physics.system import System


def phase_map_figure(designs: Mapping[str, Design], system: System) -> Figure:
    """Each IRS's phases, and how far the last lies from the first. Of blocks it shows the diagonal."""
    first, *_, last = designs
    sides = [" (reflection)", " (transmission)"] if surface_of(system).two_sided else [""]
    figure = Figure(figsize=(3 * len(designs) + 4, 3.2 * len(sides)), layout="constrained")
    panels = figure.subplots(len(sides), len(designs) + 1, squeeze=False)
    for behind, (side, row) in enumerate(zip(sides, panels, strict=True)):
        maps = {name: _diagonal(design.irs[:1], bool(behind), system) for name, design in designs.items()}
        maps[f"{last} minus {first}"] = maps[last] * maps[first].conj()
        for axes, (name, irs) in zip(row, maps.items(), strict=True):
            phases = irs.angle().where(irs != 0, math.nan).view(system.irs).T.numpy(force=True)
            image = axes.imshow(
                phases, cmap="twilight", vmin=-math.pi, vmax=math.pi, origin="lower", aspect="auto"
            )
            axes.set(
                title=name + side.replace(" ", "\n"), xlabel="Horizontal element", ylabel="Vertical element"
            )
            axes.locator_params(integer=True)
    figure.colorbar(image, ax=panels, label="IRS phase (rad)")
    return figure


def _diagonal(irs: Tensor, behind: bool, system: System) -> Tensor:
    seen = surface_of(system).scattering(irs, torch.full((1,), behind, device=irs.device))[0]
    return seen if seen.ndim == 1 else seen.diagonal(dim1=1, dim2=2).flatten()


def beam_pattern_figure(designs: Mapping[str, Design], system: System) -> Figure:
    """The power that each precoder radiates in each direction, on the first subcarrier."""
    azimuth, zenith = torch.linspace(-90, 90, 121).deg2rad(), torch.linspace(0, 180, 121).deg2rad()[:, None]
    horizontal, vertical = response_factors(system.tx, azimuth, zenith, system.spacing)
    figure = Figure(figsize=(4 * len(designs) + 1, 3.6), layout="constrained")
    panels = figure.subplots(1, len(designs))
    for axes, (name, design) in zip(panels, designs.items(), strict=True):
        precoder = (
            (design.analog_precoder[0] @ design.baseband_precoder[0, 0]).detach().to("cpu", torch.complex64)
        )
        weights = (precoder / precoder.norm()).unflatten(0, system.tx)
        field = horizontal @ torch.einsum("zv,hvs->zhs", vertical[:, 0], weights)
        gain_db = 10 * field.abs().square().sum(2).clamp_min(1e-9).log10()
        top = 10 * math.log10(system.tx_elements)
        image = axes.imshow(gain_db.numpy(), extent=(-90, 90, 180, 0), vmin=top - 30, vmax=top, aspect="auto")
        axes.set(title=name, xlabel="Azimuth (degrees)", ylabel="Zenith (degrees)")
    figure.colorbar(image, ax=panels, label="Transmit array gain (dB)")
    return figure
