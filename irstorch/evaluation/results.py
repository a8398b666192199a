"""The result of one comparison, and means with their intervals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from ..physics import jain_index
from . import tables
from .figures.curves import Axis, results_figure
from .statistics import mean_and_ci95

COHERENCE_SYMBOLS = 10_000
ByModel = dict[str, np.ndarray]


class Tabular:
    """A result that shows as a table: in a terminal, in a notebook and in a paper."""

    def rows(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        """Return :meth:`rows` as a ``DataFrame``, from which the text, the CSV and the LaTeX follow."""
        return pd.DataFrame(self.rows())

    def latex(self) -> str:
        """Return the table as a LaTeX ``tabular`` that needs no package."""
        return tables.as_latex(self.to_pandas())

    def __repr__(self) -> str:
        return tables.as_text(self.to_pandas())

    def _repr_html_(self) -> str:
        return tables.as_html(self.to_pandas())


@dataclass(repr=False)
class Comparison(Tabular):
    """Holds the results of :func:`compare` for ``N`` channels, and prints as a table.

    The dictionaries are keyed by model name. On tracks, the ``[N]`` arrays hold each track's mean from frame
    ``warmup_frames`` on, and the objective is NaN if any of those frames is in outage. The times are then for
    one frame, and the designs have a row for each frame.

    Attributes:
        rates: ``[N]`` spectral efficiencies in bit/s/Hz. For groups, the weighted sum rate.
        digital_rates: ``[N]`` fully digital rates under the same IRS, in bit/s/Hz. NaN for groups.
        seconds: The design time for one channel in seconds, without scoring.
        expert: The ``[N]`` rates of the expert, even if it is not among the models. ``None`` for dense
            channels and groups.
        designs: The designs. It is empty without ``keep_designs``.
        user_rates: For groups, the ``[N, U]`` rate of each user in bit/s/Hz.
        violations: For each infeasible model, the constraints that it violates, and by how much.
        pilots: For each model that uses pilots, the number of pilot symbols.
        snr_db: The channels' median SNR in dB. It is that of the strongest eigenmode on one subcarrier at
            full power, with the IRS aligned with the strongest pair of paths. Outside -40 to 90 dB,
            ``compare`` warns.
        coherence_symbols: The coherence interval in symbols, for the column ``net_rate``.
        objectives: ``[N]`` values of the requested objective, in its unit. NaN marks a channel on which a
            design missed a constraint or the objective's target.
        objective_name: The label of that objective.
        unserved_value: The value with which such a channel counts in the mean: that of no rate at the whole
            power budget, or for your own function the worst that any model reached.
        nmse_db: For each model that estimates the cascaded channel, the normalised mean squared error in dB.
        has_target: Whether there is a constraint or a target. The rows then have the column ``unserved``.
        csi: The CSI that each model used: ``"perfect"``, ``"estimate"`` (with errors or a delay),
            ``"fixed pilots"``, ``"adaptive pilots"`` or ``"none"``. Probes count as adaptive if they change
            when the received signal is scrambled. Under CSI errors or a delay, ``" + TX-IRS estimate"``
            follows for a model that read ``link.ti``.
        knew_ti: The names of the models that read the exact TX-IRS paths beside their pilots.
        untrained: The names of the shipped models that ran without their weights, which do harm here.
        left_out: The number of stored samples that were not scored, since a model has learned from them.
        optimum: Under a task with a published optimum, the ``[N]`` rates of :class:`irstorch.Converged`.
        parameters: Each model's number of trained weights.
        reduced: The names of the models that are smaller or altered copies of published networks.
        frame_rates: On tracks, the ``[N, T]`` rates of all frames in bit/s/Hz.
        warmup_frames: The number of first frames of each track that are not scored.
        metrics: For each metric by name, each model's ``[N]`` values.
        metric_units: For each metric by name, its ``unit`` attribute or an empty string.
        metric_scales: For each metric by name, its ``scale`` attribute or ``"linear"``.
    """

    rates: ByModel
    digital_rates: ByModel
    seconds: dict[str, float]
    expert: np.ndarray | None
    designs: dict[str, Any]
    user_rates: ByModel
    violations: dict[str, str]
    pilots: dict[str, int]
    snr_db: float
    coherence_symbols: int
    objectives: ByModel
    objective_name: str
    unserved_value: float
    nmse_db: dict[str, float]
    has_target: bool
    csi: dict[str, str]
    knew_ti: list[str]
    untrained: list[str]
    left_out: int
    parameters: dict[str, int]
    reduced: list[str]
    frame_rates: ByModel
    warmup_frames: int
    metrics: dict[str, ByModel]
    metric_units: dict[str, str]
    metric_scales: dict[str, str]
    optimum: np.ndarray | None = None

    def outcomes(self) -> ByModel:
        # Internal: each model's [N] objective with the unserved channels counted in, or else its rates.
        counted = {k: np.where(np.isnan(x), self.unserved_value, x) for k, x in self.objectives.items()}
        return counted or self.rates

    def rows(self) -> list[dict[str, Any]]:
        """Return one dictionary for each model, with the columns of ``results.csv``.

        The main keys are below. Rates are in bit/s/Hz.

        - ``rate``, ``ci95``: the mean rate, and the half-width of its 95% confidence interval.
        - ``gain``, ``gain_ci95``: the paired difference from the expert, or NaN without an expert.
        - ``digital_rate``: the mean fully digital rate under the model's IRS.
        - ``outage``: the 5th percentile of the rate. On tracks it is taken over frames.
        - ``feasible``, ``violation``: whether all designs met the constraints, and the worst violation.
        - ``net_rate``, ``pilot_symbols``: with pilots, the rate after the pilot overhead, and that overhead.
        - ``objective``, ``unserved``: the objective's mean over all channels, and the share of those that
          count with ``unserved_value``.
        - ``min_rate``, ``jain``, ``rate_user_N``: for groups, the means of the smallest user rate, of Jain's
          fairness index and of each user's rate.
        """
        return [self._row(name, rates) for name, rates in self.rates.items()]

    def figure(
        self, style: str | None = None, kind: str = "cdf", *, x: str | None = None, y: str | None = None
    ) -> Figure:
        """Plot each model's cumulative distribution (CDF) of the rate, or of the objective if there is one.

        Args:
            style: ``None`` or ``"default"`` for the screen. ``"ieee"`` is one column of 3.5 inches, with
                8-point text and lines that differ in greyscale.
            kind: ``"cdf"``, or on tracks ``"time"`` for the mean rate in each frame.
            x: A column of :meth:`rows`, such as a metric. With ``x`` or ``y``, the figure shows one column
                against another. By default ``x`` is then the model.
            y: The column for the vertical axis of that figure, by default the rate.

        Returns:
            A Matplotlib figure.
        """
        return results_figure(self.to_pandas(), {"": self}, Axis(), "", style, kind, x, y)

    def _row(self, name: str, rates: np.ndarray) -> dict[str, Any]:
        rate, ci95 = mean_and_ci95(rates)
        gain, gain_ci95 = (math.nan, math.nan) if self.expert is None else mean_and_ci95(rates - self.expert)
        scored = self.frame_rates[name][:, self.warmup_frames :] if self.frame_rates else rates
        row = {
            "model": name,
            "rate": rate,
            "ci95": ci95,
            "digital_rate": float(self.digital_rates[name].mean()),
            "gain": gain,
            "gain_ci95": gain_ci95,
            "seconds_per_channel": self.seconds[name],
            "outage": float(np.quantile(scored, 0.05)),
            "snr_db": self.snr_db,
            "feasible": name not in self.violations,
            "violation": self.violations.get(name, ""),
            "parameters": self.parameters[name],
            "csi": self.csi[name],
        }
        for column in ("knew_ti", "untrained", "reduced"):
            if getattr(self, column):
                row[column] = name in getattr(self, column)
        if self.left_out:
            row["left_out"] = self.left_out
        if self.objectives:
            served = ~np.isnan(self.objectives[name])
            row["objective"], row["objective_ci95"] = mean_and_ci95(self.outcomes()[name])
            row["objective_name"] = self.objective_name
            if self.has_target or not served.all():
                row["unserved"] = float(1 - served.mean())
        for column, own in self.metrics.items():
            row[column], row[f"{column}_ci95"] = mean_and_ci95(own[name])
        if self.pilots:
            row["net_rate"] = rate * max(0, 1 - self.pilots.get(name, 0) / self.coherence_symbols)
            row["pilot_symbols"] = self.pilots.get(name, 0)
        if self.nmse_db:
            row["nmse_db"] = self.nmse_db.get(name, math.nan)
        if (each := self.user_rates.get(name)) is not None:
            row["min_rate"] = float(each.min(1).mean())
            row["jain"] = float(jain_index(torch.from_numpy(each)).mean())
            row |= {f"rate_user_{user}": float(mean) for user, mean in enumerate(each.mean(0), 1)}
        return row
