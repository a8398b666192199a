"""Linear estimates of the cascaded channel from fixed probes.

Each end has a DFT codebook. For one pair of its beams, the pilots are ``y = [1, irs] z + noise``, where
``z`` holds the direct link and each element's cascade between those beams. Hybrid hardware measures a block
of pairs in each slot, and goes through the blocks in turn.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics import abs2, linalg, piece_size, power_or_zero, quantize, require_memory, to_complex
from ..physics import Channels, End, System, as_matrices, single_users
from ..stages import dft_offset, irs_from_phases
from .directions import Grid
from .link.receiver import PilotReceiver
from .multi_user.uplink import PerUserLink

_AT_ONCE = 1 << 22  # entries of training channels
_FEW_PAIRS = 128  # of beams, up to which one large product is quicker than two for each user


class Block(NamedTuple):
    """What was received between some beams of each codebook, in double precision.

    Attributes:
        patterns: ``[T, 1 + M]``, with a one for the direct link.
        received: ``[B, K, R, C, T]``, in the channel's own units.
        noise: ``[B]``, its power in those.
    """

    rows: slice
    columns: slice
    patterns: Tensor
    received: Tensor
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
    """``[Nr, Nr]`` and ``[Nt, Nt]``. With one bit the DFT's beams repeat, so Hartley's take their place.

    On subarrays, each block of beams gives every chain the next DFT beam of its own antennas. Fixed
    offsets keep those of overlapping subarrays independent.
    """
    like = like.new_zeros((), dtype=torch.float64)

    def beams(shape: tuple[int, int], end: End) -> Tensor:
        if end.is_fully_connected or end.is_digital:
            waves = Grid.whole(shape, 1, like).responses.T
            return end.from_phases(linalg.angle(waves) + dft_offset(end.bits))
        wired = end.moduli(like.expand(end.antennas, end.chains)).sign()
        turns = (
            torch.arange(math.ceil(end.antennas / end.chains), device=like.device)[:, None, None]
            * (wired.cumsum(0) - 1)
            / wired.sum(0)
        )
        offsets = quantize(linalg.angle(linalg.chirps(end.antennas, end.chains, wired + 0j)), end.bits)
        blocks = end.from_phases(2 * math.pi * turns + offsets + dft_offset(end.bits))
        return blocks.transpose(0, 1).flatten(1)[:, : end.antennas]

    return beams(system.rx, system.rx_end), beams(system.tx, system.tx_end)


def sound(receiver: PilotReceiver) -> Iterator[Block]:
    """Measure all slots. A block with a slot for each unknown gets DFT patterns, and others random ones."""
    system, kind = receiver.system, to_complex(receiver.scale.dtype)
    rx_beams, tx_beams = (
        book.to(kind).expand(receiver.samples, -1, -1) for book in codebooks(system, receiver.scale)
    )
    ends = (system.rx_elements, system.rx_chains), (system.tx_elements, system.tx_chains)
    blocks = list(product(*([slice(n, n + chains) for n in range(0, size, chains)] for size, chains in ends)))
    for index, (rows, columns) in enumerate(blocks[: receiver.slots]):
        patterns = irs_from_phases(_phases(receiver, len(range(index, receiver.slots, len(blocks)))), system)
        probe = tx_beams[..., columns], rx_beams[..., rows]
        received = torch.stack(
            [receiver.measure(irs.expand(receiver.samples, -1), *probe) for irs in patterns], 4
        )
        # The beams that send share the power.
        up = isinstance(receiver.link, PerUserLink)
        scale = (
            receiver.scale.double()
            * (system.rx_chains / received.shape[2] if up else 1 / received.shape[3]) ** 0.5
        )
        patterns = pad(patterns.to(linalg.WIDE), (1, 0), value=1)
        yield Block(rows, columns, patterns, received / scale[:, None, None, None, None], scale**-2)


def least_squares(block: Block) -> Tensor:
    """``[B, K, R, C, 1 + M]``; of all that fit equally well, the one of least norm."""
    return block.received @ torch.linalg.pinv(block.patterns, rtol=1e-5).T


def shrunk(block: Block) -> Tensor:
    """Least squares, shrunk by the noise's share of the power: LMMSE for i.i.d. unknowns."""
    power = abs2(block.received).flatten(1).mean(1)
    share = (1 - block.noise * power_or_zero(power, -1)).clamp_min(0.01)
    return least_squares(block) * share[:, None, None, None, None]


