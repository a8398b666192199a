"""The learned models, with and without their shipped weights."""

import pytest
import torch

import irstorch as it
from irstorch.evaluation.statistics import mean_and_ci95
from tests.helpers import SMALL, close, rate, sample


def fresh(count, **settings):
    return sample(count, 7, torch.float32, **settings)


@pytest.mark.parametrize("kind", [it.ResidualRefiner, it.UnfoldedRefiner])
@pytest.mark.parametrize(
    "system", [it.System(power_dbm=20), it.System(power_dbm=60), SMALL, it.System(irs_bits=1, analog_bits=2)]
)
def test_untrained_refiners_are_no_worse_on_any_channel(kind, system):
    channel, model = fresh(100), kind()
    assert isinstance(model.expert, it.Expert)
    floor = rate(it.Expert(), channel, system).maximum(rate(it.Subspace(), channel, system))
    assert (rate(model, channel, system) >= floor * (1 - 1e-4)).all()


@pytest.mark.parametrize("power_dbm", [40, 50, 60])
@pytest.mark.slow
def test_shipped_weights_come_close_to_converged(power_dbm):
    channel, system = fresh(400), it.System(power_dbm=power_dbm)
    converged = rate(it.Converged(), channel, system).mean()
    for name, untrained, share in (
        ("residual", it.ResidualRefiner(), 0.98),
        ("unfolded", it.UnfoldedRefiner(), 0.99),
    ):
        learned = rate(it.pretrained(name), channel, system).mean()
        assert share * converged < learned < converged
        assert learned > rate(untrained, channel, system).mean()


@pytest.mark.slow
def test_unfolded_carries_over_to_munich():
    channel, system = it.load_channels(it.munich_path()), it.System(power_dbm=30)
    assert (
        rate(it.pretrained("unfolded"), channel, system).mean()
        > 0.98 * rate(it.Converged(), channel, system).mean()
    )


@pytest.mark.parametrize("name", ["residual", "unfolded"])
@pytest.mark.parametrize(
    "settings",
    [
        {"irs": (32, 24), "tx": (12, 6)},
        {"irs": (6, 5), "rx": (6, 6), "rx_chains": 6},
        {"subcarriers": 32},
        {"irs_bits": 1, "analog_bits": 3},
    ],
)
def test_shipped_weights_beat_subspace_elsewhere(name, settings):
    channel, system = fresh(64, paths=6), it.System(power_dbm=50, **settings)
    gain, half = mean_and_ci95(
        (rate(it.pretrained(name), channel, system) - rate(it.Subspace(), channel, system)).numpy()
    )
    assert gain > half


def test_trajectory_rises_to_the_design():
    channel, system, model = fresh(16), it.System(power_dbm=60), it.pretrained("unfolded")
    with torch.no_grad():
        rates = torch.stack(
            [it.spectral_efficiency(d, channel, system) for d in model.trajectory(channel, system)]
        )
    assert len(rates) == 6
    assert (rates.diff(dim=0) > -1e-4).all()
    assert (rates.mean(1).diff() > 0).all()
    close(rates[-1], rate(model, channel, system))


def train(model, system, steps, error_deg=0):
    optimizer, loss = torch.optim.Adam(model.parameters(), 0.02), it.SpectralEfficiencyLoss()
    for step in range(steps):
        channel = sample(32, 1000 + step, torch.float32)
        optimizer.zero_grad()
        loss(model(it.perturb(channel, 0, error_deg), system), channel, system).backward()
        optimizer.step()
    return model


@pytest.mark.parametrize(
    "system", [it.System(power_dbm=60), it.System(irs_bits=1, analog_bits=3)], ids=["continuous", "few_bit"]
)
def test_a_few_steps_of_training_raise_the_rate(system):
    channel = fresh(128)
    before = rate(it.ResidualRefiner(), channel, system).mean()
    steps = 40 if system.irs_bits else 25  # on a grid the rate swings by 3% for the first 25
    assert rate(train(it.ResidualRefiner(), system, steps), channel, system).mean() > 1.005 * before


@pytest.mark.slow
def test_training_on_angle_errors_beats_converged_on_the_same_estimates():
    channel, system = fresh(2048), it.System()
    estimate = it.perturb(channel, 0, 5)
    models = train(it.ResidualRefiner(hedge=True), system, 80, error_deg=5), it.Converged(40, 4)
    with torch.no_grad():
        learned, converged = (
            it.spectral_efficiency(model(estimate, system), channel, system) for model in models
        )
    gain, half = mean_and_ci95((learned - converged).numpy())
    assert gain > half
