"""Derivatives of derivatives, on both code paths and against finite differences."""

import copy
from dataclasses import replace

import pytest
import torch
from torch import func

import irstorch as it
from irstorch import stages
from irstorch.optim.starts.digital_ascent import default_schedule, digital_ascent
from tests.helpers import SMALL, build, close_as_vector, rate, sample, scaled, with_gradients

OFDM = replace(SMALL, subcarriers=2)


def rate_of(design, bound):
    return it.spectral_efficiency(design, bound, bound.system)


def baseband(stage, score):
    def work(bound, phases):
        total = bound.reflect(stages.irs_from_phases(phases.irs, bound.system))
        return score(stage(total, *(stages.beams_from_phases(x, bound.system) for x in phases[1:])), bound)

    return work


def gated(bound, phases):
    point = stages.Point(bound, phases)
    update = it.pretrained("unfolded").update.to(bound.amplitude.dtype)
    return torch.cat([x.flatten(1) for x in update(point, point.slopes(), phases)], 1).sin()


def scouted(bound, phases):
    return digital_ascent(bound, (1j * phases.irs).exp(), default_schedule(2, bound.amplitude) + 0.1).rate


# One for each kernel that has a backward pass. The entries of a combiner depend on its modes' phases.
WORK = {
    "whitened": baseband(stages.whitened_design, rate_of),
    "water_filled": baseband(stages.water_filled_design, rate_of),
    "combiner": baseband(stages.whitened_design, lambda design, _: design.baseband_combiner.real),
    "point": lambda bound, phases: stages.Point(bound, phases).rate,
    "slopes": lambda bound, phases: stages.Point(bound, phases).slopes()[1].pull.imag.cos(),
    "gated": gated,
    "digital_ascent": scouted,
}


def derivatives(name, channel, system, shift=0.0, higher=True):
    """The gradient in all phases, and the Hessian's product with a fixed direction."""
    bound, generator = it.bind(channel, system), torch.Generator().manual_seed(0)
    shapes = [x.shape for x in stages.Point.subspace(bound.aligned()).latent]
    at, along = ([torch.randn(s, generator=generator).to(bound.amplitude) for s in shapes] for _ in range(2))
    phases = [(x + shift * v).requires_grad_() for x, v in zip(at, along, strict=True)]
    value = WORK[name](bound, stages.Phases(*phases)).sum()
    first = torch.autograd.grad(value, phases, create_graph=higher, materialize_grads=True)
    slope = sum((g * v).sum() for g, v in zip(first, along, strict=True))
    second = torch.autograd.grad(slope, phases, materialize_grads=True) if higher else first
    return [torch.cat([x.detach().flatten() for x in parts]) for parts in (first, second)]


@pytest.mark.parametrize("system", [SMALL, OFDM], ids=["narrowband", "ofdm"])
@pytest.mark.parametrize("name", WORK)
def test_single_precision_has_the_derivatives_of_finite_differences(name, system):
    channel = scaled(sample(3), ti=30)
    first, second = derivatives(name, channel, system)
    ahead, behind = (derivatives(name, channel, system, shift, False)[0] for shift in (1e-6, -1e-6))
    close_as_vector(second, (ahead - behind) / 2e-6, 1e-5)
    single = channel.to(torch.float32)
    close_as_vector(derivatives(name, single, system, higher=False)[0], first, 2e-3)
    for own, exact in zip(derivatives(name, single, system), (first, second), strict=True):
        close_as_vector(own, exact, 2e-3)


@pytest.mark.parametrize("name", ["residual", "unfolded", "multiuser"])
def test_create_graph_leaves_a_models_gradient_as_it_is(name):
    model, channel = build(name), sample(8, dtype=torch.float32)
    channel = it.group_users(channel, 2) if name == "multiuser" else channel

    def gradient(higher):
        parts = torch.autograd.grad(model.rate(channel, SMALL).sum(), model.parameters(), create_graph=higher)
        return torch.cat([part.detach().flatten() for part in parts])

    close_as_vector(gradient(True), gradient(False), 2e-3)


def test_create_graph_holds_between_modes_of_equal_gain():
    system = it.System((4, 1), (4, 1), (2, 1), 2, 2, 2, snr_db=0)
    azimuth, level = torch.tensor([[0, torch.pi / 6]]), torch.full((1, 2), torch.pi / 2)  # orthogonal paths
    tr = it.Paths(torch.tensor([[1, 1j]]), azimuth, level, azimuth, level)
    bound = it.bind(it.Channel(tr, tr._replace(gain=0 * tr.gain), tr), system)
    beams = it.array_response((4, 1), azimuth, level).mT @ torch.tensor([[0.6, 0.8j], [0.8j, 0.6]]) / 2
    beams = beams + torch.linalg.svd(beams).U[..., 2:] / 2  # a loss that is the same for both modes

    def gradient(higher):
        precoder = beams.clone().requires_grad_()
        design = stages.whitened_design(bound.aligned(), precoder, precoder)
        return torch.autograd.grad(rate_of(design, bound).sum(), precoder, create_graph=higher)[0].detach()

    close_as_vector(
        gradient(True), gradient(False), 2e-2
    )  # rounding of 1e-7, over a gap that is blurred to 4e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dense", [False, True])
def test_a_bound_channel_outlives_nested_transforms(dtype, dense):
    channel = sample(2, dtype=dtype)
    bound = it.bind(channel.dense(SMALL) if dense else channel, SMALL)

    def score(phases):
        return stages.Point.subspace(bound.reflect(stages.irs_from_phases(phases, SMALL))).rate.sum()

    phases, along = torch.randn(2, 2, SMALL.irs_elements, dtype=dtype)
    slope, product = func.jvp(func.grad(score), (phases,), (along,))
    close_as_vector(func.grad(score)(phases), slope, 1e-4)
    close_as_vector(func.hessian(score)(phases).flatten(2) @ along.flatten(), product, 1e-3)
    curvature = func.jvp(lambda x: func.jvp(score, (x,), (along,))[1], (phases,), (along,))[1]
    close_as_vector(curvature, (product * along).sum(), 1e-3)
    twin = copy.deepcopy(bound)
    assert torch.equal(rate(it.Subspace(), twin, twin.system), rate(it.Subspace(), bound, SMALL))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_first_use_without_gradients_costs_no_later_one(mode):
    def gradients(used):
        channel, leaves = with_gradients(sample())
        bound = it.bind(channel, SMALL)
        if used:
            with mode():
                it.Subspace().rate(bound, SMALL), it.Expert().rate(bound, SMALL)
        return torch.autograd.grad(it.Expert().rate(bound, SMALL).sum(), leaves, materialize_grads=True)

    torch.testing.assert_close(gradients(True), gradients(False))
