"""Linear estimates of the cascaded channel from fixed probes.

Each end has a DFT codebook. For one pair of its beams, the readings are ``y = [1, irs] z + noise``, where
``z`` holds the direct link and each element's cascade between those beams. Hybrid hardware hears a block of
pairs in each slot, and goes through the blocks in turn.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...numerics.limits import require_memory
from ...physics.cascade import as_matrices
from ...physics.groups import Channels, single_users
from ...physics.system import System
from ..digital import dft_offset
from ..phases import beams_from_phases, irs_from_phases
from .directions import Grid
from .readings import Readings
from .uplink import EachUser

_AT_ONCE = 1 << 22  # entries of training channels
_FEW_PAIRS = 128  # of beams, up to which one large product is quicker than two for each user


class Block(NamedTuple):
    """What was heard between some beams of each codebook, in double precision.

    Attributes:
        patterns: ``[T, 1 + M]``, with a one for the direct link.
        heard: ``[B, K, R, C, T]``, in the channel's own units.
        noise: ``[B]``, its power in those.
    """

    rows: slice
    columns: slice
    patterns: Tensor
    heard: Tensor
    noise: Tensor


class Statistics(NamedTuple):
    """The covariance of ``z`` is ``direct`` for its first entry, and ``reflected * elements`` for the others.

    Attributes:
        mean: ``[K, 1 + M, Nr, Nt]``, between the beams.
        direct, reflected: ``[Nr, Nt]`` powers.
        elements: ``[M, M]``, with a mean diagonal of one.
    """

    mean: Tensor
    direct: Tensor
    reflected: Tensor
    elements: Tensor


def codebooks(system: System, like: Tensor) -> tuple[Tensor, Tensor]:
    """``[Nr, Nr]`` and ``[Nt, Nt]``. With one bit the DFT's beams repeat, so Hartley's take their place."""

    def beams(shape: tuple[int, int]) -> Tensor:
        waves = Grid.whole(shape, 1, like.new_zeros((), dtype=torch.float64)).responses().T
        return beams_from_phases(linalg.angle(waves) + dft_offset(system.analog_bits), system)

    return beams(system.rx), beams(system.tx)


def sound(readings: Readings) -> Iterator[Block]:
    """Spend all slots. A block with one for each unknown gets DFT patterns, and any other random ones."""
    system, kind = readings.system, readings.scale.dtype.to_complex()
    hearing, sending = (
        book.to(kind).expand(readings.samples, -1, -1) for book in codebooks(system, readings.scale)
    )
    ends = (system.rx_elements, system.rx_chains), (system.tx_elements, system.tx_chains)
    blocks = list(product(*([slice(n, n + chains) for n in range(0, size, chains)] for size, chains in ends)))
    for index, (rows, columns) in enumerate(blocks[: readings.slots]):
        patterns = irs_from_phases(_phases(readings, len(range(index, readings.slots, len(blocks)))), system)
        probe = sending[..., columns], hearing[..., rows]
        heard = torch.stack(
            [readings.measure(irs.expand(readings.samples, -1), *probe) for irs in patterns], 4
        )
        # The beams that send share the power.
        up = isinstance(readings.link, EachUser)
        scale = (
            readings.scale.double() * (system.rx_chains / heard.shape[2] if up else 1 / heard.shape[3]) ** 0.5
        )
        patterns = torch.nn.functional.pad(patterns.to(linalg.WIDE), (1, 0), value=1)
        yield Block(rows, columns, patterns, heard / scale[:, None, None, None, None], scale**-2)


def least_squares(block: Block) -> Tensor:
    """``[B, K, R, C, 1 + M]``; of all that fit equally well, the one of least norm."""
    return block.heard @ torch.linalg.pinv(block.patterns, rtol=1e-5).T


def shrunk(block: Block) -> Tensor:
    """The like, less the share of the readings' power that is noise: LMMSE for equal, unrelated unknowns."""
    power = linalg.abs2(block.heard).flatten(1).mean(1)
    share = (1 - block.noise * linalg.power_or_zero(power, -1)).clamp_min(0.01)
    return least_squares(block) * share[:, None, None, None, None]