def lmmse(block: Block, statistics: Statistics) -> Tensor:
    """``[B, K, R, C, 1 + M]``: ``C P^H (P C P^H + noise)^-1 (y - P mean)``, which is added to the mean."""
    probes, elements = block.patterns, statistics.elements
    direct, reflected = (x[block.rows, block.columns, None] for x in statistics[1:3])
    innovation = (
        block.received - statistics.mean[:, :, block.rows, block.columns].movedim(1, 3) @ block.patterns.T
    )
    if (
        len(probes) > probes.shape[1]
    ):  # 1 + M combinations of the slots are a sufficient statistic, with white noise
        basis, probes = torch.linalg.qr(probes)
        innovation = innovation @ basis.conj()
    patterns = probes[:, 1:]
    values, vectors = torch.linalg.eigh(patterns @ elements @ patterns.mH)
    precision = (reflected * values.clamp_min(0) + block.noise[:, None, None, None, None]).reciprocal()
    ones, turned = probes[:, 0] @ vectors.conj(), innovation @ vectors.conj()
    # The direct link adds a term of rank one, which the Sherman-Morrison formula handles.
    own = direct * (precision * ones.conj() * turned).sum(4, keepdim=True)
    own = own / (1 + direct * (precision * abs2(ones)).sum(4, keepdim=True))
    return torch.cat(
        [own, reflected * (precision * (turned - own * ones)) @ (elements @ patterns.mH @ vectors).T], 4
    )


def to_antennas(blocks: list[tuple[Block, Tensor]], system: System, mean: Tensor | float = 0.0) -> Tensor:
    """The blocks' estimates as one ``[B, K, 1 + M, Nr, Nt]`` cascade."""
    like = blocks[0][1]
    cascade = like.new_zeros(*like.shape[:2], like.shape[4], system.rx_elements, system.tx_elements)
    for block, estimate in blocks:
        cascade[..., block.rows, block.columns] = estimate.movedim(4, 2)
    rx_beams, tx_beams = (torch.linalg.pinv(book, rtol=1e-5) for book in codebooks(system, block.noise))
    return rx_beams.mH @ ((cascade + mean) @ tx_beams)


def statistics_of(training: Channels, system: System) -> Statistics:
    """Sample means over the users of ``training``."""
    users, elements = single_users(training), system.irs_elements
    require_memory(64 * elements**2, f"the covariance of {elements:,} elements")
    values_each = system.subcarriers * elements * (system.tx_elements + system.rx_elements)
    size = piece_size(users.samples, values_each, _AT_ONCE)
    sums: list[Any] = [0] * 4
    for start in range(0, users.samples, size):
        tr, ti, ir = as_matrices(users.take(slice(start, start + size)), system)
        rx_beams, tx_beams = codebooks(system, tr)
        tr, ti, ir = rx_beams.mH @ tr @ tx_beams, ti @ tx_beams, (rx_beams.mH @ ir).mT
        mean = torch.cat([tr.sum(0)[:, None], torch.einsum("bkmr,bkmt->kmrt", ir, ti)], 1)
        powers = abs2(tr).sum((0, 1)), torch.einsum("bkmr,bkmt->rt", abs2(ir), abs2(ti))
        pairs = sum(map(_element_products, ir.flatten(0, 1).split(16), ti.flatten(0, 1).split(16)))
        sums = [a + b for a, b in zip((mean, *powers, pairs), sums, strict=True)]
    mean, count = sums[0] / users.samples, users.samples * system.subcarriers
    steady = mean[:, 1:].flatten(2)
    pairs = sums[3] / count - (steady @ steady.mH).mean(0)
    direct = sums[1] / count - abs2(mean[:, 0]).mean(0)
    reflected = (sums[2] / count - abs2(mean[:, 1:]).sum(1).mean(0)) / elements
    unit = power_or_zero(pairs.diagonal().real.mean(), -1)
    return Statistics(mean, direct.clamp_min(0), reflected.clamp_min(0), pairs * unit)


def _element_products(ir: Tensor, ti: Tensor) -> Tensor:
    """``[M, M]``: the sum of ``z z^H`` over ``[n, M, Nr]`` and ``[n, M, Nt]`` hops and all pairs of beams."""
    if ir.shape[2] * ti.shape[2] > _FEW_PAIRS:
        return ((ir @ ir.mH) * (ti @ ti.mH)).sum(0)
    cascades = (ir[..., None] * ti[..., None, :]).transpose(0, 1).flatten(1)
    return cascades @ cascades.mH


def _phases(receiver: PilotReceiver, slots: int) -> Tensor:
    """``[T, M]``. On one bit the DFT's patterns would repeat."""
    system = receiver.system
    if slots <= system.irs_elements or system.irs_bits == 1 or system.surface is not None:
        return receiver.random_phases("patterns", slots, system.irs_elements)[0]
    slot = torch.arange(slots, device=receiver.scale.device)
    turns = (slot[:, None] * slot[1 : 1 + system.irs_elements]).remainder(slots)
    return turns.to(receiver.scale.dtype) * (2 * math.pi / slots)
