from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch import stages
from tests.helpers import SMALL, close, close_as_vector, sample

OFDM = replace(SMALL, subcarriers=3)


def probe(system, samples, beams=2, outputs=2):
    generator = torch.Generator().manual_seed(1)
    shapes = (system.irs_elements,), (system.tx_elements, beams), (system.rx_elements, outputs)
    irs, *ends = (
        6 * torch.rand(shape, generator=generator).double().expand(samples, *shape) for shape in shapes
    )
    return stages.irs_from_phases(irs, system), *(stages.beams_from_phases(x, system) for x in ends)


@pytest.mark.parametrize("dense", [False, True])
def test_the_measurement_equation(dense):
    channel, (irs, precoder, combiner) = sample(3000), probe(OFDM, 3000)
    tr, ti, ir = matrices = channel.dense(OFDM)
    scale = (10 ** ((75 + 91) / 10) / 3 / 2) ** 0.5
    signal = scale * combiner.mH[:, None] @ (tr + (ir * irs[:, None, None]) @ ti) @ precoder[:, None]
    link = it.Sounder(matrices if dense else channel, OFDM, slots=2, symbols=4)
    first, second = (link.measure(irs, precoder, combiner) - signal for _ in range(2))
    noise = first.mT.flatten(0, 2)
    close_as_vector(
        noise.T @ noise.conj() / len(noise), (combiner[0].mH @ combiner[0]).resolve_conj() / 4, 0.03
    )
    assert (first * second.conj()).mean().abs() < 0.005
    assert (link.ti is None) == dense


def test_a_channel_gets_the_same_noise_in_any_batch():
    channel = sample(6)
    whole, part = (
        it.Sounder(own, SMALL).measure(*probe(SMALL, own.samples))
        for own in (channel, channel.take(torch.tensor([4, 1])))
    )
    close(part, whole[[4, 1]], 1e-12)


def test_measurements_are_differentiable():
    channel, (irs, *beams) = sample(1), probe(SMALL, 1)
    phases = irs.angle().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: it.Sounder(channel, SMALL).measure((1j * x).exp(), *beams), phases
    )


def test_what_the_hardware_cannot_take_is_refused_and_costs_no_slot():
    system = replace(SMALL, irs_bits=1)
    link, (irs, precoder, combiner) = it.Sounder(sample(), system, slots=1), probe(system, 4)
    for bad, message in (
        ((2 * irs, precoder, combiner), "IRS modulus"),
        ((1j * irs, precoder, combiner), "1-bit grid"),
        ((irs, 2 * precoder, combiner), "precoder modulus"),
        (probe(system, 4, outputs=4), "3 RF chains"),
        ((irs[:2], precoder, combiner), "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            link.measure(*bad)
    link.measure(irs, precoder, combiner)
    with pytest.raises(ValueError, match="all 1 slots are used"):
        link.measure(irs, precoder, combiner)
    with pytest.raises(ValueError, match="slots must be"):
        it.Sounder(sample(), system, slots=0)
