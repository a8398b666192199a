"""The result of one comparison, and means with their intervals."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from ..physics import jain_index
from . import tables
from .figures.curves import Axis, results_figure
from .seeds import Seeds, members_of_rows
from .statistics import mean_and_ci95, spread_of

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
        seeds: For each row that was given a list of models, their names in the other attributes:
            ``NAME_seed1`` and so on.
        baseline: The row that ``gain`` is paired with, or ``None`` for the expert.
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
    seeds: Seeds = field(default_factory=dict)
    baseline: str | None = None

    def by_row(self, values: ByModel) -> ByModel:
        # Internal: the values of each row, with its seeds along a new first axis.
        rows = members_of_rows(list(values), self.seeds)
        return {row: np.stack([values[name] for name in members]) for row, members in rows.items()}

    def outcomes(self) -> ByModel:
        # Internal: each model's [N] objective with the unserved channels counted in, or else its rates.
        counted = {k: np.where(np.isnan(x), self.unserved_value, x) for k, x in self.objectives.items()}
        return counted or self.rates

    def rows(self) -> list[dict[str, Any]]:
        """Return one dictionary for each model, with the columns of ``results.csv``.

        The main keys are below. Rates are in bit/s/Hz.

        - ``rate``, ``ci95``: the mean rate, and the half-width of its 95% confidence interval.
        - ``gain``, ``gain_ci95``: the paired difference from the ``baseline``, which is by default the
          expert, or NaN without either.
        - ``seeds``, ``seed_std``: for several seeds, their number, and the standard deviation of their mean
          rates, or of their objectives if there is one. The intervals count only the channels.
        - ``digital_rate``: the mean fully digital rate under the model's IRS.
        - ``outage``: the 5th percentile of the rate. On tracks it is taken over frames.
        - ``feasible``, ``violation``: whether all designs met the constraints, and the worst violation.
        - ``net_rate``, ``pilot_symbols``: with pilots, the rate after the pilot overhead, and that overhead.
        - ``objective``, ``unserved``: the objective's mean over all channels, and the share of those that
          count with ``unserved_value``.
        - ``min_rate``, ``jain``, ``rate_user_N``: for groups, the means of the smallest user rate, of Jain's
          fairness index and of each user's rate.
        """
        return [
            self._row(name, members)
            for name, members in members_of_rows(list(self.rates), self.seeds).items()
        ]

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

    def _row(self, name: str, members: list[str]) -> dict[str, Any]:
        """Seeds are averaged on each channel first, so that the intervals count channels."""

        def mean(values: dict[str, Any]) -> Any:
            return np.mean([values[member] for member in members], 0)

        rates, first, paired = mean(self.rates), members[0], self._paired_rates()
        rate, ci95 = mean_and_ci95(rates)
        gain, gain_ci95 = (math.nan, math.nan) if paired is None else mean_and_ci95(rates - paired)
        scored = [
            self.frame_rates[x][:, self.warmup_frames :] if self.frame_rates else self.rates[x]
            for x in members
        ]
        violations = [self.violations[member] for member in members if member in self.violations]
        row = {
            "model": name,
            "rate": rate,
            "ci95": ci95,
            "digital_rate": float(mean(self.digital_rates).mean()),
            "gain": gain,
            "gain_ci95": gain_ci95,
            "seconds_per_channel": float(mean(self.seconds)),
            "outage": float(np.quantile(scored, 0.05)),
            "snr_db": self.snr_db,
            "feasible": not violations,
            "violation": "; ".join(violations),
            "parameters": max(self.parameters[member] for member in members),
            "csi": max((self.csi[member] for member in members), key=len),
        }
        for column in ("knew_ti", "untrained", "reduced"):
            if getattr(self, column):
                row[column] = any(member in getattr(self, column) for member in members)
        if self.baseline is not None:
            row["baseline"] = self.baseline
        if self.seeds:
            row["seeds"], row["seed_std"] = (
                len(members),
                spread_of([self.outcomes()[x].mean() for x in members]),
            )
        if self.left_out:
            row["left_out"] = self.left_out
        if self.objectives:
            served = ~np.isnan([self.objectives[member] for member in members])
            row["objective"], row["objective_ci95"] = mean_and_ci95(mean(self.outcomes()))
            row["objective_name"] = self.objective_name
            if self.has_target or not served.all():
                row["unserved"] = float(1 - served.mean())
        for column, own in self.metrics.items():
            row[column], row[f"{column}_ci95"] = mean_and_ci95(mean(own))
        if self.pilots:
            symbols = max(self.pilots.get(member, 0) for member in members)
            row["net_rate"], row["pilot_symbols"] = (
                rate * max(0, 1 - symbols / self.coherence_symbols),
                symbols,
            )
        if self.nmse_db:
            row["nmse_db"] = float(np.mean([self.nmse_db.get(member, math.nan) for member in members]))
        if first in self.user_rates:
            each = np.concatenate([self.user_rates[member] for member in members])
            row["min_rate"] = float(each.min(1).mean())
            row["jain"] = float(jain_index(torch.from_numpy(each)).mean())
            row |= {f"rate_user_{user}": float(own) for user, own in enumerate(each.mean(0), 1)}
        return row

    def _paired_rates(self) -> np.ndarray | None:
        return self.expert if self.baseline is None else self.by_row(self.rates)[self.baseline].mean(0)
