"""The expert's design: one kernel for the IRS and the analog beams, and one for the baseband.

Referred to an array's centre, a response is ``a = exp(2j pi centre) c``, and the inner product of two such
``c`` is real: a product of two Dirichlet kernels. So all Gram matrices here are real, and so is the coupling
of the paths under the aligned IRS. The phases go into the gains.
"""

# Mirrors: models/csi/expert.py stages/irs/alignment.py stages/analog/selection.py
# Mirrors: stages/baseband/water_filling.py

from typing import NamedTuple

import triton
import triton.language as tl

from . import paths
from . import tiles as z
from .factorizations import column_basis, orthogonalize, places
from .paths import ARRIVAL, DEPARTURE, Array, Direction, Links
from .tiles import Complex

NOTES = tl.constexpr(6)  # floats for each path at each end
_INFINITY = tl.constexpr(float("inf"))


class _Noted(NamedTuple):
    """The paths at one end. ``at_irs`` is counted from the strongest one."""

    gain: Complex
    is_real: tl.tensor
    at_end: Direction
    at_irs: Direction


@triton.jit
def _dirichlet(turns: tl.tensor, count: int) -> tl.tensor:
    """``sin(pi count turns) / (count sin(pi turns))``."""
    whole = z.nearest(turns)
    half, flips = (
        0.5 * tl.maximum(tl.abs(turns - whole), 1e-12, tl.PropagateNan.ALL),
        0.5 * whole * (count - 1),
    )
    ratio = z.cis(half * count).im / (z.quarter_sine(half) * count)
    return tl.where(flips == tl.floor(flips), ratio, -ratio)


@triton.jit
def _overlaps(array: Array, rows: Direction, columns: Direction) -> tl.tensor:
    """The inner products of centred responses of norm one."""
    between = paths.difference(rows, columns)
    return _dirichlet(between.across, array.across) * _dirichlet(between.down, array.down)


@triton.jit
def _centre(array: Array, to: Direction) -> tl.tensor:
    return 0.5 * ((array.across - 1) * to.across + (array.down - 1) * to.down)


@triton.jit
def _masked_sum(to: Direction, weights: tl.tensor, AXIS: tl.constexpr) -> Direction:
    return Direction(
        tl.sum(to.across * weights, AXIS, keep_dims=True), tl.sum(to.down * weights, AXIS, keep_dims=True)
    )


