"""The expert and its rate on batched dense matrices: what a direct PyTorch port would do.

It gets every advantage short of the path domain: single precision, no Python loop over channels or
subcarriers, and batches sized to the cache.
"""

import math

import torch
from torch import Tensor

import irstorch
from irstorch import Channel, Paths, System
from irstorch.stages import water_fill


def expert_rate(channel: Channel, system: System, batch_size: int) -> Tensor:
    starts = range(0, channel.samples, batch_size)
    return torch.cat([_batch(channel.take(slice(start, start + batch_size)), system) for start in starts])


def _link(
    paths: Paths, rows: tuple[int, int], columns: tuple[int, int], system: System
) -> tuple[Tensor, ...]:
    arrival = irstorch.array_response(rows, paths.aoa_az, paths.aoa_zen, system.spacing)
    departure = irstorch.array_response(columns, paths.aod_az, paths.aod_zen, system.spacing)
    assert paths.delay is not None
    offsets = torch.arange(system.subcarriers, device=arrival.device) * (
        system.bandwidth_hz / system.subcarriers
    )
    gains = paths.gain[:, None] * (-2j * math.pi * offsets[:, None] * paths.delay[:, None]).exp()
    return arrival, departure, arrival.mT[:, None] @ (gains[..., None] * departure.conj()[:, None])


def _choose(candidates: Tensor, matrices: Tensor, chains: int) -> Tensor:
    beams = candidates.mT / math.sqrt(candidates.shape[2])
    power = torch.view_as_real(matrices @ beams[:, None]).square().sum(2).sum(-1)
    votes = torch.zeros_like(power).scatter_(2, power.topk(chains).indices, 1.0).sum(1)
    pooled = power.sum(1)
    chosen = (votes.double() + 0.5 * pooled.double() / pooled.amax(1, keepdim=True)).topk(chains).indices
    return beams.take_along_dim(chosen[:, None], 2)[:, None]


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
    u, values, vh = torch.linalg.svd(w_rf.mH @ total @ f_rf)
    streams = system.streams
    precoder = f_rf @ (vh.mH[..., :streams] * water_fill(values[..., :streams] ** 2).sqrt()[..., None, :])
    precoder = precoder / precoder.norm(dim=(2, 3), keepdim=True)
    combiner = torch.linalg.qr(w_rf @ u[..., :streams]).Q
    return torch.linalg.svdvals(combiner.mH @ total @ precoder).square().log1p().sum(2).mean(1) / math.log(2)
