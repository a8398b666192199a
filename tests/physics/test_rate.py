import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import irstorch as it
from irstorch import stages
from irstorch.benchmark import numpy_reference
from irstorch.physics.design import expected_shapes
from tests.helpers import SMALL, close, sample, scaled, with_gradients

OFDM = replace(SMALL, subcarriers=3)


def random_design(system, count, dtype=torch.cdouble):
    design = it.Design(*(torch.randn(shape, dtype=dtype) for shape in expected_shapes(system, count)))
    return design._replace(baseband_precoder=30 * design.baseband_precoder)


def by_the_formula(design, channel, system, columns=slice(None)):
    rates = []
    for links, *parts in zip(
        numpy_reference.split(channel), *(part.cdouble().numpy() for part in design), strict=True
    ):
        irs, f_rf, f_bb, w_rf, w_bb = parts
        total, noise = numpy_reference.total_channel(links, system, irs)[2], numpy_reference.budget(system)[1]
        rates.append(
            np.mean(
                [
                    numpy_reference.rate(h, f_rf @ f, w_rf @ w[:, columns], noise)
                    for h, f, w in zip(total, f_bb, w_bb, strict=True)
                ]
            )
        )
    return rates


@pytest.mark.parametrize("system", [SMALL, OFDM])
def test_any_design_is_scored_by_the_formula_on_paths_and_on_matrices(system):
    channel, design = sample(), random_design(system, 4)
    expected = by_the_formula(design, channel, system)
    for form in (channel, channel.dense(system), it.bind(channel, system)):
        close(it.spectral_efficiency(design, form, system), expected)
        close(it.SpectralEfficiencyLoss()(design, form, system), -np.mean(expected))
        close(it.digital_rate(design.irs, form, system), it.digital_rate(design.irs, channel, system))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
@pytest.mark.parametrize("flaw", ["dependent_streams", "zero_stream", "dependent_beams"])
@pytest.mark.parametrize("subcarriers", [1, 3])
def test_a_singular_combiner_counts_by_its_column_space(subcarriers, flaw, dtype, tolerance):
    system = replace(SMALL, subcarriers=subcarriers, power_dbm=100)
    channel, design = sample(16, dtype=dtype), random_design(system, 16, dtype.to_complex())
    design.baseband_precoder.mul_(30)
    if flaw == "dependent_beams":
        design.analog_combiner[..., 1:] = design.analog_combiner[..., :1] * torch.tensor([0.3j, -2])
    else:
        design.baseband_combiner[..., 1] = (
            design.baseband_combiner[..., 0] * (flaw == "dependent_streams") * 0.3j
        )
    close(
        it.spectral_efficiency(design, channel, system),
        by_the_formula(design, channel, system, slice(1)),
        tolerance,
    )


@pytest.mark.parametrize("dense", [False, True])
def test_gradcheck_in_design_and_channel(dense):
    channel, design = sample(2, paths=3), random_design(OFDM, 2)
    form = channel.dense(OFDM) if dense else [x for paths in channel for x in paths]
    units = [x.abs().max() for x in form]  # finite differences need inputs of about one

    def rates(*inputs):
        parts = [x * unit for x, unit in zip(inputs[5:], units, strict=True)]
        rebuilt = (
            it.DenseChannel(*parts)
            if dense
            else it.Channel(*(it.Paths(*parts[i : i + 6]) for i in (0, 6, 12)))
        )
        return it.SpectralEfficiencyLoss()(it.Design(*inputs[:5]), rebuilt, OFDM), it.digital_rate(
            inputs[0], rebuilt, OFDM
        )

    inputs = [
        x.clone().requires_grad_() for x in (*design, *(x / u for x, u in zip(form, units, strict=True)))
    ]
    assert torch.autograd.gradcheck(rates, inputs, fast_mode=True)


def test_zeros_anywhere_give_finite_gradients():
    for zeroed in it.Design._fields:
        design = random_design(OFDM, 2, torch.cfloat)
        design, leaves = with_gradients(design._replace(**{zeroed: 0 * getattr(design, zeroed)}))
        for channel in (sample(2, dtype=torch.float32), scaled(sample(2, dtype=torch.float32), tr=0, ti=0)):
            (
                it.spectral_efficiency(design, channel, OFDM) + it.digital_rate(design.irs, channel, OFDM)
            ).sum().backward()
            assert all(leaf.grad.isfinite().all() for leaf in leaves)


@pytest.mark.parametrize("part", it.Design._fields)
def test_a_nan_in_a_design_is_not_hidden(part):
    design = random_design(SMALL, 2)
    getattr(design, part)[0].view(-1)[0] = math.nan
    assert it.spectral_efficiency(design, sample(2), SMALL).isnan().tolist() == [True, False]
    assert it.digital_rate(design.irs, sample(2), SMALL).isnan().tolist() == [part == "irs", False]


@pytest.mark.parametrize(
    "gains", [[9.0, 4.0, 0.5], [300.0, 200.0, 100.0], [2.0, 0.0, 0.0], [0.3, 0.29, 0.01]]
)
def test_water_filling_agrees_with_a_general_optimiser(gains):
    budget = {"type": "eq", "fun": lambda p: p.sum() - 1}
    best = minimize(
        lambda p: -np.log1p(p * gains).sum(), [1 / 3] * 3, bounds=[(0, 1)] * 3, constraints=budget, tol=1e-14
    )
    close(stages.water_fill(torch.tensor(gains)), best.x, 1e-4, atol=1e-12)


def test_water_filling_spends_the_budget_on_faint_and_dead_channels():
    shares = stages.water_fill(torch.tensor([[1e-12, 1e-13], [0.0, 0.0], [1e-17, 0.0]]))
    assert shares.tolist() == [[1, 0], [0.5, 0.5], [1, 0]]


def test_mismatched_inputs_are_named():
    channel, design = sample(), random_design(SMALL, 4)
    for arguments, message in (
        ((design, channel, OFDM), "design.baseband_precoder has shape"),
        ((design, channel.take(slice(2)), SMALL), "design.irs has shape"),
        ((tuple(design), channel, SMALL), "must return an irstorch.Design"),
        ((design, SMALL, channel), "system must be"),
        ((design, channel, replace(SMALL, power_dbm=torch.ones(3))), "power_dbm has 3 entries"),
        ((design, channel._replace(ti=channel.ti._replace(delay=None)), OFDM), "ti_delay is missing"),
        (
            (design, channel._replace(ir=channel.ir._replace(aod_az=channel.ir.aod_az[:, :2])), SMALL),
            "ir.aod_az",
        ),
        ((design, channel.dense(OFDM), SMALL), "H_tr has shape"),
        ((design, it.bind(channel, OFDM), SMALL), "another System"),
    ):
        with pytest.raises(ValueError, match=message):
            it.spectral_efficiency(*arguments)