@triton.jit
def _store_responses(
    pointer: tl.tensor, sample: tl.tensor, array: Array, to: Direction, count: int, modulus: float
) -> None:
    """Write ``[elements, count]`` responses, one for each column of ``to``."""
    STEP: tl.constexpr = 64 // to.across.shape[2]
    offset, beam = z.indices(STEP, to.across.shape[2])
    start, elements = 0, array.across * array.down
    while start < elements:
        element = start + offset
        response = z.cis((element // array.down) * to.across + (element % array.down) * to.down)
        index, mask = (sample * elements + element) * count + beam, (element < elements) & (beam < count)
        z.store(pointer, index, z.scale(response, modulus), mask)
        start += STEP


@triton.jit
def _note_paths(
    row: tl.tensor, notes: tl.tensor, links: Links, tx: Array, rx: Array, surface: Array, PATHS: tl.constexpr
) -> None:
    """Write the centred gains and the directions of each end's paths to ``notes``, the direct ones first.

    Row 0 of the tiles is the TX's, and row 1 the RX's.
    """
    end, slot = z.indices(2, PATHS)
    is_tx, sign = end == 0, 2.0 * end - 1
    is_listed = slot < links.tr + tl.where(is_tx, links.ti, links.ir)
    is_reflected = is_listed & (slot >= links.tr)
    path = slot + end * is_reflected * links.ti
    gain = paths.gain(row, links, path, is_listed)
    at_irs = paths.direction(row, links, tl.where(is_tx, ARRIVAL, DEPARTURE), surface, path, is_reflected)
    array = Array(
        tl.where(is_tx, tx.across, rx.across),
        tl.where(is_tx, tx.down, rx.down),
        tx.pitch_across,
        tx.pitch_down,
    )
    at_end = paths.direction(row, links, tl.where(is_tx, DEPARTURE, ARRIVAL), array, path, is_listed)

    top = tl.max((tl.abs(gain.re) + tl.abs(gain.im)) * is_reflected, 2, keep_dims=True)
    relative = z.scale(gain, is_reflected / tl.maximum(top, 1e-37))  # a weak gain's square would underflow
    is_first = slot == tl.argmax(relative.re * relative.re + relative.im * relative.im, 2, keep_dims=True)
    strongest = _masked_sum(at_irs, is_first & (tl.min(top, 1, keep_dims=True) > 0), 2)
    at_irs = paths.difference(at_irs, strongest)

    is_real = (gain.re != 0) | (gain.im != 0)
    gain = z.where(
        is_tx | is_reflected, gain, Complex(is_real.to(tl.float32), 0.0)
    )  # a direct gain counts once
    turns = sign * (_centre(array, at_end) - _centre(surface, at_irs) * is_reflected)
    gain = z.scale(z.multiply(gain, z.cis(turns)), tl.sqrt(1.0 * array.across * array.down))
    values = (gain.re, gain.im, at_end.across, at_end.down, at_irs.across, at_irs.down)
    for field in tl.static_range(NOTES):
        tl.store(notes + (NOTES * end + field) * PATHS + slot, values[field])
    tl.debug_barrier()


@triton.jit
def _noted(notes: tl.tensor, end: int, slot: tl.tensor, PATHS: tl.constexpr) -> _Noted:
    """Read one end's paths along either axis. That takes fewer registers than to keep and transpose them."""
    first = notes + NOTES * end * PATHS + slot
    gain = Complex(tl.load(first), tl.load(first + PATHS))
    at_end = Direction(tl.load(first + 2 * PATHS), tl.load(first + 3 * PATHS))
    at_irs = Direction(tl.load(first + 4 * PATHS), tl.load(first + 5 * PATHS))
    return _Noted(gain, (gain.re != 0) | (gain.im != 0), at_end, at_irs)


@triton.jit
def _dot(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.dot(a, b, input_precision="ieee")  # the default is TF32, which keeps three digits


@triton.jit
def _between_paths(core: Complex, tx_gram: tl.tensor, rx_gram: tl.tensor) -> tuple:
    """For ``H = C_r core C_t^H``, return ``C_r^H H C_t`` and the powers ``|H c_t|^2`` and ``|c_r^H H|^2``."""
    sent = Complex(_dot(core.re, tx_gram), _dot(core.im, tx_gram))
    received = Complex(_dot(rx_gram, core.re), _dot(rx_gram, core.im))
    both = Complex(_dot(rx_gram, sent.re), _dot(rx_gram, sent.im))
    return (
        both,
        z.inner(sent, both).re,
        tl.sum(received.re * both.re + received.im * both.im, 2, keep_dims=True),
    )


@triton.jit
def _core(row: tl.tensor, links: Links, first: Complex, offset_hz: float) -> Complex:
    """The core on a later subcarrier, from that on the first."""
    down, across = z.indices(first.re.shape[1], first.re.shape[2])
    sent = paths.delayed(first, row, links, offset_hz, across, across < links.tr + links.ti)
    return paths.delayed(
        sent, row, links, offset_hz, down + links.ti, (down >= links.tr) & (down < links.tr + links.ir)
    )


@triton.jit(do_not_specialize=["count"])
def steer(
    table: tl.tensor,
    notes: tl.tensor,
    irs: tl.tensor,
    precoder: tl.tensor,
    combiner: tl.tensor,
    effective: tl.tensor,
    count: int,
    links: Links,
    tx: Array,
    rx: Array,
    surface: Array,
    tx_chains: int,
    rx_chains: int,
    subcarriers: int,
    spacing_hz: float,
    PATHS: tl.constexpr,
    CHAINS: tl.constexpr,
    OFDM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Align the IRS, choose the analog beams, and write the conjugate transpose of ``W^H H[k] F``."""
    sample = z.samples(count, BLOCK)
    row, notes = table + sample * links.row_length, notes + sample * 2 * NOTES * PATHS
    _note_paths(row, notes, links, tx, rx, surface, PATHS)
    # The IRS turns the strongest path into it to the strongest out of it. A direct path has no direction
    # there, so the first note at each end is minus that of the strongest.
    first = z.indices(1, 1)[0]
    ramp = paths.difference(_noted(notes, 0, first, PATHS).at_irs, _noted(notes, 1, first, PATHS).at_irs)
    _store_responses(irs, sample, surface, ramp, 1, 1.0)

    down, across = z.indices(PATHS, PATHS)
    sending, receiving = _noted(notes, 0, across, PATHS), _noted(notes, 1, down, PATHS)
    coupling = _overlaps(surface, receiving.at_irs, sending.at_irs) * (surface.across * surface.down)
    coupling = tl.where((down < links.tr) | (across < links.tr), (down == across).to(tl.float32), coupling)
    core = z.scale(z.multiply(receiving.gain, sending.gain), coupling)
    tx_gram = _overlaps(tx, _noted(notes, 0, down, PATHS).at_end, sending.at_end)
    rx_gram = _overlaps(rx, receiving.at_end, _noted(notes, 1, across, PATHS).at_end)
    both, tx_power, rx_power = _between_paths(core, tx_gram, rx_gram)
    tx_pooled, rx_pooled = (
        tl.where(sending.is_real, tx_power, -_INFINITY),
        tl.where(receiving.is_real, rx_power, -_INFINITY),
    )
    tx_place, rx_place = places(tx_pooled, 2), places(rx_pooled, 1)
    if OFDM:  # each votes for its strongest paths, and a tie goes to the larger sum
        tx_votes, rx_votes, k = (tx_place < tx_chains).to(tl.int32), (rx_place < rx_chains).to(tl.int32), 1
        while k < subcarriers:
            _, tx_power, rx_power = _between_paths(_core(row, links, core, k * spacing_hz), tx_gram, rx_gram)
            tx_votes += places(tl.where(sending.is_real, tx_power, -_INFINITY), 2) < tx_chains
            rx_votes += places(tl.where(receiving.is_real, rx_power, -_INFINITY), 1) < rx_chains
            tx_pooled, rx_pooled, k = tx_pooled + tx_power, rx_pooled + rx_power, k + 1
        tx_place = places(tx_votes * sending.is_real * PATHS - places(tx_pooled, 2), 2)
        rx_place = places(rx_votes * receiving.is_real * PATHS - places(rx_pooled, 1), 1)

    # A chain that is left without a path points at broadside, and has zeros in the effective channel.
    chain = z.indices(1, CHAINS)[1]
    listed = _noted(notes, 0, down, PATHS)
    tx_beams = _masked_sum(listed.at_end, listed.is_real & (tl.trans(tx_place, 0, 2, 1) == chain), 1)
    rx_beams = _masked_sum(receiving.at_end, receiving.is_real & (rx_place == chain), 1)
    _store_responses(precoder, sample, tx, tx_beams, tx_chains, 1 / tl.sqrt(1.0 * tx.across * tx.down))
    _store_responses(combiner, sample, rx, rx_beams, rx_chains, 1 / tl.sqrt(1.0 * rx.across * rx.down))
    tx_turn = z.scale(z.cis(_centre(tx, sending.at_end)), sending.is_real)
    turn = z.multiply(tx_turn, z.scale(z.cis(-_centre(rx, receiving.at_end)), receiving.is_real))
    is_chosen, k = (tx_place < tx_chains) & (rx_place < rx_chains), 0
    while k < subcarriers:
        if OFDM:
            both = _between_paths(_core(row, links, core, k * spacing_hz), tx_gram, rx_gram)[0]
        index = ((sample * subcarriers + k) * tx_chains + tx_place) * rx_chains + rx_place
        z.store(effective, index, z.conj(z.multiply(both, turn)), is_chosen)
        k += 1


@triton.jit
def _water_fill(gains: tl.tensor, streams: int) -> tl.tensor:
    """``max(0, level - 1 / gains)`` for the first ``streams`` of the descending gains, which sums to one."""
    column = z.indices(1, gains.shape[2])[1]
    floors = 1 / tl.maximum(gains, 1.49e-18)
    floors -= tl.min(floors, 2, keep_dims=True)
    levels = tl.where(column < streams, (1 + tl.cumsum(floors, 2)) / (column + 1), float("inf"))
    return tl.where(column < streams, tl.maximum(tl.min(levels, 2, keep_dims=True) - floors, 0.0), 0.0)


@triton.jit(do_not_specialize=["count", "subcarriers", "antennas"])
def baseband(
    table: tl.tensor,
    effective: tl.tensor,
    precoder: tl.tensor,
    chirps: tl.tensor,
    send: tl.tensor,
    receive: tl.tensor,
    count: int,
    row_length: int,
    antennas: int,
    tx_chains: int,
    rx_chains: int,
    streams: int,
    subcarriers: int,
    CHAINS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``water_fill_modes`` and ``to_budget``, for each subcarrier of each channel."""
    sample = z.samples(count, BLOCK)
    row, column = z.indices(CHAINS, CHAINS)
    right, left, gains = orthogonalize(
        z.load_matrix(effective, sample, tx_chains, rx_chains, CHAINS), 3e-7, 1e-6
    )
    place = places(tl.where(column < rx_chains, gains, -1.0), 2)
    order = tl.sum(tl.where(tl.trans(place, 0, 2, 1) == column, row, 0), 1, keep_dims=True)
    right, left, gains = z.take_columns(right, order), z.take_columns(left, order), tl.gather(gains, order, 2)
    shares, top = _water_fill(gains, streams), tl.max(gains, 2, keep_dims=True)

    # Fixed chirps give each mode its phase, and each idle output its direction.
    fixed = z.load_matrix(chirps, 0, rx_chains, streams, CHAINS)
    is_idle = (gains <= 1e-10 * top + 1e-36) & (tl.minimum(shares, top) == 0)
    left = column_basis(z.where(is_idle, fixed, left), 1e-7)
    phase = z.inner(left, fixed)
    phase = z.scale(phase, z.inverse_root(z.energy(phase), 1e-30))
    z.store_matrix(receive, sample, rx_chains, streams, z.multiply(left, phase))

    weights = z.multiply(right, z.scale(phase, z.inverse_root(gains, 1e-14 * top + 1e-22) * tl.sqrt(shares)))
    is_silent = tl.sum(z.energy(weights), 2, keep_dims=True) == 0  # the budget is still spent
    weights = z.where(is_silent, Complex(((row == column) & (column < streams)).to(tl.float32), 0.0), weights)
    # The power is summed at the antennas, since the weights of nearly equal beams cancel.
    channel, radiated = sample // subcarriers, tl.zeros(weights.re.shape, tl.float32)
    start = 0
    while start < antennas:
        index, mask = (start + column) * tx_chains + row, (start + column < antennas) & (row < tx_chains)
        beams = z.load(precoder + channel * antennas * tx_chains, index, mask)
        signal = z.adjoint_product(z.conj(beams), weights)
        radiated += signal.re * signal.re + signal.im * signal.im
        start += CHAINS
    radiated = tl.sum(tl.sum(radiated, 1, keep_dims=True), 2, keep_dims=True)
    amplitude = tl.load(table + (channel + 1) * row_length - 2)
    z.store_matrix(
        send, sample, tx_chains, streams, z.scale(weights, amplitude * z.inverse_root(radiated, 1e-22))
    )
