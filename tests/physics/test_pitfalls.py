"""Mistakes that code in this field is known for, one test each."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch import stages
from irstorch.evaluation.comparison import compare
from tests.helpers import SMALL, close, radiated, rate, sample, scaled, with_gradients


def one_path_each(tr, ti, ir):
    angles = torch.tensor([0.4, 1.2, -0.9, 1.9, 0.0], dtype=torch.float64).view(5, 1, 1)
    return it.Channel(
        *(it.Paths(torch.tensor([[gain]], dtype=torch.cdouble), *angles) for gain in (tr, ti, ir))
    )


def test_each_element_is_normalised_even_from_zero():
    values = torch.tensor([[[0, 3j], [1e-30, -5], [0, 0]]], requires_grad=True)
    beams = stages.beams_from_phases(stages.phases_of(values), SMALL)
    close(beams.detach(), torch.tensor([[[1, 1j], [1, -1], [1, 1]]]) / math.sqrt(3), 1e-6)
    close(stages.irs_from_phases(stages.phases_of(values.detach()[..., 0]), SMALL), torch.ones(1, 3))
    beams.imag.sum().backward()
    assert values.grad.isfinite().all()


def test_power_is_in_watts_and_a_link_budget_adds_up():
    channel, system = one_path_each(1e-6, 0, 0), it.System(power_dbm=33, subcarriers=4)
    close(radiated(it.Expert()(channel, system)), [[1.99526231 / 4] * 4])
    # 33 dBm - 6.0206 dB over four subcarriers - 120 dB of path + 30.1030 dB from 64 x 16 antennas + 91 dBm.
    close(rate(it.Expert(), channel, system), [math.log2(1 + 10**2.80824)], 1e-6)


def test_the_irs_gain_is_not_normalised_away():
    channel, louder = sample(), replace(SMALL, noise_dbm=SMALL.noise_dbm + 60)
    close(rate(it.Expert(), scaled(channel, tr=1e3, ti=1e3), louder), rate(it.Expert(), channel, SMALL))
    small, large = (
        2 ** rate(it.Expert(), one_path_each(0, 1e-5, 1e-4), it.System(irs=irs)) - 1
        for irs in ((4, 8), (16, 20))
    )
    close(large / small, [100.0])


def test_response_of_a_non_square_array_by_hand():
    # sin(azimuth) sin(zenith) = 1/4 and cos(zenith) = 1/2: an eighth of a turn across, a quarter upward.
    azimuth, zenith = torch.tensor(math.asin(0.25 / math.sin(math.pi / 3))), torch.tensor(math.pi / 3)
    close(
        it.array_response((2, 3), azimuth, zenith),
        np.exp(2j * np.pi * np.array([0, 2, 4, 1, 3, 5]) / 8),
        1e-6,
    )


@pytest.mark.parametrize("paths", [2, 8])
def test_gains_are_circular_with_the_power_of_the_model(paths):
    fixed = {"ti_distance_m": (50, 50), "ir_distance_m": (10, 10), "tr_shortfall_m": (5, 5)}
    channel = sample(20_000, paths=paths, los_shadowing_db=0, nlos_shadowing_db=0, **fixed)

    def power(distance, los):
        return 10 ** (-(61.4 + 20 * math.log10(distance) if los else 72 + 29.2 * math.log10(distance)) / 10)

    expected = [
        power(55, False) * 10**-4.01,
        *((power(d, True) + (paths - 1) * power(d, False)) / paths for d in (50, 10)),
    ]
    for link, mean in zip(channel, expected, strict=True):
        close(link.gain.abs().square().sum(1).mean(), mean, 0.03)
        assert link.gain.square().sum(1).mean().abs() < 0.04 * mean


def test_a_dead_user_scores_zero_and_leaves_the_batch_alone():
    channel, alive = sample(3), torch.tensor([[1], [0], [1]])
    broken, leaves = with_gradients(scaled(channel, tr=alive, ti=alive, ir=alive))
    rates = it.spectral_efficiency(it.Expert()(broken, SMALL), broken, SMALL)
    close(rates.detach(), rate(it.Expert(), channel, SMALL) * alive[:, 0])
    rates.sum().backward()
    assert all(leaf.grad.isfinite().all() for leaf in leaves if leaf.grad is not None)


def test_models_are_compared_on_one_test_set_apart_from_training():
    source = it.SyntheticChannels()
    result = compare({"a": it.Subspace(), "random": it.RandomIRS(), "b": it.Subspace()}, source, SMALL, 50)
    assert np.array_equal(result.rates["a"], result.rates["b"])
    test, train = (
        rate(it.Subspace(), source.draw(split, torch.arange(50))[0], SMALL) for split in ("test", "train")
    )
    close(test, result.rates["a"])
    assert not np.isin(train, test).any()


def test_departure_responses_are_conjugated():
    channel = one_path_each(0, 1e-5, 1e-4)
    paths = channel.ti
    arrival = it.array_response(SMALL.irs, paths.aoa_az, paths.aoa_zen)[0]
    departure = it.array_response(SMALL.tx, paths.aod_az, paths.aod_zen)[0]
    close(channel.dense(SMALL).ti[0, 0], 1e-5 * arrival.T @ departure.conj())
    # A design made for the transposed reading misses the user.
    mirrored = channel._replace(ir=channel.ir._replace(aod_az=-paths.aod_az, aod_zen=math.pi - paths.aod_zen))
    right, wrong = (
        2 ** it.spectral_efficiency(it.Expert()(c, it.System()), channel, it.System()) - 1
        for c in (channel, mirrored)
    )
    assert right / wrong > 10**1.6
