"""The classical methods, against plain loops of their published algorithms."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import irstorch as it
from benchmarks import published_loops
from benchmarks.hybrid import rate_of
from irstorch import stages, surfaces
from irstorch.benchmark import numpy_reference
from tests.helpers import SMALL, close, rate, sample, scaled

MEDIUM = it.System(tx=(6, 4), rx=(4, 2), irs=(5, 4), streams=3, power_dbm=85)


@pytest.mark.parametrize(
    ("name", "analog"),
    [
        *(
            (name, "fully_connected")
            for name in ("omp", "pe_altmin", "mo_altmin", "sohrabi_yu", "elementwise", "sdr")
        ),
        ("sohrabi_yu", "sub_connected"),
        ("sic", "sub_connected"),
    ],
)
@pytest.mark.parametrize("subcarriers", [1, 3])
def test_the_mean_rate_is_that_of_the_published_loop(name, analog, subcarriers):
    system = replace(MEDIUM, subcarriers=subcarriers, tx_analog=analog, rx_analog=analog)
    channel = sample(6 if name == "elementwise" else 16, dtype=torch.float32, paths=4, rays=3)
    expected = [published_loops.rate_of(name, links, system) for links in numpy_reference.split(channel)]
    close(rate_of(name, channel, system).mean(), np.mean(expected), 0.01)


@pytest.mark.parametrize("bits", [None, 1])
def test_no_sweep_over_the_elements_lowers_the_digital_rate(bits):
    bound = it.bind(scaled(sample(8), ti=10), replace(SMALL, irs_bits=bits))
    settings = [stages.align_irs(bound), *(stages.elementwise_irs(bound, sweeps) for sweeps in (1, 2, 5))]
    rates = torch.stack([it.digital_rate(irs, bound, bound.system) for irs in settings])
    assert (rates.diff(dim=0) > -1e-9).all()
    assert rates[-1].mean() > 1.005 * rates[0].mean()


def test_equal_power_is_that_of_the_singular_values_between_the_beams():
    channel, system = sample(), replace(SMALL, power_dbm=85)
    design = it.TwoStage("aligned", "omp", "equal_power")(channel, system)
    for index, links in enumerate(numpy_reference.split(channel)):
        tx, rx = (np.linalg.qr(design[n][index].numpy())[0] for n in (1, 3))
        values = np.linalg.svd(rx.conj().T @ published_loops.total_channel(links, system)[2][0] @ tx)[1][:2]
        close(it.spectral_efficiency(design, channel, system)[index], np.log2(1 + values**2 / 2).sum(), 1e-5)


def rayleigh(rx, dtype=torch.float64):
    system = it.System((3, 1), (rx, 1), (2, 2), 3, rx, 1, snr_db=0)
    return it.Rician(k_factor=0).sample(30, system, torch.Generator().manual_seed(0), dtype=dtype), system


@pytest.mark.parametrize(("rx", "slack"), [(1, 1.01), (2, 1.15)])
def test_the_bound_lies_just_above_an_exhaustive_search(rx, slack):
    channel, system = rayleigh(rx)
    tr, ti, ir = (x.numpy().reshape(30, 1, *x.shape[-2:]) for x in channel)
    settings = np.exp(2j * np.pi * np.array(list(itertools.product(range(12), repeat=4))) / 12)
    gains = [np.linalg.norm(tr[n] + (ir[n] * settings[:, None]) @ ti[n], 2, (1, 2)).max() for n in range(30)]
    best, bound = np.log2(1 + np.square(gains)), it.rate_bound(channel, system).numpy()
    assert (bound >= best).all()
    assert bound.mean() < slack * best.mean()


def test_the_bound_is_the_value_of_the_relaxation_for_one_rx_antenna():
    system, channel = replace(SMALL, rx=(1, 1), rx_chains=1, streams=1, power_dbm=90), sample()
    for links, bound in zip(numpy_reference.split(channel), it.rate_bound(channel, system), strict=True):
        form = published_loops.quadratic_form(*published_loops.link_matrices(links, system))
        value = np.vdot(form, published_loops.relaxation(form / abs(form).max())).real
        close(bound, np.log2(1 + value), 1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("surface", [None, surfaces.Lossy(), surfaces.Tabulated([1.15, -1.15, 1.15j])])
def test_no_design_passes_the_bound_where_it_is_exact(surface, dtype):
    system = it.System((1, 1), (1, 1), (3, 2), 1, 1, 1, power_dbm=120, surface=surface)
    channel = sample(20, dtype=dtype)
    bound, found = it.rate_bound(channel, system), rate(it.Converged(20, 4), channel, system)
    assert (found <= bound).all()
    assert surface or (found > 0.9999 * bound).all()


def test_the_bound_raises_where_none_is_known():
    one = replace(SMALL, streams=1)
    for channel, system in (
        (sample(), SMALL),
        (sample(), replace(one, subcarriers=2)),
        (it.group_users(sample(), 2), one),
        (sample(), replace(one, surface=surfaces.BeyondDiagonal(4))),
        (it.DipoleCoupling()(sample(), one), one),
    ):
        with pytest.raises(ValueError, match="no bound is known"):
            it.rate_bound(channel, system)


def test_a_steps_arguments_are_checked():
    with pytest.raises(ValueError, match="sweeps must be a whole number"):
        it.TwoStage(beams=partial(stages.sohrabi_yu_beams, sweeps=0))(sample(), SMALL)
