"""Comparing models on the same channels."""

from .comparison import Comparison, compare
from .statistics import mean_and_ci95

__all__ = ["Comparison", "compare", "mean_and_ci95"]
