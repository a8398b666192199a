"""The designs for blocks, amplifiers and two sides, and for the further objectives, by outside evidence."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.objectives import EnergyEfficiency, MaxMin, MinPower, SumRate, radiated_watts
from irstorch.surfaces import STAR, Active, BeyondDiagonal, Lossy
from tests.helpers import SMALL, build, close, rate, sample, scaled
from tests.physics.test_connected_surfaces import each_surface
from tools.channel_mix import problem_batch

SISO = it.System((1, 1), (1, 1), (12, 1), 1, 1, 1, power_dbm=30, noise_dbm=40)
MISO = it.System((3, 1), (1, 1), (8, 1), 3, 1, 1, power_dbm=30, noise_dbm=30)
GIVEN_THE_CHANNEL = [name for name, kind in MODELS.items() if not hasattr(kind, "acquire")]


def fading(system, count=8, losses_db=(0, 0, 0), **options):
    source = it.SyntheticChannels(it.Rician(0, losses_db), system=system, seed=3, **options)
    return source.draw("test", torch.arange(count))[0]


def best(channel, system, objective, steps=20, starts=2):
    design = it.Converged(steps, starts, objective)(channel, system)
    it.check_design(design, system, channel)
    return design


@each_surface
@pytest.mark.parametrize("name", GIVEN_THE_CHANNEL)
@pytest.mark.slow
def test_every_model_gives_a_feasible_design(name, surface):
    system = replace(
        SMALL, surface=surface, subcarriers=2, irs_bits=None if isinstance(surface, BeyondDiagonal) else 2
    )
    channel, model = (
        scaled(sample(4, dtype=torch.float32), ti=30),
        it.Converged(1, 1) if name == "converged" else build(name),
    )
    for given in (channel, *[it.group_users(channel.dense(system), 2, sides=[0, 1])] * ENTRIES[name].groups):
        with torch.inference_mode():
            design = model(given, system)
        it.check_design(design, system, given)
        assert (it.spectral_efficiency(design, given, system) > 0).all()


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("size", [1, 2, 12])
@pytest.mark.slow
def test_blocks_reach_their_optimum_for_single_antennas(size, symmetric):
    system = replace(SISO, surface=BeyondDiagonal(size, symmetric))
    channel = fading(system)
    into, out = (hop.reshape(8, -1, size).norm(dim=2) for hop in channel[1:])
    optimum = (channel.tr.abs().flatten() + (into * out).sum(1)).square() / 10
    for model, least in ((it.Converged(10, 2), 0.999), (it.pretrained("unfolded"), 0.99)):
        share = (rate(model, channel, system).exp2() - 1) / optimum
        assert least < share.min() <= share.max() < 1.0001


@pytest.mark.parametrize(("surface_dbm", "noise_dbm"), [(40, 10), (70, 30), (30, 40)])
@pytest.mark.slow
def test_amplifiers_reach_their_optimum_for_single_antennas(surface_dbm, noise_dbm):
    system = replace(SISO, surface=Active(surface_dbm, noise_dbm))
    channel, (budget, added) = (
        fading(system, block_direct=True),
        10 ** (np.array([surface_dbm, noise_dbm]) / 10 - 3),
    )
    g, f = (hop.flatten(1).abs().square() for hop in channel[1:])
    optimum = (f * g / (added * f + 10 * (g + added) / budget)).sum(1)
    share = (rate(it.Converged(40, 2), channel, system).exp2() - 1) / optimum
    assert 0.995 < share.min() <= share.max() < 1.0002


def test_a_gain_limit_with_power_to_spare_is_the_ideal_surface_scaled():
    system = replace(SISO, surface=Active(80, -100, max_gain_db=6))
    channel = fading(system)
    reflected = 10**0.3 * (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1)
    optimum = (channel.tr.abs().flatten() + reflected).square() / 10
    assert ((rate(it.Converged(20, 2), channel, system).exp2() - 1) / optimum).min() > 0.995


def test_noisy_amplifiers_are_turned_down_beside_a_strong_direct_link():
    """With power to spare, each element is one more antenna with its own noise, and the SNRs add."""
    system = replace(SISO, noise_dbm=30, surface=Active(90, 40))
    channel = fading(system, losses_db=(-10, 0, 0))
    optimum = channel.tr.abs().flatten().square() + channel.ti.flatten(1).abs().square().sum(1) / 10
    share = (rate(it.Converged(60, 2), channel, system).exp2() - 1) / optimum
    assert 0.99 < share.min() <= share.max() < 1.0002


@pytest.mark.slow
def test_the_orderings_of_theory():
    group = fading(MISO, 4, users=3, sides=[0, 1, 1])
    stars = [None, STAR(switching=True), STAR(coupled=True), STAR()]
    rates = torch.stack([rate(it.Converged(8, 2), group, replace(MISO, surface=s)) for s in stars])
    assert (rates.diff(dim=0) >= 0).all()
    assert (rates.diff(dim=0).mean(1) > 0).all()
    system = replace(MISO, rx=(2, 1), rx_chains=2, streams=2)
    blocks = [None, *map(BeyondDiagonal, (2, 4, 8)), BeyondDiagonal(8, symmetric=False)]
    rates = torch.stack(
        [rate(it.Converged(20, 2), fading(system), replace(system, surface=s)) for s in blocks]
    )
    assert (rates.diff(dim=0) > -1e-3).all()


def test_the_four_rates_of_zhao_and_others():
    """Theirs are means of 100 draws, and ours of 24. The differences between surfaces vary far less."""
    system = it.System((4, 1), (4, 1), (128, 1), 4, 4, 4, snr_db=85)
    channel = fading(system, 24, (65, 54, 46))
    assert abs(rate(it.NoIRS(), fading(system, 2000, (65, 54, 46)), system).mean() - 22.20) < 0.4
    assert abs(rate(it.Converged(30, 4), channel, system).mean() - 29.16) < 0.5
    for size, published in ((4, 32.12), (128, 34.04)):
        blocks = replace(system, surface=BeyondDiagonal(size, symmetric=False))
        assert abs(rate(it.GeneralRefiner(20 if size == 4 else 2), channel, blocks).mean() - published) < 0.5


@pytest.mark.slow
def test_the_two_powers_of_bjornson_and_others():
    system = it.System((1, 1), (1, 1), (100, 1), 1, 1, 1, power_dbm=30, noise_dbm=-94)
    direct = 5 - 35.11 - 36.7 * math.log10(math.hypot(80, 10))
    into, out = 10 - 37.54 - 22 * math.log10(80), 5 - 37.54 - 22 * math.log10(10)
    phases = torch.rand(201, generator=torch.Generator().manual_seed(0)) * 2j * math.pi
    tr, ti, ir = (
        10 ** (db / 20) * x.exp()
        for db, x in zip((direct, into, out), phases.split([1, 100, 100]), strict=True)
    )
    for on, published in ((0, 17.83), (1, 0.45)):
        channel = it.DenseChannel(tr.view(1, 1, 1), ti.view(1, -1, 1), on * ir.view(1, 1, -1))
        models = {"": it.Converged(10, 2, MinPower(4))}
        (row,) = compare(
            models, it.StoredChannels(channel), system, split="all", objective=MinPower(4)
        ).rows()
        assert row["objective"] == pytest.approx(published, abs=0.01)


def least_watts(rows, sinr):
    """The fixed point of Rashid-Farrokhi, Liu and Tassiulas, for ``[U, Nt]`` channels over unit noise."""
    powers = np.zeros(len(rows))
    for _ in range(3000):
        received = np.linalg.inv(np.eye(rows.shape[1]) + (rows.conj().T * powers) @ rows)
        powers = 1 / ((1 + 1 / sinr) * np.einsum("ui,ij,uj->u", rows, received, rows.conj()).real)
    return powers.sum()


def test_power_control_is_the_known_optimum_and_outages_are_counted():
    group = fading(MISO, 8, (-5, 0, 300), users=3)
    watts = np.array([least_watts(rows, 1.5) for rows in group.links.tr[:, :, 0, 0].cdouble().numpy()])
    assert 0 < (watts > 1).sum() < 8
    objective, source = MinPower(math.log2(2.5)), it.StoredChannels(group)
    models = {"least": it.Converged(4, 1, objective), "full": it.ZeroForcing()}
    result = compare(models, source, MISO, split="all", objective=objective)
    served, found = watts <= 1, result.objectives["least"]
    assert (np.isnan(found) == ~served).all()
    assert found[served] == pytest.approx(10 * np.log10(watts[served]) + 30, abs=0.005)
    row = result.rows()[0]
    assert (row["unserved"], row["objective"]) == pytest.approx(
        (1 - served.mean(), np.where(served, found, 30).mean())
    )
    assert "MinPower (dBm)" in repr(result)
    assert "unserved" in repr(result)
    weakest = MaxMin()(best(group, MISO, MaxMin(), 4), group, MISO)
    for rows, own in zip(group.links.tr[:, :, 0, 0].cdouble().numpy(), weakest.tolist(), strict=True):
        assert least_watts(rows, 2**own - 1) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    "surface", [Lossy(), BeyondDiagonal(2), Active(35, 10), STAR(switching=True)], ids=repr
)
@pytest.mark.slow
def test_min_power_meets_its_targets_on_every_surface(surface):
    system = it.System((4, 1), (3, 1), (8, 1), 4, 2, 2, 2, power_dbm=40, noise_dbm=20, surface=surface)
    group, objective = fading(system, 3, users=2, sides=[0, 1]), MinPower(2.5)
    for model in (it.Converged(4, 1, objective), it.GeneralRefiner(3, objective=objective)):
        design = model(group, system)
        it.check_design(design, system, group)
        rates = it.user_rates(design, group, system)
        assert 2.5 * 0.999 <= rates.min() <= rates.max() < 2.5 * 1.01
        close(
            -objective(design, group, system).detach(),
            10 * radiated_watts(design, group, system).detach().log10() + 30,
            1e-5,
        )


def test_efficiency_chooses_its_power():
    system, objective = replace(SISO, power_dbm=60), EnergyEfficiency(0.5, 1.0, 0.1)
    channel = fading(system)
    gain = (
        (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1) + channel.tr.abs().flatten()
    ).square() / 10
    watts = torch.logspace(-3, 3, 3000)[:, None]
    optimum = (200e6 * (1 + gain * watts).log2() / (watts / 0.5 + 1 + 12 * 0.1)).amax(0)
    close(objective(best(channel, system, objective), channel, system) / optimum, torch.ones(8), 1e-3)


def plain_search(group, system, objective, starts=4, steps=400):
    """Adam on raw precoders and coefficients, for users with one antenna."""
    tr, ti, ir = (x[:, :, 0].repeat(starts, 1, 1, 1) for x in group.links)
    surface, generator = system.surface, torch.Generator().manual_seed(0)
    shape = {Active: (8,), BeyondDiagonal: (2, 4, 4), STAR: (2, 8)}[type(surface)]
    sizes = (len(tr), *shape), (len(tr), 3, group.users)
    raw, beams = (
        torch.randn(size, generator=generator, dtype=torch.cfloat).requires_grad_() for size in sizes
    )
    optimizer, found = torch.optim.Adam([raw, beams], 0.2), torch.zeros(len(tr))
    for step in range(steps):
        f, noise = beams / beams.norm(dim=(1, 2), keepdim=True), 1
        fields = ti[:, 0] @ f
        if isinstance(surface, BeyondDiagonal):
            received = ir[:, :, 0] @ (
                (raw - raw.mH).mul(0.5).matrix_exp() @ fields.unflatten(1, (2, 4))
            ).flatten(1, 2)
        elif isinstance(surface, STAR):
            received = (ir[:, :, 0] * (raw / raw.norm(dim=1, keepdim=True))[:, [0, 1, 1]]) @ fields
        else:  # it sends ten watts, and adds a tenth of one
            c = raw * (10 / (raw.abs().square() * (fields.abs().square().sum(2) + 0.1)).sum(1, True)).sqrt()
            received, noise = (
                (ir[:, :, 0] * c[:, None]) @ fields,
                1 + 0.1 * (ir[:, :, 0] * c[:, None]).abs().square().sum(2),
            )
        powers = (tr[:, :, 0] @ f + received).abs().square()
        rates = -(1 - powers.diagonal(dim1=1, dim2=2) / (powers.sum(2) + noise)).log2()
        softness = 0.3 * (1 - step / steps) + 1e-3
        summed = isinstance(objective, SumRate)
        found = found.maximum((rates.sum(1) if summed else rates.amin(1)).detach())
        optimizer.param_groups[0]["lr"] = 0.2 * (1 - step / steps)
        optimizer.zero_grad()
        (-rates if summed else softness * (-rates / softness).logsumexp(1)).sum().backward()
        optimizer.step()
    return found.view(starts, -1).amax(0)


@pytest.mark.parametrize("objective", [SumRate(), MaxMin()], ids=repr)
@pytest.mark.parametrize("surface", [BeyondDiagonal(4, False), Active(40, 20), STAR()], ids=repr)
@pytest.mark.slow
def test_converged_matches_an_independent_search(surface, objective):
    system = replace(MISO, surface=surface)
    group = fading(system, 6, users=3, sides=[0, 1, 1] if isinstance(surface, STAR) else None)
    ours, theirs = (
        objective(best(group, system, objective, starts=12), group, system),
        plain_search(group, system, objective),
    )
    assert 0.99 < ours.mean() / theirs.mean() < 1.03


@pytest.mark.slow
@pytest.mark.parametrize(("noise_dbm", "direct_loss_db"), [(30, 0), (45, 0), (25, 20)])
def test_the_efficiency_of_four_users_on_a_lossy_surface_matches_multistart_adam(noise_dbm, direct_loss_db):
    system = it.System((4, 1), (1, 1), (4, 4), 4, 1, 1, power_dbm=40, noise_dbm=noise_dbm, surface=Lossy())
    group, objective = fading(system, 10, (direct_loss_db, 0, 0), users=4), EnergyEfficiency(0.4, 1, 0.005)
    tr, ti, ir = (x[:, :, 0].repeat(24, 1, 1, 1) for x in group.links)
    phases, level = 6.3 * torch.rand(len(tr), 16), -6 * torch.rand(len(tr))
    leaves = [x.requires_grad_() for x in (phases, level, torch.randn(len(tr), 4, 4, dtype=torch.cfloat))]
    optimizer, found = torch.optim.Adam(leaves), torch.zeros(len(tr))
    for step in range(400):
        rows = tr[:, :, 0] + (ir[:, :, 0] * system.surface.response(phases, system)[:, None]) @ ti[:, 0]
        watts, beams = 10 * level.sigmoid(), leaves[2] / leaves[2].norm(dim=(1, 2), keepdim=True)
        powers = (rows @ beams).abs().square() * (watts / 10 ** (noise_dbm / 10 - 3))[:, None, None]
        rates = -(1 - powers.diagonal(dim1=1, dim2=2) / (powers.sum(2) + 1)).log2()
        values = 200e6 * rates.sum(1) / (watts / 0.4 + 1 + 16 * 0.005)
        found, optimizer.param_groups[0]["lr"] = found.maximum(values.detach()), 0.2 * (1 - step / 400)
        optimizer.zero_grad()
        (-values.log()).sum().backward()
        optimizer.step()
    ours = objective(it.Converged(objective=objective)(group, system), group, system)
    assert 0.99 < ours.mean() / found.view(24, -1).amax(0).mean() < 1.03


def test_the_gradient_through_many_steps_stays_finite_at_a_high_snr():
    """Unclipped, it grows to over 1e19 on this batch, and its norm overflows."""
    (channel, system, objective), model = problem_batch("train", 120, 24), it.pretrained("general")
    model.objective = objective
    it.SpectralEfficiencyLoss(objective)(model(channel, system), channel, system).backward()
    assert 0 < torch.cat([x.grad.flatten() for x in model.parameters()]).norm() < 1e6


@pytest.mark.parametrize("objective", [MaxMin(), MinPower(1), EnergyEfficiency(0.5, 1, 0)], ids=repr)
@pytest.mark.parametrize("surface", [BeyondDiagonal(2), Active(35, 10), STAR(coupled=True)], ids=repr)
def test_training_has_finite_gradients_even_with_a_user_out_of_reach(surface, objective):
    system, model = replace(MISO, surface=surface), it.GeneralRefiner(3, objective=objective)
    group = fading(system, 3, users=2)
    group.links.tr[0, 0], group.links.ir[0, 0] = 0, 0
    design = model(group, system)
    it.check_design(design, system, group)
    it.SpectralEfficiencyLoss(objective)(design, group, system).backward()
    assert model.control.out.weight.grad.isfinite().all()
    assert model.control.out.weight.grad.any()
