"""Means and their intervals."""

import math

import numpy as np
from scipy.special import stdtrit


def mean_and_ci95(values: np.ndarray) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student interval (NaN for a single value)."""
    values = np.asarray(values, dtype=float)
    count = len(values)
    half = stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return float(values.mean()) if count else math.nan, float(half)
