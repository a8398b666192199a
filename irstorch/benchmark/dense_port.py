"""The expert and its rate on batched dense matrices: what a direct PyTorch port would do.

It gets every advantage short of the path domain: single precision, no Python loop over channels or
subcarriers, and the best of several batch sizes. Its factorisations are a Cholesky and one SVD of the small
effective channel, which CUDA runs as batches. It has no QR, for which CUDA loops over the matrices.
"""

import math

import torch
from torch import Tensor

from ..numerics import diagonal, energy, plus_identity, water_fill
from ..physics import Channel, Paths, System, array_response, subcarrier_gains

# In units of the precision: the loading of the combiner's Gram matrix, which
# rounding leaves singular where two beams coincide.
_LOADING = 4


def expert_rate(channel: Channel, system: System, batch_size: int) -> Tensor:
    starts = range(0, channel.samples, batch_size)
    return torch.cat([_batch(channel.take(slice(start, start + batch_size)), system) for start in starts])


def _link(
    paths: Paths, rows: tuple[int, int], columns: tuple[int, int], system: System
) -> tuple[Tensor, ...]:
    arrival = array_response(rows, paths.aoa_az, paths.aoa_zen, system.spacing)
    departure = array_response(columns, paths.aod_az, paths.aod_zen, system.spacing)
    gains = subcarrier_gains(paths.gain, paths.delay, system.subcarriers, system.bandwidth_hz).mT
    weighted = (gains[..., None] * departure.conj()[:, None]).transpose(1, 2)
    matrices = (arrival.mT @ weighted.flatten(2)).unflatten(2, weighted.shape[2:]).transpose(1, 2)
    return arrival, departure, matrices


def _choose(candidates: Tensor, matrices: Tensor, chains: int) -> Tensor:
    beams = candidates.mT / math.sqrt(candidates.shape[2])
    power = energy(beams.mT[:, None] @ matrices.mT)
    pooled = power.sum(1)
    if power.shape[1] > 1:
        votes = torch.zeros_like(power).scatter_(2, power.topk(chains).indices, 1.0).sum(1)
        pooled = votes * pooled.shape[1] + pooled.argsort(1).argsort(1)
    return beams.take_along_dim(pooled.topk(chains).indices[:, None], 2)[:, None]


def _batch(channel: Channel, system: System) -> Tensor:
    tr_r, tr_t, direct = _link(channel.tr, system.rx, system.tx, system)
    ti_r, ti_t, into = _link(channel.ti, system.irs, system.tx, system)
    ir_r, ir_t, out = _link(channel.ir, system.rx, system.irs, system)
    first_in, first_out = (paths.gain.abs().argmax(1)[:, None, None] for paths in (channel.ti, channel.ir))
    irs = ti_r.take_along_dim(first_in, 1).conj() * ir_t.take_along_dim(first_out, 1)
    snr = 10 ** ((system.power_dbm - system.noise_dbm) / 10) / system.subcarriers
    total = (direct + (out * irs[:, None]) @ into) * snr**0.5
    f_rf = _choose(torch.cat([tr_t, ti_t], 1), total, system.tx_chains)
    w_rf = _choose(torch.cat([tr_r, ir_r], 1), total.mH, system.rx_chains)
    effective, streams = w_rf.mH @ total @ f_rf, system.streams
    u, values, vh = torch.linalg.svd(effective)
    f_bb = vh.mH[..., :streams] * water_fill(values[..., :streams] ** 2).sqrt()[..., None, :]
    f_bb, w_bb = f_bb * energy((f_rf @ f_bb).flatten(2)).rsqrt()[..., None, None], u[..., :streams]
    noise = plus_identity(w_bb.mH @ (w_rf.mH @ w_rf) @ w_bb, _LOADING * torch.finfo(values.dtype).eps)
    signal = w_bb.mH @ effective @ f_bb
    roots = torch.linalg.cholesky_ex(torch.stack([noise + signal @ signal.mH, noise])).L
    with_signal, without = diagonal(roots).log2().sum(3).mean(2)
    return 2 * (with_signal - without)
