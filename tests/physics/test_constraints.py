from dataclasses import replace

import pytest
import torch

import irstorch as it
from tests.helpers import SMALL, close, sample

SYSTEM = replace(SMALL, irs_bits=2, analog_bits=3, subcarriers=2)
BREACHES = [
    ("irs", 2, r"IRS modulus: 2 times .* 100% \(sample 1\)"),
    ("irs", 0.5, "IRS modulus: 0.5 times"),
    ("irs", complex(0.995004, 0.099833), r"IRS phase grid: 0.1 rad off the 2-bit grid \(sample 1\)"),
    ("analog_combiner", 1.01, "analog combiner modulus"),
    ("analog_precoder", complex(0.995004, 0.099833), "analog precoder phase grid"),
    ("baseband_precoder", 2, r"transmit power: 4 times the budget.* 6.02 dB over \(sample 1\)"),
    ("baseband_precoder", 1.001, "transmit power"),
    ("baseband_combiner", float("nan"), "baseband_combiner has a NaN"),
]


def changed(design, part, factor):
    values = getattr(design, part).clone()
    values[1] *= factor
    return design._replace(**{part: values})


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(("part", "factor", "message"), BREACHES)
def test_each_breach_is_named_with_its_sample_and_excess(part, factor, message, grouped):
    channel = sample(6, dtype=torch.float32)
    design = it.ZeroForcing()(it.group_users(channel, 2) if grouped else channel, SYSTEM)
    it.check_design(design, SYSTEM)
    with pytest.raises(ValueError, match=message):
        it.check_design(changed(design, part, factor), SYSTEM)


def test_less_power_a_surface_that_is_off_and_rounding_are_allowed():
    design = it.Subspace()(sample(), SYSTEM)
    it.check_design(changed(changed(design, "irs", 0), "baseband_precoder", 0.5), SYSTEM)
    munich = it.load_channels(it.munich_path())  # where the expert's beams nearly coincide
    for system in (
        it.System(power_dbm=30),
        it.System(power_dbm=90, irs=(128, 8), subcarriers=2, analog_bits=16),
    ):
        it.check_design(it.Expert()(munich, system), system)
    with pytest.raises(ValueError, match="transmit power: 2"):
        it.check_design(design, replace(SYSTEM, power_dbm=SYSTEM.power_dbm - 3.02))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_the_scale_of_a_combiner_is_free(factor, dtype):
    channel = sample(dtype=dtype)
    design = it.Subspace()(channel, SYSTEM)
    rates = (
        it.spectral_efficiency(d, channel, SYSTEM)
        for d in (changed(design, "baseband_combiner", factor), design)
    )
    close(*rates, 1e-5)
