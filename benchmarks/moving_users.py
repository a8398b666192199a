"""Tracks and a link in plain NumPy, which share no code with irstorch. The tests use them too."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import irstorch

SYSTEM = irstorch.System((1, 1), (1, 1), (16, 16), 1, 1, 1, power_dbm=0, noise_dbm=0)


def cascades(
    tracks: int, frames: int, seed: int, turn_deg: float = 3, top_speed: float = 15, k_factor: float = 10
) -> np.ndarray:
    """``[tracks, frames, M]``: users from 10 to 50 m away and 5 m below the IRS, in frames of 50 ms.

    They move at 1 m/s or more, and turn at random in each frame. The phase and the scatter are new in each.
    Perfect CSI gives about 7 bit/s/Hz.
    """
    rng = np.random.default_rng(seed)
    start = rng.uniform(10, 50, (tracks, 1)) * np.exp(1j * rng.uniform(-1, 1, (tracks, 1)))
    turns = np.radians(turn_deg) * rng.normal(size=(tracks, frames)).cumsum(1)
    heading = rng.uniform(0, 2 * np.pi, (tracks, 1)) + turns
    place = start + (0.05 * rng.uniform(1, top_speed, (tracks, 1)) * np.exp(1j * heading)).cumsum(1)
    distance = np.hypot(abs(place), 5)[..., None]
    across, up = np.divmod(np.arange(256), 16)
    sight = np.exp(1j * np.pi * (across * place.imag[..., None] - up * 5) / distance)
    sight = sight * np.exp(2j * np.pi * rng.random((tracks, frames, 1)))
    scatter = (rng.normal(size=sight.shape) + 1j * rng.normal(size=sight.shape)) / 2**0.5
    feed = np.exp(1j * np.pi * (0.4 * across + 0.1 * up))
    return feed * (k_factor**0.5 * sight + scatter) / (1 + k_factor) ** 0.5 * (310 / 256) / distance


def as_tracks(cascade: np.ndarray) -> irstorch.Tracks:
    ir = torch.from_numpy(cascade).to(torch.complex64).flatten(0, 1)[:, None, None]
    channel = irstorch.DenseChannel(0 * ir[..., :1], torch.ones_like(ir).mT, ir)
    return irstorch.group_frames(channel, cascade.shape[1])


class NumPyLink:
    """The ``Link`` of one frame."""

    ti, device, dtype, system = None, torch.device("cpu"), torch.float32, SYSTEM

    def __init__(self, cascade: np.ndarray, slots: int, symbols: int, feedback: str, rng: Any) -> None:
        self.cascade, self.samples, self.rng = cascade, len(cascade), rng
        self.slots, self.symbols, self.feedback, self.used = slots, symbols, feedback, 0

    def measure(self, irs: Tensor, precoder: Tensor, combiner: Tensor) -> Tensor:
        self.used += 1
        assert self.used <= self.slots
        noise = self.rng.normal(size=(self.samples, 2)) @ [1, 1j] / (2 * self.symbols) ** 0.5
        result = (self.cascade * irs.numpy()).sum(1) * precoder.numpy()[:, 0, 0] + noise
        result = result * combiner.numpy()[:, 0, 0].conj()
        return torch.from_numpy(abs(result) ** 2 if self.feedback == "power" else result).view(-1, 1, 1, 1)


@torch.no_grad()
def shares(
    model: Any, cascade: np.ndarray, slots: int, symbols: int = 64, feedback: str = "coherent"
) -> np.ndarray:
    """For each frame, the mean rate over that with perfect CSI."""
    rng, memory, rates = np.random.default_rng(0), None, []
    for frame in cascade.transpose(1, 0, 2):
        design, memory = model.track(NumPyLink(frame, slots, symbols, feedback, rng), memory)
        irstorch.check_design(design, SYSTEM)
        rates.append(np.log2(1 + abs((frame * design.irs.numpy()).sum(1)) ** 2).mean())
    return np.array(rates) / np.log2(1 + abs(cascade).sum(2) ** 2).mean(0)


def trained_tracker(training: np.ndarray, steps: int, **settings: Any) -> irstorch.Tracker:
    model, tracks = irstorch.Tracker(SYSTEM, **settings), as_tracks(training)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(steps):
        optimizer.zero_grad()
        model.training_loss(tracks.take(torch.randint(tracks.samples, (16,))), SYSTEM).backward()
        optimizer.step()
    return model.eval()
