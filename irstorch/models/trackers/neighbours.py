"""The usual baseline for beam tracking."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...channels import Link
from ...layers import SiteFeed
from ...numerics import abs2, checks, linalg, select
from ...physics import Channels, Design, System, sizes_of
from ...pilots import Grid, SteeredLink, response
from ..pilot_model import FitsToSource, PilotModel, measures
from ..running import check_memory

_LOST_SHARE = 0.1  # of the power that a weak training user has: the detection threshold
_WEAK_QUANTILE = 0.05
_LEAST_SNR = 10.0  # the detection threshold without training users, for one data symbol


class NeighbourMemory(NamedTuple):
    """The state of :class:`NeighbourSearch` between frames.

    Attributes:
        center: The ``[B, 2]`` spatial frequencies of each user's beam.
        power: The ``[B]`` last power gain of that beam.
        turn: The ``[B]`` index of the next neighbour to measure.
        scanned: The ``[B]`` number of codebook beams measured so far.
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


class NeighbourSearch(PilotModel, FitsToSource):
    """Tracks a user by measuring the last beam and its neighbours in turn, and moving to a stronger one.

    This is the usual baseline for beam tracking. Until it has found the user, and after it has lost the user,
    it sweeps a DFT codebook.

    Config name: ``neighbours``. It needs only the received powers of pilots. It serves one user with one
    stream via the IRS, and the RX needs an RF chain for each antenna. A direct link acts as noise.

    Args:
        slots: The number of pilot slots in each frame.
        symbols: The number of pilot symbols in one slot.
        step: The distance from a beam to its neighbours, in beamwidths. From 0.25 to 0.55, validation rates
            differ by 2%.
        training: Channels of the site. The sweep then tries the beams of most users first, and the TX beam
            points at the IRS. A TX with several antennas needs them. With ``None``, evaluation and training
            use their source's training split.
    """

    def __init__(
        self, slots: int = 2, symbols: int = 64, step: float = 0.5, training: Channels | None = None
    ) -> None:
        super().__init__(slots, symbols)
        self.step = checks.positive("step", step)
        self._train_on(training)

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
            reading = abs2(received / steered.scale)
            stronger, again = reading > power, ~lost & (turn == 0)
            center, power = select(stronger, tried, center), reading.where(stronger | again, power)
            # A move that raised the power is tried once more.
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
        if self._fit is None or self._fit.sizes != sizes_of(system):
            with torch.inference_mode(False):
                self._fit = _site_of(self.channels, system)
        return self._fit


def _site_of(channels: Channels | None, system: System) -> _Site:
    feed = SiteFeed(system.tx_elements, system.irs)
    grid = Grid.whole(system.irs, 1, feed.batches)
    codebook, least = grid.frequencies, None
    if channels is None and system.tx_elements > 1:
        raise ValueError("NeighbourSearch needs training= channels to aim a TX of several antennas")
    if channels is not None:
        feed.wave_of(channels.to("cpu"), system)  # in training mode, which fits the feed
        wave = feed.eval().wave_of(channels.to("cpu"), system)
        powers = linalg.energy(wave.gains) * system.irs_elements**2
        if (reached := powers > 0).any():
            gains = abs2(grid.pattern(response(system.irs, wave.frequencies[reached].float())[:, None]))
            users = torch.bincount(gains[:, 0].argmax(1), minlength=len(codebook))
            codebook = codebook[users.argsort(descending=True, stable=True)[: int((users > 0).sum())]]
            least = _LOST_SHARE * powers[reached].quantile(_WEAK_QUANTILE)
    return _Site(sizes_of(system), feed.beam_phases(), feed.irs_phases(), codebook, least)
