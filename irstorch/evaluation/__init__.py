"""Comparing models on the same channels, and the tables and figures of a paper."""

from .comparison import compare
from .figures.designs import probe_figure
from .results import Comparison
from .statistics import mean_and_ci95
from .sweeps import SweepResult, sweep

__all__ = ["Comparison", "SweepResult", "compare", "mean_and_ci95", "probe_figure", "sweep"]
