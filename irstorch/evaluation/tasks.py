"""Named benchmarks: what each one reports, and the figures that its authors published.

A task's system, data and pilots are in ``conf/task``.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .statistics import mean_and_ci95


class Metric(NamedTuple):
    """What a task reports: its label, and the value with its 95% interval from ``[N]`` rates in bit/s/Hz."""

    label: str
    of_rates: Callable[[np.ndarray], tuple[float, float]]


class Published(NamedTuple):
    """A method of a task's paper, and its figure at each point, in the task's metric."""

    name: str
    csi: str
    figures: Mapping[float | None, float]


class Task(NamedTuple):
    """One benchmark.

    Attributes:
        models, learner: The default models of an evaluation, and of a training run.
        key, points: The one setting that may vary, and the values that an evaluation goes through.
        optimum: The score with perfect CSI on the paper's own test channels. Those are not ours, so models
            are ranked by their gap to the optimum on the channels that they were scored on.
    """

    description: str
    metric: Metric
    models: Sequence[str]
    learner: str
    key: str | None = None
    points: Sequence[float] = ()
    published: Sequence[Published] = ()
    optimum: float | None = None

    def allows(self, value: float) -> bool:
        """Whether a result at this value of ``key`` can be set beside any other."""
        return value in self.points or any(value in method.figures for method in self.published)


def _mean_gain_db(rates: np.ndarray) -> tuple[float, float]:
    """The task's power equals its noise, so the gain is the SNR, ``2**rate - 1``."""
    mean, half = mean_and_ci95(np.expm1(rates * math.log(2)))
    return (10 * math.log10(mean), 10 * math.log10(1 + half / mean)) if mean > 0 else (-math.inf, math.nan)


_RATE = Metric("rate (bit/s/Hz)", mean_and_ci95)
TASKS = {
    "hong2022": Task(
        "The setting of Hong, Park, Kim and Choi (IEEE TWC 2022): hybrid MIMO with perfect CSI.",
        _RATE,
        ("no_irs", "random_irs", "expert", "gmd", "mo", "subspace", "residual", "unfolded", "converged"),
        "unfolded",
        "system.power_dbm",
        (40, 60),
    ),
    "munich_blocked": Task(
        "The test users of the ray-traced Munich site, without their direct link, at 30 dBm.",
        _RATE,
        ("beam_sweep", "omp", "site_codebook", "pilot_network", "active_munich", "converged"),
        "pilot_network",
        "pilots.slots",
        (8, 16),
    ),
    "sohrabi2022": Task(
        "Figure 9 of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022): one antenna at each end, and one pilot a "
        "slot.",
        Metric("mean gain (dB)", _mean_gain_db),
        ("lmmse", "lstm", "pilot_network", "active_two_hop", "converged"),
        "pilot_network",
        "pilots.slots",
        (3, 5),
        (
            Published("LMMSE", "fixed pilots", {3: 23.89, 5: 25.45, 9: 28.21}),
            Published("DNN", "fixed pilots", {3: 32.05, 5: 34.28, 9: 35.00}),
            Published("LSTM", "adaptive pilots", {3: 32.96, 5: 34.60, 9: 35.03}),
            Published("optimum", "perfect", dict.fromkeys((3, 5, 9), 35.65)),
        ),
        optimum=35.65,
    ),
    "jiang2021": Task(
        "Three users in the setting of Jiang, Cheng and Yu (IEEE JSAC 2021). A slot is three pilot symbols.",
        Metric("sum rate (bit/s/Hz)", mean_and_ci95),
        ("lmmse", "gnn", "pilot_network", "active_rician_site", "risnet", "converged"),
        "pilot_network",
        "pilots.slots",
        (3, 5),
        (
            Published(
                "GNN",
                "fixed pilots",
                {1: 2.970, 2: 3.657, 3: 4.101, 4: 4.665, 5: 4.861, 10: 5.242, 20: 5.294},
            ),
        ),
    ),
    "guo2020": Task(
        "Figure 4 of Guo, Liang, Chen and Larsson (IEEE TWC 2020): four users with perfect CSI, at 0 dBm.",
        Metric("weighted sum rate (nats)", lambda rates: mean_and_ci95(rates * math.log(2))),
        ("no_irs", "random_irs", "risnet", "wmmse", "multiuser", "converged"),
        "risnet",
        published=(Published("block coordinate descent", "perfect", {None: 0.9351}),),
        optimum=0.9594,  # of Converged, on the 100 channels that the authors stored
    ),
    "tracking": Task(
        "One user who moves at 1 to 15 m/s, in 40 frames of 50 ms, of which the last 30 are scored.",
        _RATE,
        ("active_tracking", "neighbours", "tracker", "converged"),
        "tracker",
        "pilots.slots",
        (1, 2, 4),
    ),
}


class TaskPoint(NamedTuple):
    """One point of an evaluation under a task.

    Attributes:
        value: The value of the task's key.
        changed: The settings that differ from the task's.
    """

    name: str
    value: float | None
    changed: Sequence[str]

    def columns(self, rates: np.ndarray, optimum: np.ndarray | None) -> dict[str, Any]:
        """Return the task's columns for a model with these rates, beside those with perfect CSI."""
        metric = TASKS[self.name].metric
        best = None if optimum is None else metric.of_rates(optimum)[0]
        return self._columns(*metric.of_rates(rates), best, quoted=False)

    def published_rows(self) -> list[dict[str, Any]]:
        """The paper's figures at this point; none if the setting is not the paper's."""
        task = TASKS[self.name]
        methods = [method for method in task.published if self.value in method.figures and not self.changed]
        return [
            {"model": f"published {method.name}", "csi": method.csi}
            | self._columns(method.figures[self.value], math.nan, task.optimum, quoted=True)
            for method in methods
        ]

    def _columns(self, score: float, half: float, best: float | None, quoted: bool) -> dict[str, Any]:
        return {
            "task": self.name,
            "task_point": math.nan if self.value is None else self.value,
            "metric": TASKS[self.name].metric.label,
            "score": score,
            "score_ci95": half,
            "quoted": quoted,
            "comparable": not self.changed,
            "changed": " ".join(self.changed),
        } | ({} if best is None else {"gap": best - score})
