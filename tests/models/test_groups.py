"""Several users."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.models.registry import ENTRIES
from irstorch.physics.propagation.channel import map_tensors
from irstorch.physics.propagation.tracks import flat_design
from tests.helpers import SMALL, build, close, rate, sample, scaled, with_gradients

NAMES = [name for name, entry in ENTRIES.items() if entry.groups and not (entry.task or entry.tracks)]
SINGLE = it.System(rx=(1, 1), rx_chains=1, streams=1)
OFDM = replace(SMALL, subcarriers=2, power_dbm=85)


def dense_rates(design, group, system):
    tr, ti, ir = (x.unflatten(0, (group.samples, -1)).numpy() for x in group.flat().dense(system))
    irs, analog, send, combiner, receive = (part.detach().resolve_conj().numpy() for part in design)
    rates, noise = np.zeros(tr.shape[:3]), 10 ** (system.noise_dbm / 10 - 3)
    for b, u, k in np.ndindex(rates.shape):
        w = combiner[b, u] @ receive[b, u, k]
        received = w.conj().T @ (tr[b, u, k] + ir[b, u, k] * irs[b] @ ti[b, 0, k]) @ analog[b] @ send[b, k]
        own = received[:, u * system.streams : (u + 1) * system.streams]
        everything = noise * w.conj().T @ w + received @ received.conj().T
        rates[b, u, k] = np.log2(
            np.linalg.det(everything).real / np.linalg.det(everything - own @ own.conj().T).real
        )
    return rates.mean(2)


@pytest.mark.parametrize("dense", [False, True])
def test_rates_against_a_dense_calculation(dense):
    channel, weights = sample(6), torch.tensor([[1, 0.5, 2], [0, 1, 3]], dtype=torch.float64)
    group = it.group_users(channel, 3, weights)
    design = it.ZeroForcing()(group, OFDM)
    design = map_tensors(design, lambda x: x + 0.3 * x.abs().mean() * torch.randn_like(x))
    scored = it.group_users(channel.dense(OFDM), 3, weights) if dense else group
    expected = dense_rates(design, group, OFDM)
    close(it.user_rates(design, scored, OFDM), expected, 1e-6)
    close(it.spectral_efficiency(design, scored, OFDM), (expected * weights.numpy()).sum(1), 1e-6)


@pytest.mark.parametrize("name", ["expert", "unfolded", "converged", "random_irs"])
def test_a_group_of_one_is_a_single_user(name):
    close(rate(build(name), it.group_users(sample(), 1), OFDM), rate(build(name), sample(), OFDM))


AWKWARD = {
    "more_streams_than_chains": lambda c: it.group_users(c, 6),
    "same_spot": lambda c: it.group_users(c.take(torch.tensor([0, 0, 0, 1, 1, 1])), 3),
    "no_path": lambda c: it.group_users(
        scaled(c, **dict.fromkeys(("tr", "ir"), torch.arange(6)[:, None] % 3)), 3
    ),
    "zero_weight": lambda c: it.group_users(c, 2, [0, 1]),
    "matrices": lambda c: it.group_users(c.dense(OFDM), 2),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_awkward_groups_get_feasible_designs_and_finite_gradients(name, case):
    system = replace(OFDM, irs_bits=2, analog_bits=2) if case == "matrices" else OFDM
    channel, leaves = with_gradients(sample(6, dtype=torch.float32))
    group, model = AWKWARD[case](channel), build(name)
    design = model(group, system)
    it.check_design(design, system)
    rates = it.user_rates(design, group, system)
    rates.sum().backward()
    assert all(x.grad.isfinite().all() for x in (*leaves, *model.parameters()) if x.grad is not None)
    assert (rates.sum(1) > 0).all()
    if case in ("no_path", "zero_weight"):
        assert (rates[:, 0] < 1e-2).all()


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_groups_get_feasible_designs_on_two_timescales(case):
    group = AWKWARD[case](sample(6, dtype=torch.float32))
    tracks = it.group_frames(group.take(torch.tensor([0, 0])), 2)
    design = flat_design(it.TwoTimescale(steps=4, starts=2)(tracks, OFDM), tracks)
    it.check_design(design, OFDM)
    assert (it.spectral_efficiency(design, tracks.flat(), OFDM) > 0).all()


@pytest.mark.parametrize("name", ["zero_forcing", "multiuser"])
def test_the_order_of_users_does_not_matter(name):
    group, system, order = (
        it.group_users(sample(12), 4, [1, 2, 1.5, 1.2]),
        replace(SINGLE, power_dbm=65),
        [2, 0, 3, 1],
    )
    with torch.no_grad():
        plain, turned = (
            it.user_rates(build(name)(g, system), g, system)
            for g in (group, map_tensors(group, lambda x: x[:, order]))
        )
    close(turned, plain[:, order], 1e-5)


def test_orthogonal_users_get_the_water_filled_rates():
    system = it.System((3, 1), (1, 1), (1, 1), 3, 1, 1, power_dbm=0, noise_dbm=0)
    gains, nothing = torch.tensor([20.0, 5.0, 0.5]), torch.zeros(3, 1, 1, 3, dtype=torch.cfloat)
    channel = it.DenseChannel(gains.sqrt().diag()[:, None, None] + nothing, nothing, nothing[..., :1])
    level = (1 + 1 / 20 + 1 / 5) / 2
    for model in (it.ZeroForcing(), it.WMMSE(), it.Converged(30, 2), it.NoIRS()):
        close(rate(model, it.group_users(channel, 3), system), [np.log2(level * 20 * level * 5)], 2e-3)


@pytest.mark.parametrize("power_dbm", [50, 70])
def test_the_learned_model_is_near_converged_and_above_the_rest(power_dbm):
    group, system = it.group_users(sample(256, 11, torch.float32), 4), replace(SINGLE, power_dbm=power_dbm)
    learned = rate(it.pretrained("multiuser"), group, system).mean()
    assert learned > 0.98 * rate(it.Converged(40, 8), group, system).mean()
    assert all(
        learned > rate(kind(), group, system).mean()
        for kind in (it.MultiUserRefiner, it.ZeroForcing, it.RandomIRS)
    )


def test_proportional_fairness_serves_the_weakest():
    group, system = it.group_users(sample(48, dtype=torch.float32), 4), replace(SINGLE, power_dbm=55)
    greedy, fair = (
        it.user_rates(it.Converged(20, 4, objective)(group, system), group, system)
        for objective in ("sum_rate", "proportional_fair")
    )
    assert fair.amin(1).mean() > 10 * greedy.amin(1).mean()
    assert it.jain_index(fair).mean() > it.jain_index(greedy).mean()
    assert fair.sum() < greedy.sum()
    close(it.jain_index(torch.tensor([[2.0, 2, 2], [3, 0, 0]])), [1, 1 / 3], 1e-6)


def test_groups_of_a_stored_site_stay_within_their_split():
    channel = sample(53)
    source = it.StoredChannels(channel, users=3)
    for split in ("train", "validation", "test"):
        count = 200 if split == "train" else source.size(split)
        drawn = source.draw(split, torch.arange(count))[0].links.tr.aod_az[..., 0]
        assert torch.isin(drawn, channel.tr.aod_az[source.rows(split), 0]).all()
    with pytest.raises(ValueError, match="53 samples do not divide into groups of 4"):
        it.group_users(channel, 4)


@pytest.mark.parametrize("name", ["zero_forcing", "wmmse", "multiuser"])
def test_a_twin_costs_little_and_only_the_ratios_of_weights_count(name):
    channel, system, model = sample(8), replace(SINGLE, power_dbm=70), build(name)
    twins = it.group_users(channel.take(torch.arange(8).repeat_interleave(2)), 2)
    assert rate(model, twins, system).mean() > 0.95 * rate(it.Subspace(), channel, system).mean()
    plain, percent = (rate(model, it.group_users(channel, 2, [w, 3 * w]), system) for w in (1, 25))
    close(percent, 25 * plain, 1e-4)


@pytest.mark.parametrize("name", ["zero_forcing", "wmmse", "multiuser", "converged", "general"])
def test_a_batch_of_no_groups_has_an_empty_design(name):
    design = build(name)(it.group_users(sample(), 2).take(slice(0)), OFDM)
    it.check_design(design, OFDM)
    assert design.baseband_combiner.shape[:2] == (0, 2)
