"""Designs made of parts: ``TwoStage``, and the start and the step rule of ``UnfoldedRefiner``."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

import irstorch as it
from irstorch import stages, surfaces
from irstorch.models.csi.two_stage import STEPS
from tests.helpers import SMALL, close, rate, sample, scaled, shuffled_and_padded
from tests.models.test_contract import AWKWARD
from tests.physics.test_architectures import SUB, SYSTEMS

EACH_STEP = [{"beams": "subspace"} | {kind: name} for kind, names in STEPS.items() for name in names]
each_step = pytest.mark.parametrize("steps", EACH_STEP, ids=lambda steps: "+".join(steps.values()))
HARDWARE = SYSTEMS | {
    "few_bit": replace(SMALL, subcarriers=3, analog_bits=1, irs_bits=1),
    "lossy": replace(SMALL, surface=surfaces.Lossy()),
    "blocks": replace(SUB, surface=surfaces.BeyondDiagonal(4)),
    "squint": replace(SMALL, subcarriers=2, squint=True, bandwidth_hz=4e9),
    "one_antenna": it.System((1, 1), (1, 1), (1, 1), 1, 1, 1, power_dbm=90),
}


@each_step
def test_each_step_keeps_to_any_hardware(steps):
    channel = sample(3, dtype=torch.float32)
    for system in HARDWARE.values():
        with torch.inference_mode():
            design = it.TwoStage(**steps)(channel, system)
        it.check_design(design, system)
        assert (it.spectral_efficiency(design, channel, system) > 0).all()


@each_step
@pytest.mark.parametrize("system", [SMALL, replace(SUB, subcarriers=2)], ids=["full", "sub_connected"])
@pytest.mark.slow
def test_each_step_takes_awkward_channels_and_any_power(steps, system):
    model = it.TwoStage(**steps)
    for change in AWKWARD.values():
        it.check_design(model(change(sample(3, dtype=torch.float32)), system), system)
    if steps.get("irs") == "random":
        return
    for own in (replace(system, power_dbm=power_dbm) for power_dbm in (0, 110)):
        close(rate(model, sample(dtype=torch.float32), own).mean(), rate(model, sample(), own).mean(), 1e-2)
    close(rate(model, shuffled_and_padded(sample()), system), rate(model, sample(), system), 1e-4)
    assert model(it.SalehValenzuela().sample(2, device="meta"), system).baseband_precoder.is_meta


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (it.Expert(), ("aligned", "paths", "paper")),
        (it.NoIRS(), ("off", "paths", "paper")),
        (it.RandomIRS(3), (partial(stages.random_irs, seed=3), "paths", "paper")),
        (it.GMD(), ("aligned", "omp", "gmd")),
    ],
)
@pytest.mark.parametrize("system", [SMALL, SUB])
def test_the_named_models_are_their_steps_called_one_by_one(model, steps, system):
    irs, beams, baseband = (own.get(step, step) for own, step in zip(STEPS.values(), steps, strict=True))
    channel = sample()
    bound = it.bind(channel, system)
    total = bound.reflect(irs(bound))
    expected = it.spectral_efficiency(baseband(total, *beams(total)), channel, system)
    close(rate(model, channel, system), expected)
    close(rate(it.TwoStage(*steps), channel, system), expected)


def test_a_replaced_step_of_the_expert_takes_effect():
    model, channel = it.Expert(), sample(dtype=torch.float32)
    model.baseband = stages.whitened_design
    close(rate(model, channel, SMALL), rate(it.TwoStage(), channel, SMALL), 1e-5)


class Offsets(nn.Module):
    """An IRS that starts off the aligned one."""

    def __init__(self):
        super().__init__()
        self.offsets = nn.Parameter(torch.randn(20, dtype=torch.float32))

    def forward(self, bound):
        return stages.align_irs(bound) * (1j * self.offsets).exp()


class Beams(nn.Module):
    """Beams of any modulus."""

    def __init__(self):
        super().__init__()
        self.tx, self.rx = (nn.Parameter(torch.randn(*shape, 2) / 3) for shape in ((12, 4), (6, 3)))

    def forward(self, total):
        pairs = zip(stages.subspace_beams(total.detached()), (self.tx, self.rx), strict=True)
        return [beams + torch.view_as_complex(own) for beams, own in pairs]


@pytest.mark.parametrize("system", [SMALL, SUB], ids=["full", "sub_connected"])
@pytest.mark.parametrize(
    "steps",
    [
        *({"irs": Offsets, "beams": name} for name in STEPS["beams"]),
        *({"beams": Beams, "baseband": name} for name in STEPS["baseband"]),
    ],
    ids=lambda steps: "+".join(getattr(step, "__name__", step) for step in steps.values()),
)
@pytest.mark.slow
def test_a_network_in_one_step_learns_through_the_other_two(steps, system):
    model = it.TwoStage(**{kind: step() if isinstance(step, type) else step for kind, step in steps.items()})
    channel, system = scaled(sample(16, dtype=torch.float32), tr=0.1), replace(system, power_dbm=80)
    before, optimizer = rate(model, channel, system).mean(), torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(15):
        optimizer.zero_grad()
        it.SpectralEfficiencyLoss()(model(channel, system), channel, system).backward()
        optimizer.step()
    it.check_design(model(channel, system), system)
    assert rate(model, channel, system).mean() > 1.03 * before


@pytest.mark.parametrize("system", [replace(SMALL, analog_bits=2, irs_bits=2), SUB])
def test_your_own_steps_are_projected_only_where_they_are_infeasible(system):
    def beams(total):
        return [own * torch.tensor([1, 1, 1j + 2, 1j + 2])[:, None, None] for own in stages.sic_beams(total)]

    def irs(bound):
        return stages.align_irs(bound) * torch.tensor([1, 1, 0, 3])[:, None]

    channel = sample()
    design, usual = it.TwoStage(irs, beams)(channel, system), it.TwoStage("aligned", "sic")(channel, system)
    it.check_design(design, system)
    close(design.irs, usual.irs * torch.tensor([1, 1, 0, 1])[:, None], 1e-9)
    close(design.analog_precoder[:2], usual.analog_precoder[:2], 1e-6)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"beams": "altmin"}, "beams.*pe_altmin, mo_altmin"),
        ({"irs": Offsets}, "if not a function or a module"),
        ({"irs": lambda bound: torch.zeros(4, 20)}, "must return complex values"),
        ({"beams": lambda total: stages.select_beams(total)[::-1]}, r"step beams has shape \[4, 6, 3\]"),
        ({"beams": lambda total: stages.select_beams(total)[0]}, "must return a pair"),
    ],
)
def test_a_wrong_step_is_named(steps, message):
    with pytest.raises(ValueError, match=message):
        it.TwoStage(**steps)(sample(), SMALL)


@pytest.mark.parametrize("system", [SMALL, SUB], ids=["full", "sub_connected"])
def test_the_unfolded_refiner_takes_its_start_and_its_step_rule(system):
    channel, start = sample(), it.TwoStage("manifold", "omp")
    still = it.UnfoldedRefiner(
        start=start, step_rule=lambda point, *_: stages.Phases(*(0 * x for x in point.phases))
    )
    assert not list(still.parameters())
    close(rate(still, channel, system), rate(start, channel, system), 1e-6)

    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.sizes = nn.Parameter(torch.full((3,), 0.2))

        def forward(self, point, previous, step):
            assert (previous is None) == (step == 0)
            return stages.Phases(*(self.sizes[step] * x for x in point.step(point.slopes())))

    model = it.UnfoldedRefiner(3, start=lambda bound: start(bound, bound.system), step_rule=Scaled())
    rates = model.rate(channel, system)
    rates.sum().backward()
    assert rates.mean() > 1.002 * rate(start, channel, system).mean()
    assert (model.step_rule.sizes.grad > 0).all()
    with pytest.raises(ValueError, match=r"step_rule must return irstorch\.stages\.Phases"):
        it.UnfoldedRefiner(step_rule=lambda point, *_: point.phases.irs)(channel, system)
