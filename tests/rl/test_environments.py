from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import NormalizeObservation

import irstorch as it
from irstorch import objectives, surfaces
from irstorch.evaluation.comparison import compare
from irstorch.rl import BeamformingEnv, BeamformingVectorEnv
from tests.helpers import SMALL, close

MISO = it.System((2, 1), (1, 1), (2, 2), 2, 1, 1, snr_db=5)
SISO = replace(MISO, tx=(1, 1), tx_chains=1)
FADING, GROUPS = it.SyntheticChannels(it.Rician()), it.SyntheticChannels(it.Rician(), users=2)
TRACKS = it.SyntheticChannels(it.Rician(), frames=3, correlation=0.9)
ACTIVE = replace(MISO, surface=surfaces.Active(-85, -100))
CASES = {
    "csi": (FADING, MISO, {}),
    "paths_and_hybrid_beams": (it.SyntheticChannels(), replace(SMALL, analog_bits=3), {"precoder": True}),
    "tracks_and_powers": (
        TRACKS,
        replace(SISO, irs_bits=1),
        {"observation": "pilots", "feedback": "power", "slots": 3},
    ),
    "groups_from_pilots": (GROUPS, MISO, {"observation": "pilots", "slots": 4}),
    "fair_on_blocks": (
        GROUPS,
        replace(MISO, surface=surfaces.BeyondDiagonal(2)),
        {"precoder": True, "objective": "max_min"},
    ),
    "star": (GROUPS.changed(sides=[0, 1]), replace(MISO, surface=surfaces.STAR()), {}),
    "active": (FADING, ACTIVE, {"precoder": True}),
    "lossy": (
        FADING,
        replace(MISO, surface=surfaces.Lossy()),
        {"objective": objectives.MaxMin()},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_gymnasiums_checker_passes_and_any_action_is_feasible(case):
    source, system, options = CASES[case]
    env = BeamformingEnv(source, system, **options)
    check_env(env, skip_render_check=True)
    size = env.action_space.shape[0]
    policies = {
        "zero": lambda x: x.new_zeros(len(x), size),
        "random": lambda x: 2 * torch.rand(len(x), size) - 1,
    }
    result = compare({name: env.model(policy) for name, policy in policies.items()}, source, system, 6)
    assert result.violations == {}
    assert (result.rates["random"] > 0).all()


def test_the_reward_is_the_rate_of_the_observed_channel_under_unit_moduli():
    rng = np.random.default_rng(0)
    tr, ti, ir = (rng.normal(size=(5, 1, *shape, 2)) @ [1, 1j] for shape in ((1, 2), (4, 2), (1, 4)))
    source = it.StoredChannels(
        it.DenseChannel(*map(torch.from_numpy, (tr, ti, ir))), fractions=(0.6, 0.2, 0.2)
    )
    env, rows = BeamformingVectorEnv(8, source, MISO, precoder=True), source.rows("train").numpy()
    observations, actions = env.reset(seed=1)[0], rng.uniform(-0.01, 0.01, (8, 12))
    scale = np.sqrt(np.mean(abs(tr[rows]) ** 2) / 2)
    drawn = abs(observations[:, :1] * scale - tr.real[:, 0, 0, 0]).argmin(1)
    assert set(drawn) <= set(rows)
    assert observations[:, :4].astype(float).view(complex) * scale == pytest.approx(tr[drawn, 0, 0], rel=1e-5)
    irs, precoder = np.split(actions.view(complex), [4], 1)
    total = tr[drawn, 0, 0] + np.einsum("bm,bmt->bt", ir[drawn, 0, 0] * irs / abs(irs), ti[drawn, 0])
    snr = 10**0.5 * abs((total * precoder).sum(1)) ** 2 / (abs(precoder) ** 2).sum(1)
    _, rewards, ended, _, _ = env.step(actions)
    assert rewards == pytest.approx(np.log2(1 + snr), rel=1e-5)
    assert ended.all()


def test_an_episode_is_one_track_and_the_next_starts_at_once():
    env = BeamformingVectorEnv(64, TRACKS, MISO, autoreset_mode="SameStep")
    seen, ends = [env.reset(seed=0)[0]], []
    for _ in range(3):
        observations, _, terminated, ended, _ = env.step(env.action_space.sample())
        assert not terminated.any()
        seen.append(observations)
        ends.append(bool(ended.all()))
    assert ends == [False, False, True]
    likeness = [np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in pairwise(seen)]
    assert min(likeness[:2]) > 0.95
    assert abs(likeness[2]) < 0.2


def test_by_default_the_step_after_an_episode_starts_the_next_as_gymnasiums_wrappers_expect():
    env = NormalizeObservation(BeamformingVectorEnv(2, TRACKS, MISO))
    env.reset(seed=0)
    steps = [env.step(env.action_space.sample()) for _ in range(7)]
    assert [bool(step[3].all()) for step in steps] == [False, False, True, False, False, False, True]
    assert [bool(step[1].any()) for step in steps] == [True, True, True, False, True, True, True]


def test_the_last_slot_finds_the_beams_that_perfect_csi_gives():
    system, rates = replace(MISO, rx=(2, 1), rx_chains=2, analog_bits=2), []
    for options in ({}, {"observation": "pilots", "slots": 2, "symbols": 10**8}):
        model = BeamformingEnv(FADING, system, **options).model(lambda x: x.new_ones(len(x), 8))
        rates.append(compare({"agent": model}, FADING, system, 8).rates["agent"])
    close(*rates, 1e-3)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="slots is no argument here"):
        BeamformingEnv(FADING, MISO, slots=3)
    with pytest.raises(ValueError, match="needs fully digital arrays"):
        BeamformingEnv(it.SyntheticChannels(), SMALL, observation="pilots")
    env = BeamformingEnv(FADING, MISO)
    env.reset(seed=0)
    for action in (np.zeros(3), np.full(8, np.nan)):
        with pytest.raises(ValueError, match="8 finite numbers"):
            env.step(action)


@pytest.mark.slow
def test_an_agent_of_stable_baselines_learns_and_joins_the_table():
    from stable_baselines3 import PPO

    from examples import reinforcement_learning as example

    env = BeamformingVectorEnv(128, example.SOURCE, example.SYSTEM, autoreset_mode="SameStep")
    settings = {"n_steps": 4, "batch_size": 256, "n_epochs": 3, "gamma": 0.0, "seed": 0}
    agent = PPO("MlpPolicy", example.Batched(env), 2e-3, policy_kwargs={"log_std_init": -1.5}, **settings)
    before = compare({"ppo": env.model(agent)}, example.SOURCE, example.SYSTEM, 200).rates["ppo"].mean()
    (row,) = compare({"ppo": env.model(agent.learn(60_000))}, example.SOURCE, example.SYSTEM, 200).rows()
    assert row["feasible"]
    assert row["parameters"] > 20_000
    assert row["rate"] > 1.3 * before


def test_a_mask_resets_only_its_environments():
    env = BeamformingVectorEnv(3, TRACKS, MISO, autoreset_mode="Disabled")
    env.reset(seed=0)
    before = env.step(env.action_space.sample())[0]
    after = env.reset(options={"reset_mask": np.array([False, True, False])})[0]
    assert (before == after).all(1).tolist() == [True, False, True]
    ends = [env.step(env.action_space.sample())[3].tolist() for _ in range(2)]
    assert ends == [[False] * 3, [True, False, True]]
    env.reset(options={"reset_mask": np.array(ends[1])})
    assert env.step(env.action_space.sample())[3].tolist() == [False, True, False]


@pytest.mark.parametrize("precoder", [False, True])
def test_an_active_surface_earns_nothing_past_its_budget(precoder):
    def within_budget(design, channel, system):
        it.check_design(design, system, channel)
        return it.spectral_efficiency(design, channel, system)

    env = BeamformingVectorEnv(64, FADING.changed(nmse=1.0), ACTIVE, precoder=precoder)
    env.reset(seed=0)
    env._objective = within_budget
    assert (env.step(env.action_space.sample())[1] > 0).all()
