"""The environment, alone and as a vector of them on one batch."""

from operator import itemgetter
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..channels import ChannelSource, SampleContext, Sounder, within
from ..evaluation.comparison import check_source
from ..models import PILOT_SETTINGS, Model
from ..numerics import checks
from ..physics import (
    Objective,
    System,
    Tracks,
    group_frames,
    map_tensors,
    objective_of,
    spectral_efficiency,
    values_of,
    with_gain_control,
)
from .interface import Interface, policy_model

_ENDLESS = 1 << 30  # samples of a generated source, among which the episodes are drawn
_LARGEST = 1e6  # of an observation, whose mean power is one


class BeamformingVectorEnv(VectorEnv):
    """Runs ``num_envs`` Gymnasium environments for IRS beamforming as one batch.

    An episode is one track of the source, which ends as ``truncated``, or one step on a single channel, which
    ends as ``terminated``. Actions do not change the channel, so the problem is a contextual bandit.

    - The observation is a float32 vector with the real and imaginary parts of ``H_tr``, ``H_ti`` and
      ``H_ir``, or of the received pilots. Each of those is scaled to a mean square of one on training
      channels.
    - The action is a vector in ``[-1, 1]`` with the real and imaginary parts of the IRS coefficients. Each
      element takes the nearest setting of the surface, so any finite action gives a feasible design.
    - The reward is the objective of that design on the true channel. ``info["rate"]`` is its rate in
      bit/s/Hz.

    Args:
        num_envs: The number of parallel environments.
        source: The channels, as :class:`irstorch.SyntheticChannels` or :class:`irstorch.StoredChannels`.
        system: The arrays, the noise, and one transmit power for all channels.
        observation: ``"csi"`` is the source's channel estimate, with any error and delay. ``"pilots"`` is the
            signal received through fixed random probes.
        precoder: With ``True`` the action also holds the ``[K, Nt, U * Ns]`` digital precoder, which is
            scaled to the power budget, and the combiners of users with more antennas than streams. With
            ``False`` the beams are optimised for the agent's IRS, from the CSI or from the last pilot slot.
            Unless there is a single antenna at each end and one user, the latter needs fully digital arrays,
            coherent feedback and at least two slots.
        objective: The reward, as an objective or its name. See :class:`irstorch.SpectralEfficiencyLoss`.
        split: The split of the source from which the episodes are drawn at random.
        autoreset_mode: Gymnasium's autoreset mode. By default, the step after the last one starts the next
            episodes and ignores its actions. With ``"SameStep"`` the last step starts them, so no step is
            lost.
        **pilots: With ``observation="pilots"``, the settings of :class:`irstorch.Sounder`: ``slots`` (16 by
            default), ``symbols`` (64), ``feedback``, ``drift_deg``, ``know_ti`` and ``uplink_snr_db``.
    """

    def __init__(
        self,
        num_envs: int,
        source: ChannelSource,
        system: System,
        *,
        observation: str = "csi",
        precoder: bool = False,
        objective: str | Objective = "sum_rate",
        split: str = "train",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **pilots: Any,
    ) -> None:
        check_source(source, system)
        from_pilots = checks.choice("observation", observation, ("csi", "pilots")) == "pilots"
        if stray := [name for name in pilots if name not in PILOT_SETTINGS or not from_pilots]:
            raise ValueError(
                f'{stray[0]} is no argument here; observation="pilots" takes {", ".join(PILOT_SETTINGS)}'
            )
        self.num_envs = checks.integer("num_envs", num_envs)
        self.metadata = {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self._source, self._system, self._split = source.sized_for(system), system, split
        self._samples, self._objective = source.size(split) or _ENDLESS, objective_of(objective)
        link = {"slots": 16, "symbols": 64} | {name: PILOT_SETTINGS[name](x) for name, x in pilots.items()}
        with torch.no_grad():
            self._interface = Interface(
                self._source, system, self._objective, link if from_pilots else None, precoder
            )
        self.single_observation_space = gymnasium.spaces.Box(
            -_LARGEST, _LARGEST, (self._interface.observation_size,)
        )
        self.single_action_space = gymnasium.spaces.Box(-1, 1, (self._interface.action_size,))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._tracks: list[Tracks] = []
        self._frames, self._ended = np.zeros(num_envs, int), np.ones(num_envs, bool)
        self._index, self._observation = (
            np.zeros(num_envs, int),
            np.zeros(self.observation_space.shape or (), np.float32),
        )

    def model(self, policy: Any) -> Model:
        """Wrap a policy as a model, for :func:`irstorch.evaluation.compare` and for training.

        Args:
            policy: An agent with ``predict``, as in Stable-Baselines3; or a function from a ``[B, n]`` tensor
                of observations to a tensor of actions.

        Returns:
            An :class:`irstorch.Model`. It is differentiable if the policy is an ``nn.Module``.
        """
        return policy_model(policy, self._interface)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes on channels that are drawn at random.

        Args:
            seed: The seed of the random draws, or ``None`` to continue them.
            options: With a ``[num_envs]`` Boolean array ``reset_mask``, only those environments start anew.

        Returns:
            The ``[num_envs, n]`` observations, and an empty ``info``.
        """
        super().reset(seed=seed)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not (self._tracks or mask.all()):
            raise ValueError(f"reset_mask must be {self.num_envs} Booleans, all true in the first reset")
        self._restart(mask)
        return self._observe(mask), {}

    @torch.no_grad()
    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Score the actions on the current frame, and move to the next frame.

        Args:
            actions: A finite array with the shape of ``action_space``, which has a row for each environment.

        Returns:
            The observations, the ``[num_envs]`` rewards, ``terminated``, ``truncated`` and ``info``.
        """
        mode, idle = self.metadata["autoreset_mode"], self._ended.copy()
        if not self._tracks or (idle.any() and mode is not AutoresetMode.NEXT_STEP):
            raise gymnasium.error.ResetNeeded("call reset before step")
        if idle.all():
            return self.reset()[0], np.zeros(self.num_envs), ~idle, ~idle, {}
        actions = np.array(actions, dtype=np.float32)
        if actions.shape != self.action_space.shape or not np.isfinite(actions).all():
            raise ValueError(
                f"each action must be {self._interface.action_size} finite numbers; got {list(actions.shape)}"
            )
        (truth, estimate), system = self._channels(), self._system
        design = self._interface.design(torch.from_numpy(actions), self._given, system)
        design = with_gain_control(design, estimate, truth, system)
        rewards = values_of(self._objective, design, truth, system).double().numpy() * ~idle
        rates = spectral_efficiency(design, truth, system).double().numpy() * ~idle
        info: dict[str, Any] = {"rate": rates, "_rate": ~idle}
        ended = ~idle & (self._frames == self._tracks[0].frames - 1)
        self._frames += ~idle & ~ended
        self._ended, restarted = ended.copy(), idle
        if mode is AutoresetMode.SAME_STEP and ended.any():
            final = {"final_obs": self._observation.copy(), "final_info": dict(info)}
            info, restarted = info | final | {f"_{key}": ended.copy() for key in final}, ended
        self._restart(restarted)
        is_track = self._source.frames is not None  # its end is a time limit, and no final state
        return self._observe(~self._ended), rewards, ended & (not is_track), ended & is_track, info

    def _restart(self, mask: np.ndarray) -> None:
        if not mask.any():
            return
        drawn = self.np_random.integers(self._samples, size=self.num_envs)
        self._index = np.where(mask, drawn, self._index)
        both = self._source.draw(self._split, torch.from_numpy(self._index))
        self._tracks = [x if isinstance(x, Tracks) else group_frames(x, 1) for x in both]
        self._frames[mask], self._ended[mask] = 0, False

    def _channels(self) -> list[Any]:
        """Return the true channel and the estimate of each environment's present frame."""
        rows = torch.arange(self.num_envs), torch.from_numpy(self._frames)
        return [map_tensors(tracks.channel, itemgetter(rows)) for tracks in self._tracks]

    @torch.no_grad()
    def _observe(self, changed: np.ndarray) -> np.ndarray:
        """Return the observations, of which only those of the ``changed`` environments are new."""
        if changed.any():
            truth, self._given = self._channels()
            if (pilots := self._interface.pilots) is not None:
                seed = int(self.np_random.integers(2**62))
                with within(SampleContext.of(truth, self._given)):
                    self._given = Sounder(truth, self._system, seed=seed, **pilots)
            seen = self._interface.observe(self._given, self._system).clamp(-_LARGEST, _LARGEST).numpy()
            self._observation = np.where(changed[:, None], seen, self._observation)
        return self._observation.copy()


class BeamformingEnv(gymnasium.Env):
    """Runs a single Gymnasium environment for IRS beamforming.

    Its episodes, observations, actions and rewards are those of :class:`BeamformingVectorEnv`. Call
    :meth:`reset` after each episode.

    Args:
        source: The channels, as :class:`irstorch.SyntheticChannels` or :class:`irstorch.StoredChannels`.
        system: The arrays, the noise, and one transmit power for all channels.
        **options: ``observation``, ``precoder``, ``objective``, ``split`` and the pilot settings, as for
            :class:`BeamformingVectorEnv`.
    """

    def __init__(self, source: ChannelSource, system: System, **options: Any) -> None:
        self._batch = BeamformingVectorEnv(
            1, source, system, autoreset_mode=AutoresetMode.DISABLED, **options
        )
        self.observation_space = self._batch.single_observation_space
        self.action_space = self._batch.single_action_space

    def model(self, policy: Any) -> Model:
        """Return a policy as an :class:`irstorch.Model`, for evaluation and for training.

        Args:
            policy: An agent with ``predict``, or a function, as in :meth:`BeamformingVectorEnv.model`.
        """
        return self._batch.model(policy)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start a new episode on a channel that is drawn at random.

        Args:
            seed: The seed of the random draws, or ``None`` to continue them.
            options: It is ignored.

        Returns:
            The observation vector, and an empty ``info``.
        """
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        return self._batch.reset()[0][0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Score the action on the current frame, and move to the next frame.

        Args:
            action: A finite vector with the shape of ``action_space``.

        Returns:
            The observation, the reward, ``terminated``, ``truncated`` and ``info`` with the ``rate``.
        """
        observations, rewards, terminated, truncated, info = self._batch.step(np.asarray(action)[None])
        return (
            observations[0],
            float(rewards[0]),
            bool(terminated[0]),
            bool(truncated[0]),
            {"rate": float(info["rate"][0])},
        )
