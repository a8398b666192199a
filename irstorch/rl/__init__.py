"""Gymnasium environments for reinforcement learning. They need the extra ``irstorch[rl]``."""

try:
    import gymnasium as _gymnasium
except ImportError as error:
    raise ImportError("irstorch.rl needs the extra irstorch[rl]: pip install gymnasium") from error

from .environments import BeamformingEnv, BeamformingVectorEnv

__all__ = ["BeamformingEnv", "BeamformingVectorEnv"]
