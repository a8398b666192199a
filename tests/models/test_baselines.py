"""MO, GMD, Subspace and Converged."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch import stages
from irstorch.benchmark import numpy_reference
from irstorch.stages.baseband.geometric_mean import geometric_mean_decomposition
from irstorch.stages.gradient.iterate import Phases
from irstorch.stages.gradient.point import Point, design_from_phases
from tests.helpers import (
    SMALL,
    close,
    close_as_vector,
    rate,
    reference,
    reference_channels,
    sample,
    scaled,
    with_gradients,
)


@pytest.mark.parametrize("power_dbm", [40, 60])
def test_means_match_the_authors_programs(power_dbm):
    channel, system = reference_channels(torch.float32), it.System(power_dbm=power_dbm)
    design = it.MO()(channel, system)
    close(it.spectral_efficiency(design, channel, system).mean(), reference("mo", power_dbm).mean(), 0.03)
    close(
        it.digital_rate(design.irs, channel, system).mean(), reference("mo_digital", power_dbm).mean(), 0.002
    )
    close(rate(it.GMD(), channel, system).mean(), reference("gmd", power_dbm).mean(), 0.03)
    assert rate(it.Converged(), channel, system).mean() > 0.999 * reference("converged", power_dbm).mean()


def test_mo_ignores_the_direct_link_in_its_irs():
    channel = sample()
    close(it.MO(20)(scaled(channel, tr=100), SMALL).irs, it.MO(20)(channel, SMALL).irs)


@pytest.mark.parametrize(
    ("rows", "columns", "count"), [(4, 4, 4), (5, 3, 2), (3, 6, 3), (2, 2, 1), (7, 7, 6)]
)
def test_geometric_mean_decomposition(rows, columns, count):
    matrix = torch.randn(20, rows, columns, dtype=torch.cdouble) * torch.logspace(0, -3, columns)
    matrix[0] = torch.eye(rows, columns)
    left, right = geometric_mean_decomposition(matrix, count)
    triangle = left.mH @ matrix @ right
    mean = torch.linalg.svdvals(matrix)[:, :count].prod(1, keepdim=True) ** (1 / count)
    close(triangle.diagonal(dim1=1, dim2=2) / mean, torch.ones(20, count))
    assert triangle.tril(-1).abs().max() < 1e-12
    for vectors in (left, right):
        close_as_vector(vectors.mH @ vectors, torch.eye(count).expand(20, -1, -1))


def test_gmd_streams_have_equal_gain_and_equal_power():
    channel, system = sample(), it.System(subcarriers=3)
    design, dense = it.GMD()(channel, system), channel.dense(system)
    precoder = design.analog_precoder[:, None] @ design.baseband_precoder
    combiner = design.analog_combiner[:, None] @ design.baseband_combiner
    gains = (combiner.mH @ (dense.tr + dense.ir * design.irs[:, None, None] @ dense.ti) @ precoder).diagonal(
        0, 2, 3
    )
    close(gains / gains[..., :1], torch.ones(4, 3, 4), 1e-6)
    close(precoder.abs().square().sum(2), torch.full((4, 3, 4), 10 / 3 / 4), 1e-3)


def test_gmd_beams_match_a_plain_matching_pursuit():
    def pursue(atoms, targets, weights):
        chosen, residuals = [], targets
        for _ in range(4):
            scores = sum(
                np.linalg.norm(atoms.conj().T @ w @ r, axis=1) ** 2
                for w, r in zip(weights, residuals, strict=True)
            )
            chosen.append(scores.argmax())
            beams = atoms[:, chosen]
            fits = [
                beams @ np.linalg.solve(beams.conj().T @ w @ beams, beams.conj().T @ w @ t)
                for w, t in zip(weights, targets, strict=True)
            ]
            residuals = [t - fit for t, fit in zip(targets, fits, strict=True)]
        return beams, fits

    channel, system = sample(), it.System(subcarriers=3, power_dbm=60)
    design, (power, noise) = it.GMD()(channel, system), numpy_reference.budget(system)
    for i, links in enumerate(numpy_reference.split(channel)):
        a_r, a_t, total = numpy_reference.total_channel(links, system)
        precoder, fits = pursue(a_t, [np.linalg.svd(h)[2][:4].conj().T for h in total], [np.eye(64)] * 3)
        signals = [
            h @ f / np.linalg.norm(f) * np.sqrt(power / noise) for h, f in zip(total, fits, strict=True)
        ]
        covariances = [np.eye(16) + s @ s.conj().T for s in signals]
        combiner, _ = pursue(a_r, list(map(np.linalg.solve, covariances, signals)), covariances)
        close(design.analog_precoder[i], precoder)
        close(design.analog_combiner[i], combiner)


@pytest.mark.parametrize("subcarriers", [1, 4])
def test_subspace_agrees_with_dense_numpy(subcarriers):
    def basis(covariance, chains):
        return np.linalg.qr(np.exp(1j * np.angle(np.linalg.eigh(covariance)[1][:, -chains:])))[0]

    channel, system, expected = sample(), replace(SMALL, tx=(5, 6), subcarriers=subcarriers), []
    power, noise = numpy_reference.budget(system)
    for links in numpy_reference.split(channel):
        total = numpy_reference.total_channel(links, system)[2]
        tx, rx = basis(sum(h.conj().T @ h for h in total), 4), basis(sum(h @ h.conj().T for h in total), 3)
        values = [np.linalg.svd(rx.conj().T @ h @ tx, compute_uv=False)[:2] for h in total]
        expected.append(
            np.mean(
                [
                    np.log2(1 + numpy_reference.water_fill(s, power, noise) * s**2 / noise).sum()
                    for s in values
                ]
            )
        )
    close(rate(it.Subspace(), channel, system), expected, 1e-6)


@pytest.mark.parametrize("dense", [False, True])
def test_closed_form_gradient_is_that_of_the_scored_rate(dense):
    system = replace(SMALL, subcarriers=3, power_dbm=90)
    bound = it.bind(sample().dense(system) if dense else sample(), system)
    phases, leaves = with_gradients(
        Phases(*(6 * torch.rand(4, *s, dtype=torch.float64) for s in ((20,), (12, 4), (6, 3))))
    )
    design = design_from_phases(bound, phases)
    it.spectral_efficiency(design, bound, system).sum().backward()
    parts = (design.irs, design.analog_precoder, design.analog_combiner)
    for leaf, part, gradient in zip(leaves, parts, Point(bound, phases).gradients()[0], strict=True):
        close_as_vector((2 * (part.conj() * gradient).imag / (3 * np.log(2))).detach(), leaf.grad, 1e-4)


def test_adam_finds_nothing_beyond_converged():
    channel, system = sample(6), replace(SMALL, subcarriers=3)
    design = it.Converged()(channel, system)
    phases, leaves = with_gradients(Phases(*(design[i].angle() for i in (0, 1, 3))))
    optimizer, bound = torch.optim.Adam(leaves, 0.01), it.bind(channel, system)
    for _ in range(60):
        optimizer.zero_grad()
        rates = it.spectral_efficiency(design_from_phases(bound, phases), bound, system)
        (-rates.sum()).backward()
        optimizer.step()
    assert rates.mean() < 1.001 * it.spectral_efficiency(design, channel, system).mean()


def test_converged_comes_close_to_an_exhaustive_search_of_the_grid():
    system = it.System(
        tx=(2, 1),
        rx=(1, 2),
        irs=(2, 3),
        tx_chains=1,
        rx_chains=1,
        streams=1,
        power_dbm=70,
        irs_bits=1,
        analog_bits=2,
    )
    channel = scaled(sample(24), ti=100)
    dense, irs = channel.dense(system), torch.tensor(list(itertools.product((1, -1), repeat=6)))
    beams = torch.tensor([[1, 1j**code] for code in range(4)], dtype=torch.cdouble).T / 2**0.5
    gains = (beams.mH @ (dense.tr + dense.ir * irs[:, None] @ dense.ti) @ beams).abs().flatten(1).amax(1)
    best, found = (1 + gains**2 * 10**16.1).log2(), rate(it.Converged(30), channel, system)
    assert (found <= best + 1e-9).all()
    assert found.mean() > 0.98 * best.mean()
    assert found.mean() > rate(it.Subspace(), channel, system).mean()


def test_dense_alignment_equals_path_alignment_when_each_link_has_one_path():
    channel = sample(paths=(4, 1, 1))
    close(stages.align_irs(it.bind(channel.dense(SMALL), SMALL)), stages.align_irs(it.bind(channel, SMALL)))


def test_converged_reaches_the_same_rate_on_dense_channels():
    channel, system = sample(8), it.System(power_dbm=50)
    close(
        rate(it.Converged(40), channel.dense(system), system).mean(),
        rate(it.Converged(40), channel, system).mean(),
        2e-3,
    )
