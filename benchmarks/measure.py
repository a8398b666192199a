"""Paired intervals, ready for the docs."""

import numpy as np

from irstorch.evaluation.statistics import mean_and_ci95

SEED = 1221  # of test channels that nothing else uses


def share(rates: np.ndarray, reference: np.ndarray, digits: int = 2) -> str:
    """The ratio of two means in percent, with its interval by the delta method."""
    ratio = rates.mean() / reference.mean()
    half = mean_and_ci95(rates - ratio * reference)[1] / reference.mean()
    return f"{100 * ratio:.{digits}f} ± {100 * half:.{digits}f}"


def gain(rates: np.ndarray, other: np.ndarray, digits: int = 3) -> str:
    mean, half = mean_and_ci95(rates - other)
    return f"{mean:+.{digits}f} ± {half:.{digits}f}"
