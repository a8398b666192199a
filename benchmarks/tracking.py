"""The tracker behind an independent link, with each assumption broken: ``python -m benchmarks.tracking``."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import irstorch
from irstorch.benchmark.timing import print_table

from .measure import SEED
from .moving_users import SYSTEM, as_tracks, cascades, shares, trained_tracker

TRACKS, FRAMES, WARMUP = 200, 30, 10


def conditions() -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each with its tracks and its link. The models are trained for the first."""
    usual = cascades(TRACKS, FRAMES, SEED)
    yield "As in training", usual, {}
    yield "Powers alone", usual, {"feedback": "power"}
    yield "One pilot symbol a slot, and not 64", usual, {"symbols": 1}
    yield "Up to 45 m/s", cascades(TRACKS, FRAMES, SEED, top_speed=45), {}
    yield "Turns of 30 degrees a frame", cascades(TRACKS, FRAMES, SEED, turn_deg=30), {}
    yield "K = 1", cascades(TRACKS, FRAMES, SEED, k_factor=1), {}
    yield "10 dB weaker", usual * 10**-0.5, {}
    blocked = np.concatenate([usual[:, :5], 1e-6 * usual[:, 5:15], usual[:, 15:]], 1)
    yield "From five frames after a blockage of ten", blocked, {}
    yield (
        "From five frames after a jump to another place",
        np.hstack([np.roll(usual[:, :15], 1, 0), usual[:, 15:]]),
        {},
    )
    yield (
        "An IRS turned by 90 degrees",
        usual.reshape(TRACKS, FRAMES, 16, 16).swapaxes(2, 3).reshape(usual.shape),
        {},
    )


def main() -> None:
    torch.manual_seed(0)
    training = cascades(1000, FRAMES, seed=1)
    tracker = trained_tracker(training, 200)
    neighbours = irstorch.NeighbourSearch(training=as_tracks(training[:, :1]).flat())

    def row(name: str, cascade: np.ndarray, link: dict[str, Any]) -> list[str]:
        start = 20 if name.startswith("From five") else WARMUP
        cells = (
            shares(model, cascade, slots, **link)[start:].mean()
            for model in (tracker, neighbours)
            for slots in (1, 2)
        )
        return [name, *(f"{100 * share:.0f}" for share in cells)]

    header = ["", "`Tracker`, 1 slot", "2 slots", "`NeighbourSearch`, 1 slot", "2 slots"]
    print_table(
        "Percent of the rate with perfect CSI", header, (row(*condition) for condition in conditions())
    )
    usual = next(conditions())[1]
    for slots in (1, 2):
        untrained = shares(irstorch.Tracker(SYSTEM), usual, slots)[WARMUP:].mean()
        anew = shares(tracker, usual[:, WARMUP::2].reshape(-1, 1, usual.shape[2]), slots)[0]
        print(f"With {slots} slots: {untrained:.0%} untrained, and {anew:.0%} trained but with no memory")


if __name__ == "__main__":
    main()
