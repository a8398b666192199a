"""The result of one comparison."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..numerics import checks
from ..physics.rate import jain_index
from . import tables
from .statistics import mean_and_ci95

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COHERENCE_SYMBOLS = 10_000


class Tabular:
    """A result that shows as a table: in a terminal, in a notebook and in a paper."""

    def rows(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def latex(self) -> str:
        """A ``tabular`` that needs no package."""
        return tables.latex(self.rows())

    def __repr__(self) -> str:
        return tables.text(self.rows())

    def _repr_html_(self) -> str:
        return tables.html(self.rows())


@dataclass(repr=False)
class Comparison(Tabular):
    """Each model's results on the same channels, by name.

    Attributes:
        rates, digital_rates: ``[N]`` bit/s/Hz: hybrid, and fully digital under the same IRS. For groups, the
            weighted sum, and NaN.
        seconds: The time to design for one channel, without scoring it.
        expert: The expert's rates, whether or not it was asked for; ``None`` on dense channels and groups.
        designs: Empty unless they were asked for.
        user_rates: ``[N, U]``, for groups.
        violations: For each infeasible model, the constraints that it breaks, and by how much.
        pilots: For each model that needs pilots, the symbols that they take.
        snr_db: The channels' median SNR.
        objectives: ``[N]`` values of the objective that was asked for, which ``objective_name`` names, in
            its unit. A NaN is a channel on which a design missed a constraint, or the objective's target.
        has_target: There is one of those, so the rows give the share of such channels as ``unserved``.
        metrics, metric_units: For each metric by name, each model's ``[N]`` values; and its ``unit``.
        nmse_db: For each model that estimates the cascaded channel, its summed squared error over the energy.
        csi: What each model knew: ``perfect``, ``estimate``, ``fixed pilots``, ``adaptive pilots`` or
            ``none``.
        parameters: Each model's trained weights.
        reduced: The models that are smaller copies of published networks.
        frame_rates: On tracks, the ``[N, T]`` rates of all frames. The other arrays then hold each track's
            mean from frame ``warmup_frames`` on, and a track with an outage in any has no objective.
            The times are for one frame, and the designs have a row for each.
    """

    rates: dict[str, np.ndarray]
    digital_rates: dict[str, np.ndarray]
    seconds: dict[str, float]
    expert: np.ndarray | None
    designs: dict[str, Any] = field(default_factory=dict)
    user_rates: dict[str, np.ndarray] = field(default_factory=dict)
    violations: dict[str, str] = field(default_factory=dict)
    pilots: dict[str, int] = field(default_factory=dict)
    snr_db: float = math.nan
    coherence_symbols: int = COHERENCE_SYMBOLS
    objectives: dict[str, np.ndarray] = field(default_factory=dict)
    objective_name: str = ""
    nmse_db: dict[str, float] = field(default_factory=dict)
    has_target: bool = False
    csi: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, int] = field(default_factory=dict)
    reduced: list[str] = field(default_factory=list)
    frame_rates: dict[str, np.ndarray] = field(default_factory=dict)
    warmup_frames: int = 0
    metrics: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    metric_units: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"frame_rates": {}, "metrics": {}, "metric_units": {}} | state)  # of an old pickle

    def by_track(self, frames: int, warmup_frames: int = 0) -> "Comparison":
        """The results for tracks, from those for their frames in a row."""

        def mean(values: np.ndarray) -> np.ndarray:
            return values.reshape(-1, frames, *values.shape[1:])[:, warmup_frames:].mean(1)

        means: dict[str, Any] = {
            kind: {name: mean(values) for name, values in getattr(self, kind).items()}
            for kind in ("rates", "digital_rates", "user_rates", "objectives")
        }
        means["metrics"] = {
            column: {name: mean(values) for name, values in own.items()}
            for column, own in self.metrics.items()
        }
        each = {name: rates.reshape(-1, frames) for name, rates in self.rates.items()}
        expert = None if self.expert is None else mean(self.expert)
        return replace(self, **means, expert=expert, frame_rates=each, warmup_frames=warmup_frames)

    def rows(self) -> list[dict[str, Any]]:
        """A summary for each model, with the columns of ``results.csv``."""
        return [self._row(name, rates) for name, rates in self.rates.items()]

    def figure(
        self, style: str | None = None, kind: str = "cdf", *, x: str | None = None, y: str | None = None
    ) -> "Figure":
        """Each model's distribution of rates, or of the objective. ``style="ieee"`` fits a paper's column.

        Args:
            kind: On tracks, ``"time"`` gives the mean rate in each frame.
            x, y: Columns of the results, such as a metric, to draw against each other instead. By default
                they are the model and the rate.
        """
        from .plots import distribution_figure, time_figure
        from .tradeoff_plots import tradeoff_figure

        if x or y:
            return tradeoff_figure(self.rows(), x or "model", y or "rate", self.metric_units, "", style)
        if checks.choice("kind", kind, ("cdf", "time")) == "time":
            return time_figure({"": self}, "", style)
        return distribution_figure(
            {"": self.objectives or self.rates}, "", style, self.violations, self.objective_name, self.reduced
        )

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
        }
        if self.csi:
            row |= {"parameters": self.parameters[name], "csi": self.csi[name]}
        if self.reduced:
            row["reduced"] = name in self.reduced
        if self.objectives:
            served = ~np.isnan(self.objectives[name])
            row["objective"], row["objective_ci95"] = mean_and_ci95(self.objectives[name][served])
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
