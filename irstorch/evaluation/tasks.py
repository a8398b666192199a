"""Named benchmarks: what each one reports, and the figures that its authors published.

The tasks themselves are the files in ``conf/task``.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..physics import System, spectral_efficiency
from .results import Comparison
from .statistics import mean_and_ci95, spread_of


def _mean_gain_db(rates: np.ndarray) -> tuple[float, float]:
    """The task's power equals its noise, so the gain is the SNR, ``2**rate - 1``."""
    mean, half = mean_and_ci95(np.expm1(rates * math.log(2)).mean(0))
    return (10 * math.log10(mean), 10 * math.log10(1 + half / mean)) if mean > 0 else (-math.inf, math.nan)


# By unit: the score with its 95% interval, from ``[seeds, N]`` rates in bit/s/Hz.
SCORES = {
    "bit/s/Hz": lambda rates: mean_and_ci95(rates.mean(0)),
    "nats": lambda rates: mean_and_ci95(rates.mean(0) * math.log(2)),
    "dB": _mean_gain_db,
}


def snr(design: Any, channel: Any, system: System) -> Tensor:
    """Return the ``[B]`` linear SNR of one stream."""
    return (spectral_efficiency(design, channel, system) * math.log(2)).expm1()


# By unit: what training maximises in place of the rate, so that it aims at the score.
TRAINING_OBJECTIVES = {"dB": snr}


class TaskPoint(NamedTuple):
    """One point of an evaluation under a task.

    Attributes:
        benchmark: The task's section ``benchmark``, which ``conf/benchmark.yaml`` describes.
        value: The value of the task's key.
        changed: The settings that differ from the task's.
    """

    name: str
    benchmark: dict[str, Any]
    value: float | None
    changed: Sequence[str]

    def rows(self, result: Comparison) -> list[dict[str, Any]]:
        """Return the result's rows with the task's columns, and if it is comparable, the paper's figures."""
        task, changed = self.benchmark, [*self.changed, "test_users"] if result.left_out else self.changed
        score_of = SCORES[task["unit"]]

        def columns(score: float, half: float, best: float | None, quoted: bool) -> dict[str, Any]:
            return {
                "task": self.name,
                "task_point": math.nan if self.value is None else self.value,
                "metric": f"{task['score']} ({task['unit']})",
                "score": score,
                "score_ci95": half,
                "quoted": quoted,
                "comparable": not changed,
                "changed": " ".join(changed),
            } | ({} if best is None else {"gap": best - score})

        best = None if result.optimum is None else score_of(result.optimum[None])[0]
        rows, rates = result.rows(), result.by_row(result.rates)
        for row in rows:
            row |= columns(*score_of(rates[row["model"]]), best, False)
            if result.seeds:
                row["seed_std"] = spread_of([score_of(own[None])[0] for own in rates[row["model"]]])
        for method in task["published"]:
            figure = method["figures"].get(self.value) if task["key"] else method["figures"]
            if figure is not None and not changed:
                rows.append(
                    {"model": f"published {method['name']}", "csi": method["csi"]}
                    | columns(figure, math.nan, task["optimum"], True)
                )
        return rows
