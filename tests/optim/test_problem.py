"""The one problem: its two gradients, its scenarios, and its fixed and shared variables."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch

import irstorch as it
from irstorch.numerics.candidates import Best
from irstorch.objectives import MaxMin, ProportionalFair, SumRate
from irstorch.optim import general
from irstorch.optim.driver import Round, multistart
from irstorch.optim.problem import Problem
from irstorch.optim.steps.adam import adam
from irstorch.optim.steps.coordinate_search import coordinate_search
from irstorch.stages.baseband.precoding import WeightedMMSE
from irstorch.stages.gradient import phase_steps
from irstorch.surfaces import Active, Lossy
from tests.helpers import SMALL, close, close_as_vector, rate, sample, scaled

SISO = it.System((1, 1), (1, 1), (6, 1), 1, 1, 1, snr_db=-10)
MISO = it.System((4, 1), (1, 1), (3, 2), 2, 1, 1, snr_db=0)


def fading(system, count, users=None):
    source = it.SyntheticChannels(it.Rician(1), users=users, system=system, seed=6)
    return source.draw("validation", torch.arange(count))[0]


def start_of(problem):
    design = it.RandomIRS(0)(problem.bound, problem.system)
    return problem.by_instance(problem.forward.from_design(design))


def test_the_closed_form_gradient_is_that_of_autograd():
    problem = Problem(it.bind(scaled(sample(), ti=30), SMALL))
    variables = start_of(problem)
    exact = problem.point(it.stages.Phases(*variables[:3]))
    found = problem.evaluate(variables)
    close(found.value, exact.rate)
    in_phases = 2 * (exact.total.irs.conj() * exact.gradients()[0].irs).imag / math.log(2)
    close_as_vector(variables.with_vector(found.gradient).surface, in_phases, 1e-5)


def test_only_a_declared_objective_on_the_ideal_surface_has_a_closed_form():
    class Renamed(SumRate):
        unit = "b/s/Hz"

    class Mixin:
        def of_rates(self, rates, weights, watts, system):
            return rates.amin(1)

    class Weakest(Mixin, SumRate):
        pass

    bound = it.bind(fading(MISO, 2, 2), MISO)
    objectives = SumRate(), ProportionalFair(), Renamed(), Weakest(), MaxMin(), it.spectral_efficiency
    assert [Problem(bound, x).has_closed_form for x in objectives] == [True] * 3 + [False] * 3
    assert not Problem(bound.changed(surface=Lossy())).has_closed_form
    assert not Problem(bound, scenarios=2).has_closed_form


def test_a_shared_surface_reaches_the_optimum_of_the_sample_average():
    channel, scenarios = fading(SISO, 3 * 5), 5
    problem = Problem(it.bind(channel, SISO), scenarios=scenarios)
    design = problem.design(general.search(problem, 30, 6))
    it.check_design(design, SISO)
    assert torch.equal(design.irs, design.irs[::scenarios].repeat_interleave(scenarios, 0))
    direct, hops = (
        channel.tr.view(3, scenarios, 1),
        (channel.ti.flatten(1) * channel.ir.flatten(1)).view(3, -1, 6),
    )
    phases = (6.3 * torch.rand(3, 6, 32)).requires_grad_()
    optimizer = torch.optim.Adam([phases], 0.1)
    for _ in range(200):
        means = (1 + 0.1 * (direct + hops @ (1j * phases).exp()).abs().square()).log2().mean(1)
        optimizer.zero_grad()
        (-means.sum()).backward()
        optimizer.step()
    close(it.spectral_efficiency(design, channel, SISO).view(3, -1).mean(1), means.amax(1), 1e-3)


@pytest.mark.parametrize("surface", [Lossy(), Active(-70, -110)], ids=repr)
def test_analog_beams_can_be_shared_while_the_baseband_follows_each_scenario(surface):
    system = replace(MISO, surface=surface, analog_bits=3)
    group = fading(system, 2 * 3, users=2)
    problem = Problem(it.bind(group, system), scenarios=3, shared=frozenset({"precoder", "log_gain"}))
    variables = general.search(problem, 6, 2)
    design = problem.design(variables)
    it.check_design(design, system, group)
    assert torch.equal(design.analog_precoder[0], design.analog_precoder[2])
    assert not torch.allclose(design.baseband_precoder[0], design.baseband_precoder[2], rtol=1e-2, atol=0)
    close(problem.value(variables), it.spectral_efficiency(design, group, system).view(2, 3).mean(1), 1e-3)


@pytest.mark.parametrize("step_rule", [adam, coordinate_search])
@pytest.mark.parametrize("name", ["surface", "precoder"])
def test_a_fixed_variable_stays(name, step_rule):
    system = replace(MISO, surface=Lossy())
    problem = Problem(it.bind(fading(system, 3, users=2), system))
    start = start_of(problem)
    problem = replace(problem, fixed={name: getattr(start, name)})
    end = step_rule(problem, start, 5)
    assert torch.equal(getattr(end.at, name), getattr(start, name))
    assert name == "surface" or (end.value > problem.value(start)).all()


@pytest.mark.parametrize("search", [partial(general.search, starts=2), general.quick_search])
@pytest.mark.parametrize("name", ["surface", "precoder"])
def test_a_whole_search_keeps_a_fixed_variable(name, search):
    system = replace(MISO, surface=Lossy(), analog_bits=2)
    problem = Problem(it.bind(fading(system, 3, users=2), system))
    value = getattr(problem.rounded(start_of(problem)), name)
    assert torch.equal(getattr(search(replace(problem, fixed={name: value}), 4), name), value)


def test_the_unit_of_an_objective_does_not_matter():
    class Huge(SumRate):
        def of_rates(self, rates, weights, watts, system):
            return 2.0**80 * rates.sum(1)

    system = replace(MISO, surface=Lossy())
    problem = Problem(it.bind(fading(system, 3, users=2), system))
    start = start_of(problem)
    close(
        adam(replace(problem, objective=Huge()), start, 8).value / 2.0**80,
        adam(problem, start, 8).value,
        1e-3,
    )


def test_what_a_problem_cannot_do_is_refused():
    bound = it.bind(sample(), SMALL)
    with pytest.raises(ValueError, match="irs is no variable"):
        Problem(bound, shared=frozenset({"irs"}))
    with pytest.raises(ValueError, match="no closed-form gradient"):
        Problem(bound, MaxMin()).point(it.stages.Point.subspace(bound.aligned()).latent)


def test_each_channel_takes_its_own_best_starts_into_the_next_round():
    def halve(problem, start, steps):
        return Best(start / 2, -start.abs())

    starts = [torch.tensor(x) for x in ([8.0, 1.0], [4.0, 16.0], [32.0, 2.0])]
    results = multistart(
        Problem(it.bind(sample(2), SMALL)), starts, Round(halve, 1), Round(halve, 1, starts=2)
    )
    assert [x.at.tolist() for x in results] == [[1, 0.25], [2, 0.5]]


def test_wmmse_over_scenarios_stops_where_the_mean_rate_has_no_gradient():
    effective, weights = torch.randn(2, 5, 3, 1, 4, dtype=torch.cdouble), torch.rand(2, 3).double() + 0.5
    precoders = torch.randn(2, 1, 4, 3, dtype=torch.cdouble)
    for _ in range(600):
        precoders = WeightedMMSE(effective, precoders).solved(weights, effective)
    precoders.requires_grad_()
    powers = (effective[:, :, :, 0] @ (precoders / precoders.norm(dim=(2, 3), keepdim=True))).abs().square()
    nats = -(1 - powers.diagonal(dim1=2, dim2=3) / (1 + powers.sum(3))).log()
    close(WeightedMMSE(effective, precoders.detach()).nats, nats, atol=1e-9)
    assert torch.autograd.grad((nats.mean(1) * weights).sum(), precoders)[0].abs().max() < 1e-3


def test_the_irs_update_can_be_replaced(monkeypatch):
    """As docs/architecture.md says. PyTorch then runs in place of the kernels."""
    monkeypatch.delenv("IRSTORCH_BACKEND", raising=False)
    channel, model = scaled(sample(dtype=torch.float32), ti=30), it.UnfoldedRefiner()
    usual, irs_step = model(channel, SMALL), phase_steps.irs_step

    def still(*arguments):
        slope = irs_step(*arguments)
        return slope._replace(step=0 * slope.step)

    monkeypatch.setattr(phase_steps, "irs_step", still)
    start = model.trajectory(channel, SMALL)[0].irs
    close(model(channel, SMALL).irs, start, 1e-5)
    assert (usual.irs - start).abs().max() > 0.1
    assert rate(model, channel, SMALL).mean() < it.spectral_efficiency(usual, channel, SMALL).mean()