def lmmse(block: Block, statistics: Statistics) -> Tensor:
    """``[B, K, R, C, 1 + M]``: ``C P^H (P C P^H + noise)^-1 (y - P mean)``, which is added to the mean."""
    probes, elements = block.patterns, statistics.elements
    direct, reflected = (x[block.rows, block.columns, None] for x in statistics[1:3])
    surprise = block.heard - statistics.mean[:, :, block.rows, block.columns].movedim(1, 3) @ block.patterns.T
    if (
        len(probes) > probes.shape[1]
    ):  # 1 + M combinations of the slots hold all that they tell, in white noise
        basis, probes = torch.linalg.qr(probes)
        surprise = surprise @ basis.conj()
    patterns = probes[:, 1:]
    values, vectors = torch.linalg.eigh(patterns @ elements @ patterns.mH)
    trust = (reflected * values.clamp_min(0) + block.noise[:, None, None, None, None]).reciprocal()
    ones, turned = probes[:, 0] @ vectors.conj(), surprise @ vectors.conj()
    # The direct link adds a term of rank one, which the Sherman-Morrison formula takes.
    own = direct * (trust * ones.conj() * turned).sum(4, keepdim=True)
    own = own / (1 + direct * (trust * linalg.abs2(ones)).sum(4, keepdim=True))
    return torch.cat(
        [own, reflected * (trust * (turned - own * ones)) @ (elements @ patterns.mH @ vectors).T], 4
    )


def to_antennas(blocks: list[tuple[Block, Tensor]], system: System, mean: Tensor | float = 0.0) -> Tensor:
    """The blocks' estimates as one ``[B, K, 1 + M, Nr, Nt]`` cascade."""
    like = blocks[0][1]
    cascade = like.new_zeros(*like.shape[:2], like.shape[4], system.rx_elements, system.tx_elements)
    for block, estimate in blocks:
        cascade[..., block.rows, block.columns] = estimate.movedim(4, 2)
    hearing, sending = (torch.linalg.pinv(book, rtol=1e-5) for book in codebooks(system, block.noise))
    return hearing.mH @ ((cascade + mean) @ sending)


def statistics_of(training: Channels, system: System) -> Statistics:
    """Sample means over the users of ``training``."""
    users, elements = single_users(training), system.irs_elements
    require_memory(64 * elements**2, f"the covariance of {elements:,} elements")
    size = max(1, _AT_ONCE // (system.subcarriers * elements * (system.tx_elements + system.rx_elements)))
    sums: list[Any] = [0] * 4
    for start in range(0, users.samples, size):
        tr, ti, ir = as_matrices(users.take(slice(start, start + size)), system)
        hearing, sending = codebooks(system, tr)
        tr, ti, ir = hearing.mH @ tr @ sending, ti @ sending, (hearing.mH @ ir).mT
        mean = torch.cat([tr.sum(0)[:, None], torch.einsum("bkmr,bkmt->kmrt", ir, ti)], 1)
        powers = linalg.abs2(tr).sum((0, 1)), torch.einsum("bkmr,bkmt->rt", linalg.abs2(ir), linalg.abs2(ti))
        pairs = sum(map(_element_products, ir.flatten(0, 1).split(16), ti.flatten(0, 1).split(16)))
        sums = [a + b for a, b in zip((mean, *powers, pairs), sums, strict=True)]
    mean, count = sums[0] / users.samples, users.samples * system.subcarriers
    steady = mean[:, 1:].flatten(2)
    pairs = sums[3] / count - (steady @ steady.mH).mean(0)
    direct = sums[1] / count - linalg.abs2(mean[:, 0]).mean(0)
    reflected = (sums[2] / count - linalg.abs2(mean[:, 1:]).sum(1).mean(0)) / elements
    unit = linalg.power_or_zero(pairs.diagonal().real.mean(), -1)
    return Statistics(mean, direct.clamp_min(0), reflected.clamp_min(0), pairs * unit)


def _element_products(ir: Tensor, ti: Tensor) -> Tensor:
    """``[M, M]``: the sum of ``z z^H`` over ``[n, M, Nr]`` and ``[n, M, Nt]`` hops and all pairs of beams."""
    if ir.shape[2] * ti.shape[2] > _FEW_PAIRS:
        return ((ir @ ir.mH) * (ti @ ti.mH)).sum(0)
    cascades = (ir[..., None] * ti[..., None, :]).transpose(0, 1).flatten(1)
    return cascades @ cascades.mH


def _phases(readings: Readings, slots: int) -> Tensor:
    """``[T, M]``. On one bit the DFT's patterns would repeat."""
    system = readings.system
    if slots <= system.irs_elements or system.irs_bits == 1 or system.surface is not None:
        return readings.random_phases("patterns", slots, system.irs_elements)[0]
    slot = torch.arange(slots, device=readings.scale.device)
    turns = (slot[:, None] * slot[1 : 1 + system.irs_elements]).remainder(slots)
    return turns.to(readings.scale.dtype) * (2 * math.pi / slots)
