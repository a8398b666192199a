"""Pictures of designs: their phases, their beam patterns, and the probes that a model sends."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...numerics import abs2, cis, linalg
from ...physics import (
    ARRIVAL,
    DEPARTURE,
    Channel,
    Channels,
    Design,
    System,
    frequencies_of,
    response_factors,
    single_users,
    surface_of,
)
from ...pilots import Grid
from ..knowledge import recording_link
from .lines import Canvas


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


_MOST_PANELS, _POINTS = 11, 96
_BEAMWIDTHS = 4  # that a picture of one beam shows on each side of it


def irs_beam_figure(models: Mapping[str, Any], truth: Channel, estimate: Channel, system: System) -> Figure:
    """Where each model's IRS, designed from the estimate, reflects the true strongest path from the TX.

    Of the half of the batch whose IRS paths are strongest, it shows the channel that the expert misses by the
    median distance, in beamwidths.
    """

    def strongest(channel: Channel, link: str, end: slice) -> Tensor:
        paths = getattr(channel, link)
        best = getattr(truth, link).gain.abs().argmax(1, keepdim=True)
        azimuth, zenith = (x.gather(1, best)[:, 0] for x in paths[end])
        return frequencies_of(azimuth, zenith, system.irs_pitch)

    into, out = strongest(truth, "ti", ARRIVAL), strongest(truth, "ir", DEPARTURE)
    aim = into + strongest(estimate, "ir", DEPARTURE) - strongest(estimate, "ti", ARRIVAL)
    counts, pitch = out.new_tensor(system.irs), out.new_tensor(system.irs_pitch)
    strong = (truth.ti.gain.abs().amax(1) * truth.ir.gain.abs().amax(1)).topk(-(-truth.samples // 2)).indices
    shown = int(strong[((aim - out) * counts)[strong].norm(dim=1).median(0).indices])
    offsets = torch.linspace(-_BEAMWIDTHS, _BEAMWIDTHS, _POINTS, device=out.device)[:, None] / counts
    directions = aim[shown] + offsets
    across, up = (
        cis(
            2
            * math.pi
            * (into[shown, side] - directions[:, side, None])
            * torch.arange(count, device=out.device)
        )
        for side, count in enumerate(system.irs)
    )
    figure = Canvas(figsize=(3.2 * len(models) + 1.2, 3.6), layout="constrained")
    panels = figure.subplots(1, len(models), sharey=True, squeeze=False)[0]
    for axes, (name, model) in zip(panels, models.items(), strict=True):
        irs = _diagonal(model(estimate.take(slice(shown, shown + 1)), system).irs, False, system)
        power = abs2(across @ irs.view(system.irs).to(across) @ up.T) / system.irs_elements**2
        extent = (directions[[0, -1]] / pitch).T.flatten().tolist()
        levels = 10 * power.clamp_min(1e-6).log10().T.numpy(force=True)
        image = axes.imshow(levels, extent=tuple(extent), origin="lower", vmin=-25, vmax=0, aspect="auto")
        axes.plot(
            *(out[shown] / pitch).tolist(), "ro", markerfacecolor="none", markersize=11, markeredgewidth=2
        )
        axes.set(title=name, xlabel="Horizontal direction cosine")
    panels[0].set_ylabel("Vertical direction cosine")
    figure.suptitle("The IRS's beam; the ring is the true path to the user", fontsize=10)
    figure.colorbar(image, ax=panels, label="Reflected power (dB)")
    return figure


@torch.no_grad()
def probe_figure(model: Any, channel: Channels, system: System) -> Figure:
    """Plot the IRS beam pattern in each pilot slot and in the final design, for one user.

    Each panel shows the reflected power in dB over the direction cosines at the IRS. At most 11 slots are
    shown, evenly spaced. For a channel with paths, a ring marks the user's strongest path.

    Args:
        model: Any model with ``acquire``, ``slots`` and ``symbols``, such as a :class:`irstorch.PilotModel`.
        channel: A batch of channels or groups, of which the first user is shown.
        system: The arrays, the transmit power and the noise.

    Returns:
        A Matplotlib figure.
    """
    link = recording_link(model, channel.take(slice(1)), system)
    design, channel = model.acquire(link), single_users(channel.take(slice(1))).take(slice(1))
    shown = torch.linspace(0, link.used - 1, min(link.used, _MOST_PANELS)).round().long().tolist()
    panels = {f"Slot {slot + 1}": link.probes[slot][:2] for slot in shown}
    beam = (design.analog_precoder @ design.baseband_precoder[:, 0])[..., :1]
    panels["The design"] = design.irs, beam / beam.norm()
    ti = (channel.dense(replace(system, subcarriers=1)) if isinstance(channel, Channel) else channel).ti
    ti = ti.reshape(-1, *ti.shape[-2:])[0].to(beam.dtype)
    axis = (torch.arange(_POINTS, device=beam.device).to(link.dtype) + 0.5) / _POINTS - 0.5
    grid, (wide, high) = Grid(system.irs, axis, axis), (0.5 / pitch for pitch in system.irs_pitch)
    fields = torch.stack([irs * _brightest(ti @ sent[0]) for irs, sent in panels.values()], 1)
    power = abs2(grid.pattern(fields)[0]).cpu()
    levels = 10 * (power / power.max().clamp_min(1e-30)).clamp_min(1e-6).log10()
    rows, columns = math.ceil(len(panels) / 4), min(4, len(panels))
    figure = Canvas(figsize=(2.2 * columns + 1.2, 2.2 * rows + 0.6), layout="constrained")
    places = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, title, level in zip(places.flat, panels, levels, strict=False):
        picture = level.view(_POINTS, _POINTS).T.numpy()
        image = axes.imshow(picture, extent=(-wide, wide, -high, high), origin="lower", vmin=-30, vmax=0)
        axes.set_title(title, fontsize=9)
        if isinstance(channel, Channel):
            best = channel.ir.gain[0].abs().argmax()
            at = frequencies_of(channel.ir.aod_az[0, best], channel.ir.aod_zen[0, best], system.irs_pitch)
            axes.plot(
                *((at - at.round()) / at.new_tensor(system.irs_pitch)).tolist(),
                "ro",
                markerfacecolor="none",
                markersize=11,
            )
    for axes in places.flat[len(panels) :]:
        axes.remove()
    mark = "; the ring is the user's strongest path" * isinstance(channel, Channel)
    figure.supxlabel(f"Horizontal direction cosine at the IRS{mark}", fontsize=9)
    figure.supylabel("Vertical direction cosine", fontsize=9)
    figure.colorbar(image, ax=figure.axes, label="Reflected power (dB)", shrink=0.8)
    return figure


def _brightest(fields: Tensor) -> Tensor:
    """Of the ``[M, beams]`` fields on the IRS, the one with most power."""
    return fields[:, linalg.energy(fields.T).argmax()]
