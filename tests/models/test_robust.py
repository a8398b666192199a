"""The designs for imperfect CSI."""

import math
from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch import stages
from irstorch.evaluation import compare
from irstorch.physics import frequencies_of
from tests.helpers import SMALL, close, rate, sample, shuffled_and_padded
from tests.models.test_contract import AWKWARD, SYSTEMS, check_design

MODELS = {"robust": lambda: it.pretrained("robust"), "sample_average": lambda: it.SampleAverage(3, 2)}
each_model = pytest.mark.parametrize("name", MODELS)


def told(name):
    return MODELS[name]().with_errors(angle_error_deg=10, gain_error=0.2)


@each_model
@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_a_widened_design_keeps_to_the_hardware(name, system):
    channel = sample(5, dtype=torch.float32, paths=(5, 3, 4))
    with torch.inference_mode():
        assert (check_design(name, told(name)(channel, system), channel, system) > 0).all()


@each_model
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_estimates_give_finite_designs_and_gradients(name, case):
    channel, model = AWKWARD[case](sample(3, dtype=torch.float32)), told(name)
    rates = check_design(name, model(channel, it.System()), channel, it.System())
    if rates.requires_grad:
        rates.sum().backward()
    assert all(x.grad.isfinite().all() for x in model.parameters())


def test_the_order_and_the_padding_of_paths_change_nothing():
    channel, model = sample(paths=(5, 3, 4)), told("robust")
    close(rate(model, shuffled_and_padded(channel), SMALL), rate(model, channel, SMALL), 1e-5)


@each_model
def test_a_design_depends_on_no_other_channel(name):
    channel, model = sample(3), told(name)
    close(rate(model, channel.take(slice(1, 2)), SMALL), rate(model, channel, SMALL)[1:2], 1e-5)


def test_the_spread_of_the_irs_beam_is_that_of_drawn_errors():
    system, one = it.System(irs=(12, 20)), sample(1, 3, paths=1)
    many = it.perturb(one.take(torch.zeros(40_000, dtype=torch.long)), angle_error_deg=0.5)
    arriving = frequencies_of(many.ti.aoa_az, many.ti.aoa_zen, system.irs_pitch)
    leaving = frequencies_of(many.ir.aod_az, many.ir.aod_zen, system.irs_pitch)
    beamwidths = (arriving - leaving)[:, 0] * torch.tensor(system.irs)
    bound = it.bind(one, system)
    xx, yy, xy = stages.uncertainty_of(bound, stages.align_irs(bound), 0.5, 0).irs_spreads[0].tolist()
    root, expected = torch.tensor([[xx, xy], [xy, yy]]), beamwidths.T.cov()
    close(root @ root, expected, 0, 0.02 * math.sqrt(expected.det()))


def test_with_perfect_csi_the_weights_change_nothing():
    channel = sample(8)
    close(rate(it.pretrained("robust"), channel, SMALL), rate(it.RobustRefiner(), channel, SMALL), 1e-6)
    close(rate(it.SampleAverage(5), channel, SMALL), rate(it.Converged(5), channel, SMALL))


@pytest.mark.parametrize(
    ("angle_error_deg", "changes", "least"),
    [(10, {}, 1.2), (10, {"power_dbm": 60}, 1.07), (6, {"irs": (28, 28)}, 1.1), (0, {}, 0.98)],
)
def test_the_shipped_weights_gain_on_a_design_that_trusts_the_estimate(angle_error_deg, changes, least):
    models = {"robust": it.pretrained("robust"), "trusting": it.pretrained("unfolded")}
    source = it.SyntheticChannels(angle_error_deg=angle_error_deg)
    rates = compare(models, source, replace(it.System(), **changes), 600).rates
    assert rates["robust"].mean() > least * rates["trusting"].mean()


def test_the_search_gains_on_its_start_and_that_on_the_expert():
    models = {"expert": it.Expert(), "start": it.SampleAverage(0), "search": it.SampleAverage(40, 4)}
    result = compare(
        models, it.SyntheticChannels(angle_error_deg=10), it.System(power_dbm=60), 96, baseline="start"
    )
    expert, _, search = result.rows()
    assert expert["gain"] < -expert["gain_ci95"]
    assert search["gain"] > search["gain_ci95"]


def test_an_evaluation_tells_a_model_the_errors_unless_it_has_its_own():
    model, source = it.pretrained("robust"), it.SyntheticChannels(angle_error_deg=10)
    models = {"plain": model, "same": model.with_errors(10), "none": model.with_errors(0)}
    rates = compare(models, source, SMALL, 16).rates
    close(rates["plain"], rates["same"])
    assert abs(rates["plain"] - rates["none"]).max() > 0.01
    assert not model.errors


@each_model
def test_an_estimate_without_angles_is_refused(name):
    with pytest.raises(ValueError, match="needs path angles"):
        told(name)(it.perturb(sample(), nmse=0.1, system=SMALL), SMALL)
