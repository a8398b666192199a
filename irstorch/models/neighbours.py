"""The usual baseline for beam tracking."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..channels.sources import ChannelSource
from ..layers.site_feed import SiteFeed
from ..numerics import checks, linalg
from ..numerics.per_channel import select
from ..physics.cascade import as_matrices
from ..physics.design import Design
from ..physics.groups import Channels
from ..physics.system import System, sizes_of
from ..pilots.directions import Grid, response
from ..pilots.steered_link import SteeredLink
from .pilot_model import PilotModel, measures
from .tracking import check_memory

_TRAINING_USERS = 512
_LOST_SHARE = 0.1  # of the power that a weak training user has: the least that counts as a find
_WEAK_QUANTILE = 0.05
_LEAST_SNR = 10.0  # the same without training users, for one data symbol


class NeighbourMemory(NamedTuple):
    """For each user, the beam's ``[B, 2]`` spatial frequencies and its last power gain.

    Attributes:
        turn, scanned: How far the search has gone among the neighbours, and in the codebook.
    """

    center: Tensor
    power: Tensor
    turn: Tensor
    scanned: Tensor


class _Site(NamedTuple):
    """The phases of the TX's beam and of the feed's correction; the ``[n, 2]`` codebook; the least gain."""

    sizes: dict[str, object]
    beam: Tensor
    offsets: Tensor
    codebook: Tensor
    least_power: Tensor | None


class NeighbourSearch(PilotModel):
    """Measures its last beam and that beam's neighbours in turn, and moves to any that is stronger.

    Until it has found the user, and when it has lost them, it sweeps a DFT codebook. It uses powers alone,
    and serves the links that ``Tracker`` serves.

    Args:
        step: From a beam to its neighbours, in beamwidths. From 0.25 to 0.55, validation rates differ by 2%.
        training: Channels of the site. The sweep then tries the beams of most users first, and the TX aims
            at the IRS. Evaluation and training give it those of their source's training split.
    """

    def __init__(
        self, slots: int = 2, symbols: int = 64, step: float = 0.5, training: Channels | None = None
    ) -> None:
        super().__init__(slots, symbols)
        if not isinstance(training, Channels | None):
            raise ValueError(f"training must be one of irstorch's channels, got {type(training).__name__}")
        self.step, self.channels = checks.positive("step", step), training
        self._site: _Site | None = None

    def fitted_to(self, source: ChannelSource, system: System) -> Self:
        """With the training split of ``source``, unless it has training channels."""
        if self.channels is not None:
            return self
        other, count = copy(self), min(_TRAINING_USERS, source.size("train") or _TRAINING_USERS)
        other.channels = source.sized_for(system).snapshots().draw("train", torch.arange(count))[0]
        other._site = None
        return other

    @torch.no_grad()
    @measures
    def track(self, link: Link, memory: NeighbourMemory | None = None) -> tuple[Design, NeighbourMemory]:
        check_memory(memory, NeighbourMemory, link)
        system, site = link.system, self._site_for(link.system)
        beam, offsets, codebook = (
            x.to(link.device, link.dtype) for x in (site.beam, site.offsets, site.codebook)
        )
        steered = SteeredLink(link, beam[None], "NeighbourSearch")
        least = (
            _LEAST_SNR * link.symbols / steered.scale.square()
            if site.least_power is None
            else site.least_power.to(beam)
        )
        moves = self._moves(system, beam)
        if memory is None:
            zeros = torch.zeros_like(steered.scale)
            memory = NeighbourMemory(codebook[0].expand(link.samples, 2), zeros, zeros.long(), zeros.long())
        center, power, turn, scanned = memory
        while steered.left:
            lost = power < least
            tried = select(lost, codebook[scanned % len(codebook)], center + moves[turn])
            _, received = steered.read(linalg.angle(response(system.irs, -tried)) + offsets)
            reading = linalg.abs2(received / steered.scale)
            stronger, again = reading > power, ~lost & (turn == 0)
            center, power = select(stronger, tried, center), reading.where(stronger | again, power)
            # A move that paid is tried once more.
            turn = (turn + (~lost & (again | ~stronger))) % len(moves)
            scanned = scanned + lost
        design = steered.design(linalg.angle(response(system.irs, -center)) + offsets)
        return design, NeighbourMemory(center, power, turn, scanned)

    def _moves(self, system: System, like: Tensor) -> Tensor:
        """``[n, 2]``: none, and then a step each way along each side that has several elements."""
        steps = linalg.eye(2, 2, like) * self.step / linalg.vector(system.irs, like)
        axes = [steps[axis] for axis, side in enumerate(system.irs) if side > 1]
        return torch.stack([0 * steps[0], *(sign * step for step in axes for sign in (1, -1))])

    def _site_for(self, system: System) -> _Site:
        if self._site is None or self._site.sizes != sizes_of(system):
            with torch.inference_mode(False):
                self._site = _site_of(self.channels, system)
        return self._site


def _site_of(channels: Channels | None, system: System) -> _Site:
    feed = SiteFeed(system.tx_elements, system.irs)
    grid = Grid.whole(system.irs, 1, feed.batches)
    if channels is None:
        if system.tx_elements > 1:
            raise ValueError("NeighbourSearch needs training= channels to aim a TX of several antennas")
        return _Site(sizes_of(system), feed.beam_phases(), feed.irs_phases(), grid.frequencies, None)
    _, ti, ir = as_matrices(channels.to("cpu"), replace(system, power_dbm=0.0))
    feed.wave_of(ti, ir)  # in training mode, which fits the feed
    wave = feed.eval().wave_of(ti, ir)
    powers = linalg.energy(wave.gains) * system.irs_elements**2
    gains = linalg.abs2(grid.pattern(response(system.irs, wave.frequencies[powers > 0].float())[:, None]))
    users = torch.bincount(gains[:, 0].argmax(1), minlength=len(grid.frequencies))
    order = users.argsort(descending=True, stable=True)[: int((users > 0).sum())]
    least = _LOST_SHARE * powers[powers > 0].quantile(_WEAK_QUANTILE)
    return _Site(sizes_of(system), feed.beam_phases(), feed.irs_phases(), grid.frequencies[order], least)
