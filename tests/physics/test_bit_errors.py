"""The bit error rate, against a simulation of symbols and the textbook's formula."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.evaluation.sweeps import sweep
from irstorch.objectives import BitErrorRate
from tests.helpers import SMALL, close, sample, scaled


def simulated(h, precoder, combiner, own, qam, symbols=100_000):
    """Send random bits through a channel with unit noise, and count the wrong ones of the streams ``own``."""
    random, side = np.random.default_rng(0), math.isqrt(qam)
    gray = np.arange(side) ^ (np.arange(side) >> 1)
    levels = (2 * np.arange(side) - side + 1) / math.sqrt(2 * (qam - 1) / 3)
    sent = random.integers(side, size=(2, precoder.shape[1], symbols))
    noise = random.normal(size=(2, len(h), symbols)) / math.sqrt(2)
    received = combiner.conj().T @ (
        h @ precoder @ (levels[sent[0]] + 1j * levels[sent[1]]) + noise[0] + 1j * noise[1]
    )
    gains = combiner.conj().T @ h @ precoder
    mmse = gains.conj().T @ np.linalg.inv(gains @ gains.conj().T + combiner.conj().T @ combiner)
    estimates = mmse[own] @ received / np.diag(mmse @ gains)[own, None]
    decided = abs(np.stack([estimates.real, estimates.imag])[..., None] - levels).argmin(-1)
    wrong = (gray[decided] ^ gray[sent[:, own]]).astype(np.uint8)
    return np.unpackbits(wrong).sum() / wrong.size / math.log2(side)


def matrices(channel, irs, system):
    tr, ti, ir = channel.dense(system)
    return (tr + (ir * irs[:, None, None]) @ ti).numpy() / 10 ** (system.noise_dbm / 20 - 1.5)


@pytest.mark.parametrize(("qam", "power_dbm"), [(4, 70), (16, 78), (64, 84)])
@pytest.mark.parametrize("baseband", ["equal_power", "gmd"])
def test_it_is_that_of_simulated_symbols(qam, power_dbm, baseband):
    channel, system = sample(2), replace(SMALL, streams=3, subcarriers=2, power_dbm=power_dbm)
    design = it.TwoStage("aligned", "omp", baseband)(channel, system)
    precoder, combiner = ((design[n][:, None] @ design[n + 1]).numpy() for n in (1, 3))
    parts = zip(matrices(channel, design.irs, system), precoder, combiner, strict=True)
    expected = [np.mean([simulated(*own, slice(None), qam) for own in zip(*x, strict=True)]) for x in parts]
    assert min(expected) > 1e-3
    close(BitErrorRate(qam)(design, channel, system), expected, 0.03)


@pytest.mark.parametrize("qam", [4, 16])
def test_other_users_interfere_as_their_symbols_do(qam):
    system, group = replace(SMALL, streams=1, power_dbm=85), it.group_users(sample(3), 3)
    design = it.ZeroForcing()(group, system)
    design = design._replace(
        baseband_precoder=design.baseband_precoder + 1.1 * design.baseband_precoder.roll(1, 3)
    )
    precoder = (design.analog_precoder[0] @ design.baseband_precoder[0, 0]).numpy()
    combiners = (design.analog_combiner[0] @ design.baseband_combiner[0, :, 0]).numpy()
    each = [
        simulated(
            matrices(group.user(u), design.irs, system)[0, 0], precoder, combiners[u], slice(u, u + 1), qam
        )
        for u in range(3)
    ]
    assert np.mean(each) > 0.01
    close(BitErrorRate(qam)(design, group, system), [np.mean(each)], 0.03 if qam == 4 else 0.15)


@pytest.mark.parametrize("snr_db", [-10, 10, 25])
def test_one_stream_has_the_textbook_rate_far_into_the_tail(snr_db):
    system = it.System((1, 1), (1, 1), (1, 1), 1, 1, 1, snr_db=snr_db)
    one = torch.ones(1, 1, 1, dtype=torch.cdouble)
    channel, distance = it.DenseChannel(one, 0 * one, one), math.sqrt(10 ** (snr_db / 10) / 10)
    design = it.Subspace()(channel, system)
    close(BitErrorRate(4)(design, channel, system), [math.erfc(distance * 5**0.5) / 2], 1e-6)
    expected = (3 * math.erfc(distance) + 2 * math.erfc(3 * distance) - math.erfc(5 * distance)) / 8
    close(BitErrorRate(16)(design, channel, system), [expected], 1e-6)


def test_a_stream_without_power_guesses_and_the_gradient_stays_finite():
    design = it.Subspace()(sample(), SMALL)
    close(BitErrorRate(64)(design, scaled(sample(), tr=0, ti=0), SMALL), [0.5] * 4)
    send = (design.baseband_precoder * torch.tensor([1e3, 0])).requires_grad_()
    errors = BitErrorRate(4)(design._replace(baseband_precoder=send), sample(), SMALL)
    close(errors, [0.25] * 4)
    errors.sum().backward()
    assert send.grad.isfinite().all()
    with pytest.raises(ValueError, match="qam must be one of 4, 16"):
        BitErrorRate(32)


def test_it_gets_a_logarithmic_axis_and_lines_of_the_table():
    models, metrics = {"gmd": it.GMD()}, {"BER": BitErrorRate(4)}
    result = sweep(models, it.SyntheticChannels(), SMALL, "system.power_dbm", [70, 90], 4, metrics=metrics)
    assert [axes.get_yscale() for axes in result.figure().axes] == ["linear", "linear", "log"]
    assert result.figure("ieee", y="BER").axes[0].get_yscale() == "log"
    below = result.latex().partition("{BER}")[2]
    assert f"GMD & {result.rows()[0]['BER']:.3f}" in below
