"""The rate of any design: kernels for the combiner's basis, the effective channel and the determinant."""

# Mirrors: physics/rate.py physics/bound/single_user.py physics/bound/factors.py

import triton
import triton.language as tl

from . import paths
from . import tiles as z
from .factorizations import column_basis, log_det_plus_identity
from .paths import ARRIVAL, DEPARTURE, Array, Direction, Links
from .tiles import Complex


@triton.jit
def _normalized(x: Complex) -> tuple:
    """Return columns of norm one, and their norms. A combiner may have any scale."""
    top = z.largest(x)
    x = z.scale(x, 1 / top)
    return z.scale(x, z.inverse_root(z.energy(x), 1e-12)), top * tl.sqrt(z.energy(x))


@triton.jit(do_not_specialize=["count"])
def combiner_basis(
    combiner: tl.tensor,
    basis: tl.tensor,
    coordinates: tl.tensor,
    norms: tl.tensor,
    count: int,
    antennas: int,
    chains: int,
    tolerance: float,
    ANTENNAS: tl.constexpr,
    CHAINS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Factor ``W_RF = basis coordinates^H diag(norms)``, where the columns of ``basis`` are orthonormal."""
    sample = z.samples(count, BLOCK)
    antenna, chain = z.indices(ANTENNAS, CHAINS)
    index, mask = (sample * antennas + antenna) * chains + chain, (antenna < antennas) & (chain < chains)
    beams, sizes = _normalized(z.load(combiner, index, mask))
    found = column_basis(beams, tolerance)
    z.store(basis, index, found, mask)
    tl.store(norms + sample * chains + chain, sizes, chain < chains)
    for row in range(CHAINS):
        overlaps = z.inner(z.take_columns(beams, 0 * chain + row), found)
        z.store(
            coordinates, (sample * chains + row) * chains + chain, overlaps, (chain < chains) & (row < chains)
        )


@triton.jit
def _unit_turn(turns: tl.tensor) -> Complex:
    """``exp(2j pi turns)`` with a Newton step on its modulus, whose error grows in each power."""
    turn = z.cis(turns)
    return z.add(turn, z.scale(turn, 0.5 * (1 - turn.re * turn.re - turn.im * turn.im)))


@triton.jit
def _array_sum(
    pointer: tl.tensor, STEP: tl.constexpr, array: Array, to: Direction, zeros: tl.tensor, RUN: tl.constexpr
) -> Complex:
    """``sum(weights * conj(response))`` for weights that lie ``STEP`` apart.

    That is a polynomial in the two turns of the phase, so Horner's rule gives it without any response.
    ``RUN`` divides ``array.down``, and so many weights are loaded at once.
    """
    across, down = _unit_turn(zeros - to.across), _unit_turn(zeros - to.down)
    total, end = Complex(zeros, zeros), array.across * array.down + tl.zeros((), tl.int32)
    while end > 0:
        line, start = Complex(zeros, zeros), end - array.down
        while end > start:
            end -= RUN
            for n in tl.static_range(RUN - 1, -1, -1):
                re, im = z.load(pointer + end * STEP, n * STEP, True)
                line = Complex(
                    re + line.re * down.re - line.im * down.im, im + line.re * down.im + line.im * down.re
                )
        total = z.add(line, z.multiply(total, across))
    return total


@triton.jit
def _projection(
    beams: tl.tensor,
    chains: tl.constexpr,
    array: Array,
    to: Direction,
    CHAINS: tl.constexpr,
    RUN: tl.constexpr,
) -> Complex:
    """``A^H beams``, for the responses ``A`` in these directions."""
    zeros = tl.zeros((to.across.shape[0], to.across.shape[1], CHAINS), tl.float32)
    return _array_sum(beams + tl.minimum(z.indices(1, CHAINS)[1], chains - 1), chains, array, to, zeros, RUN)


@triton.jit(do_not_specialize=["count", "subcarriers"])
def effective_channel(
    table: tl.tensor,
    irs: tl.tensor,
    precoder: tl.tensor,
    combiner: tl.tensor,
    effective: tl.tensor,
    count: int,
    links: Links,
    tx: Array,
    rx: Array,
    surface: Array,
    tx_chains: tl.constexpr,
    rx_chains: tl.constexpr,
    subcarriers: int,
    spacing_hz: float,
    PATHS: tl.constexpr,
    CHAINS: tl.constexpr,
    TX_RUN: tl.constexpr,
    RX_RUN: tl.constexpr,
    IRS_RUN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the conjugate transpose of ``W^H H[k] F``."""
    sample = z.samples(count, BLOCK)
    path, across = z.indices(PATHS, PATHS)
    row, ti, ir = table + sample * links.row_length, links.tr + path, links.tr + links.ti + path
    has_tr, has_ti, has_ir = path < links.tr, path < links.ti, path < links.ir
    incoming = paths.direction(row, links, ARRIVAL, surface, ti, has_ti)
    outgoing = paths.direction(
        row, links, DEPARTURE, surface, links.tr + links.ti + across, across < links.ir
    )
    irs += sample * surface.across * surface.down
    between, zeros = paths.difference(outgoing, incoming), tl.zeros((BLOCK, PATHS, PATHS), tl.float32)
    coupling = z.conj(_array_sum(irs, 1, surface, between, zeros, IRS_RUN))

    precoder += sample * tx.across * tx.down * tx_chains
    to = paths.direction(row, links, DEPARTURE, tx, path, has_tr)
    tr_sent = z.multiply(
        _projection(precoder, tx_chains, tx, to, CHAINS, TX_RUN), paths.gain(row, links, path, has_tr)
    )
    to = paths.direction(row, links, DEPARTURE, tx, ti, has_ti)
    ti_sent = z.multiply(
        _projection(precoder, tx_chains, tx, to, CHAINS, TX_RUN), paths.gain(row, links, ti, has_ti)
    )

    combiner += sample * rx.across * rx.down * rx_chains
    to = paths.direction(row, links, ARRIVAL, rx, path, has_tr)
    tr_seen = _projection(combiner, rx_chains, rx, to, CHAINS, RX_RUN)
    to = paths.direction(row, links, ARRIVAL, rx, ir, has_ir)
    ir_seen = _projection(combiner, rx_chains, rx, to, CHAINS, RX_RUN)

    ir_gain = paths.gain(row, links, ir, has_ir)
    k = 0
    while k < subcarriers:
        offset_hz, is_wide = k * spacing_hz, subcarriers > 1
        direct = paths.delayed(tr_sent, row, links, offset_hz, path, has_tr & is_wide)
        reflected = z.adjoint_product(
            coupling, paths.delayed(ti_sent, row, links, offset_hz, ti, has_ti & is_wide)
        )
        reflected = z.multiply(reflected, paths.delayed(ir_gain, row, links, offset_hz, ir, has_ir & is_wide))
        total = z.add(z.adjoint_product(direct, tr_seen), z.adjoint_product(reflected, ir_seen))
        z.store_matrix(effective, sample * subcarriers + k, tx_chains, rx_chains, total)
        k += 1


@triton.jit(do_not_specialize=["count", "subcarriers"])
def log_det(
    table: tl.tensor,
    effective: tl.tensor,
    coordinates: tl.tensor,
    norms: tl.tensor,
    send: tl.tensor,
    receive: tl.tensor,
    rates: tl.tensor,
    count: int,
    row_length: int,
    tx_chains: int,
    rx_chains: int,
    streams: int,
    subcarriers: int,
    tolerance: float,
    CHAINS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The rate on each subcarrier of each channel, behind an orthonormal basis of its combiner."""
    sample, chain = z.samples(count, BLOCK), z.indices(CHAINS, 1)[0]
    channel = sample // subcarriers
    weights = z.load_matrix(receive, sample, rx_chains, streams, CHAINS)
    weights = _normalized(
        z.scale(weights, tl.load(norms + channel * rx_chains + chain, chain < rx_chains, 0.0))
    )[0]
    outputs = z.adjoint_product(z.load_matrix(coordinates, channel, rx_chains, rx_chains, CHAINS), weights)
    sent = z.scale(
        z.load_matrix(send, sample, tx_chains, streams, CHAINS),
        1 / tl.load(table + (channel + 1) * row_length - 2),
    )
    signal = z.adjoint_product(z.load_matrix(effective, sample, tx_chains, rx_chains, CHAINS), sent)
    nats = log_det_plus_identity(z.adjoint_product(column_basis(outputs, tolerance), signal))
    tl.store(rates + sample, nats * 1.4426950408889634)
