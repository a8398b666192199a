"""Train a Stable-Baselines3 agent to set an IRS, and the same network by backpropagation for as long.

    pip install stable-baselines3
    python examples/reinforcement_learning.py [SECONDS]

The task has four TX antennas, 16 elements and one user, in the site of Jiang, Cheng and Yu.
"""

import sys
import time
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import flatdim
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

import irstorch
from irstorch.evaluation.comparison import compare
from irstorch.rl import BeamformingVectorEnv

SYSTEM = irstorch.System((4, 1), (1, 1), (4, 4), 4, 1, 1, power_dbm=40, noise_dbm=-85)
SOURCE = irstorch.SyntheticChannels(irstorch.RicianSite(), system=SYSTEM, block_direct=True)
WIDTH, BATCH = 128, 256
# Each is the best of three on validation channels.
LEARNING_RATES = {"ppo": 1e-3, "backpropagation": 3e-3}


class Batched(VecEnv):
    """Stable-Baselines3's own kind of vector environment, which starts anew in an episode's last step."""

    def __init__(self, env: BeamformingVectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        return self.env.reset(seed=self._seeds[0])[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        observations, rewards, ended, _, _ = self.env.step(self.actions)
        return observations, rewards, ended, [{} for _ in ended]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name)] * self.num_envs

    def env_is_wrapped(self, *_: Any, **__: Any) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        self.env.close()

    def set_attr(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("the environments of one batch have no attributes of their own")

    env_method = set_attr


class Deadline(BaseCallback):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.end = time.perf_counter() + seconds

    def _on_step(self) -> bool:
        return time.perf_counter() < self.end


def by_ppo(env: BeamformingVectorEnv, seconds: float, learning_rate: float) -> nn.Module:
    """An action has no effect on later channels, so nothing is discounted."""
    network = {"net_arch": [WIDTH, WIDTH], "activation_fn": nn.ReLU, "log_std_init": -1.5}
    settings: dict[str, Any] = {"n_steps": 8, "batch_size": 2 * BATCH, "n_epochs": 3, "gamma": 0.0, "seed": 0}
    agent = PPO("MlpPolicy", Batched(env), learning_rate, policy_kwargs=network, device="cpu", **settings)
    return env.model(agent.learn(10**12, Deadline(seconds)) if seconds else agent)


def by_backpropagation(env: BeamformingVectorEnv, seconds: float, learning_rate: float) -> nn.Module:
    """The same observations, actions and network, with the gradient of the rate in place of an estimate."""
    torch.manual_seed(0)
    inputs, outputs = map(flatdim, (env.single_observation_space, env.single_action_space))
    model = env.model(nn.Sequential(irstorch.layers.mlp(inputs, WIDTH, WIDTH), nn.Linear(WIDTH, outputs)))
    optimizer, loss = torch.optim.Adam(model.parameters(), learning_rate), irstorch.SpectralEfficiencyLoss()
    end, start = time.perf_counter() + seconds, 0
    while time.perf_counter() < end:
        channel, start = SOURCE.draw("train", start + torch.arange(BATCH))[0], start + BATCH
        optimizer.zero_grad()
        loss(model(channel, SYSTEM), channel, SYSTEM).backward()
        optimizer.step()
    return model


def main(seconds: float) -> None:
    env = BeamformingVectorEnv(BATCH, SOURCE, SYSTEM, autoreset_mode="SameStep")
    models = {
        "random_irs": irstorch.RandomIRS(0),
        "untrained": by_ppo(env, 0, LEARNING_RATES["ppo"]),
        "ppo": by_ppo(env, seconds, LEARNING_RATES["ppo"]),
        "backpropagation": by_backpropagation(env, seconds, LEARNING_RATES["backpropagation"]),
        "subspace": irstorch.Subspace(),
        "converged": irstorch.Converged(),
    }
    print(compare(models, SOURCE, SYSTEM, 2000))


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 60)
