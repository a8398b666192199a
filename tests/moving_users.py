"""Tracks and a link in plain NumPy, which share no code with irstorch."""

import numpy as np
import torch

import irstorch as it

SYSTEM = it.System((1, 1), (1, 1), (16, 16), 1, 1, 1, power_dbm=0, noise_dbm=0)


def cascades(tracks, frames, seed, turn_deg=3.0, side=16):
    """``[tracks, frames, M]``: users at 1 to 15 m/s and 10 to 50 m, who turn a little in each frame of 50 ms.

    K is 10, with a new phase and new scatter in each frame. Perfect CSI gives about 7 bit/s/Hz.
    """
    rng = np.random.default_rng(seed)
    start = rng.uniform(10, 50, (tracks, 1)) * np.exp(1j * rng.uniform(-1, 1, (tracks, 1)))
    heading = rng.uniform(0, 2 * np.pi, (tracks, 1)) + np.radians(turn_deg) * rng.normal(
        size=(tracks, frames)
    ).cumsum(1)
    place = start + (0.05 * rng.uniform(1, 15, (tracks, 1)) * np.exp(1j * heading)).cumsum(1)
    distance = np.hypot(abs(place), 5)[..., None]
    across, up = np.divmod(np.arange(side**2), side)
    sight = np.exp(1j * np.pi * (across * place.imag[..., None] - up * 5) / distance)
    sight = sight * np.exp(2j * np.pi * rng.random((tracks, frames, 1)))
    scatter = (rng.normal(size=sight.shape) + 1j * rng.normal(size=sight.shape)) / 2**0.5
    feed = np.exp(1j * np.pi * (0.4 * across + 0.1 * up))
    return feed * (10**0.5 * sight + scatter) / 11**0.5 * (310 / side**2) / distance


def as_tracks(cascade):
    ir = torch.from_numpy(cascade).cfloat().flatten(0, 1)[:, None, None]
    return it.group_frames(it.DenseChannel(0 * ir[..., :1], torch.ones_like(ir).mT, ir), cascade.shape[1])


class Testbed:
    ti, device, dtype, system = None, torch.device("cpu"), torch.float32, SYSTEM
    __test__ = False

    def __init__(self, cascade, slots, symbols, feedback, rng):
        self.cascade, self.samples, self.rng = cascade, len(cascade), rng
        self.slots, self.symbols, self.feedback, self.used = slots, symbols, feedback, 0

    def measure(self, irs, precoder, combiner):
        self.used += 1
        assert self.used <= self.slots
        noise = self.rng.normal(size=(self.samples, 2)) @ [1, 1j] / (2 * self.symbols) ** 0.5
        result = (self.cascade * irs.numpy()).sum(1) * precoder.numpy()[:, 0, 0] + noise
        result = result * combiner.numpy()[:, 0, 0].conj()
        return torch.from_numpy(abs(result) ** 2 if self.feedback == "power" else result).view(-1, 1, 1, 1)


def shares(model, cascade, slots, symbols=64, feedback="coherent"):
    """For each frame, the mean rate over that with perfect CSI."""
    rng, memory, rates = np.random.default_rng(0), None, []
    for frame in cascade.transpose(1, 0, 2):
        design, memory = model.track(Testbed(frame, slots, symbols, feedback, rng), memory)
        it.check_design(design, SYSTEM)
        rates.append(np.log2(1 + abs((frame * design.irs.numpy()).sum(1)) ** 2).mean())
    return np.array(rates) / np.log2(1 + abs(cascade).sum(2) ** 2).mean(0)


def trained_tracker(steps=60, **settings):
    model, tracks = it.Tracker(SYSTEM, **settings), as_tracks(cascades(600, 12, seed=1))
    optimizer = torch.optim.Adam(model.parameters(), 0.04)
    for _ in range(steps):
        optimizer.zero_grad()
        model.training_loss(tracks.take(torch.randint(600, (16,))), SYSTEM).backward()
        optimizer.step()
    return model.eval()
