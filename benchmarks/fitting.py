"""How far a design for a fitted channel can be trusted, on random logs: ``python -m benchmarks.fitting``."""

import warnings

import numpy as np
import pandas as pd

import irstorch
from irstorch.evaluation.tables import aligned

# The fit's constants were chosen on the seeds below 80.
SEEDS = range(1000, 1080)
BEST_DBM = -68.0
MOST_LOSS_DB, MOST_ERROR_DB = 1.5, 2.0
SHAPES = ((8, 8), (8, 8), (6, 10), (12, 8), (16, 1))


def response(shape: tuple[int, int], across: float, up: float) -> np.ndarray:
    return np.exp(1j * np.pi * (np.arange(shape[0])[:, None] * across + np.arange(shape[1]) * up)).ravel()


def channel(random: np.random.Generator, shape: tuple[int, int], kind: str) -> tuple[complex, np.ndarray]:
    """The static path and each element's cascade: a line of sight with scatter, and what ``kind`` adds."""
    size, turn = shape[0] * shape[1], np.exp(2j * np.pi * random.random())
    scatter = random.choice([0.05, 0.15, 0.3]) if kind != "rich" else 1
    hop = response(shape, *random.uniform(-0.6, 0.6, 2))
    hop = hop + scatter * random.normal(size=(size, 2)).view(complex)[:, 0] / 2**0.5
    if kind == "two paths":
        hop = hop + random.uniform(0.3, 1) * turn * response(shape, *random.uniform(-0.6, 0.6, 2))
    if kind == "curved":
        squares = np.linspace(-1, 1, shape[0])[:, None] ** 2 + np.linspace(-1, 1, shape[1]) ** 2
        hop = hop * np.exp(1j * random.uniform(0.5, 3) * squares.ravel())
    static = size * random.uniform(0.05, 0.5) * turn * (kind == "static path")
    scale = 10 ** (BEST_DBM / 20) / (abs(static) + abs(hop).sum())
    return static * scale, hop * scale


def beams(shape: tuple[int, int]) -> np.ndarray:
    """A sweep over 120 degrees of azimuth and 90 of elevation."""
    azimuths = np.radians(np.linspace(-60, 60, 33 if shape[1] > 1 else 121))
    elevations = np.radians(np.linspace(-45, 45, 13)) if shape[1] > 1 else [0]
    return np.angle(
        [response(shape, -np.sin(a) * np.cos(e), -np.sin(e)) for e in elevations for a in azimuths]
    )


def trial(seed: int) -> tuple[str, float, float, bool]:
    """The kind of log; the design's reading over the best one; its promise over the truth; a warning."""
    random = np.random.default_rng(seed)
    shape, step = SHAPES[random.integers(len(SHAPES))], 2 * np.pi / 2 ** random.choice([8, 8, 3, 2])
    kind = random.choice(["sight", "sight", "two paths", "curved", "rich", "static path"])
    static, hop = channel(random, shape, kind)
    swept = random.random() < 0.7
    phases = (
        beams(shape) if swept else random.uniform(0, 2 * np.pi, (random.choice([4, 8]) * len(hop), len(hop)))
    )
    patterns, floor = (
        np.exp(1j * step * np.round(phases / step)),
        10 ** ((BEST_DBM - random.choice([15, 20, 30, 99])) / 10),
    )

    def true_dbm(irs: np.ndarray) -> np.ndarray:
        return 10 * np.log10(abs(static + irs @ hop) ** 2 + floor)

    jitter = random.choice([0.1, 0.3, 0.3, 1]) * random.normal(size=len(patterns))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = irstorch.fit_channel(patterns, true_dbm(patterns) + jitter)
    warned = any("measure" in str(found.message) for found in caught)
    system = irstorch.System(
        (1, 1), (1, 1), shape, 1, 1, 1, power_dbm=0, irs_bits=round(np.log2(2 * np.pi / step))
    )
    design = irstorch.Converged()(fit.channel, system).irs
    true = float(true_dbm(design.numpy())[0])
    log = (
        "Random patterns"
        if not swept
        else "A beam sweep, " + ("line of sight" if kind == "sight" else "other channels")
    )
    return log, true - true_dbm(patterns).max(), float(fit.predict(design)) - true, warned


def main() -> None:
    trials = list(map(trial, SEEDS))
    lines = [
        [
            "log",
            "trials",
            "within limits",
            "others with a warning",
            "over the best reading: median",
            "worst",
            "promise: median",
            "worst",
        ]
    ]
    for log in sorted({log for log, *_ in trials}):
        gain, error, warned = np.array([own for kind, *own in trials if kind == log]).T
        good = (gain > -MOST_LOSS_DB) & (abs(error) < MOST_ERROR_DB)
        figures = np.median(gain), gain.min(), np.median(error), error[abs(error).argmax()]
        lines.append(
            [
                log,
                str(len(gain)),
                str(good.sum()),
                str(int(warned[~good].sum())),
                *(f"{x:+.1f}" for x in figures),
            ]
        )
    print(aligned(pd.DataFrame(lines[1:], columns=lines[0])))


if __name__ == "__main__":
    main()
