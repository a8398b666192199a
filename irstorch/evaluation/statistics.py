"""Means and their intervals."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit


def mean_and_ci95(values: np.ndarray) -> tuple[float, float]:
    """Compute the sample mean and the half-width of its 95% confidence interval.

    With the quantile ``t`` of Student's distribution and the sample standard deviation ``std``:

        half_width = t(0.975, N - 1) * std / sqrt(N)

    Args:
        values: ``[N]`` independent samples.

    Returns:
        The mean and the half-width, in the unit of ``values``. The half-width is NaN if ``N < 2``.
    """
    values = np.asarray(values, dtype=float)
    count = len(values)
    half = stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return float(values.mean()) if count else math.nan, float(half)


def spread_of(means: Sequence[float]) -> float:
    """Return the sample standard deviation of several seeds' means, or NaN for one."""
    return float(np.std(means, ddof=1)) if len(means) > 1 else math.nan
