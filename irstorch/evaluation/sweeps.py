"""An evaluation of one point or many, and everything that a paper needs of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from ..channels import ChannelSource
from ..io import PathLike, write_text
from ..models import Converged
from ..numerics import warn
from ..physics import Constraint, Device, Metric, Objective, System, checked_constraints, objective_of
from . import tables
from .batches import checked_metrics, gather, rank_and_world
from .comparison import check_arguments, compare
from .figures.curves import results_figure, write_events
from .figures.lines import save_figure
from .plans import Plan, Setting, make_plan
from .results import COHERENCE_SYMBOLS, Comparison, Tabular
from .saving import Saving, load_point, save_point
from .seeds import Models, each_seed


@dataclass(repr=False)
class SweepResult(Tabular):
    """Holds the results of :func:`sweep`, and prints as a table.

    Attributes:
        plan: The setting of each point, and the swept keys with their values.
        points: A :class:`Comparison` for each value. In a grid, the second key (``by``) changes slowest.
    """

    plan: Plan
    points: list[Comparison]

    def rows(self) -> list[dict[str, Any]]:
        """Return one dictionary for each point and model, with the columns of ``results.csv``.

        They are those of :meth:`Comparison.rows`, with ``sweep`` (the name) and ``value``. A grid adds ``by``
        and ``by_value``.
        """
        return [row for index in range(len(self.points)) for row in self._rows_at(index)]

    def latex(self) -> str:
        """Return a LaTeX ``tabular`` that needs no package, with models as rows and values as columns."""
        if not self.plan.name:
            return super().latex()
        return tables.sweep_as_latex(self.to_pandas(), self.plan.axis.label, self.plan.by_label)

    def __repr__(self) -> str:
        if self.plan.settings[0].task is None:
            return super().__repr__()
        return "\n\n".join(
            f"{self.plan.heading(i)}\n{self._text_at(i)}".strip() for i in range(len(self.points))
        )

    def _rows_at(self, index: int) -> list[dict[str, Any]]:
        point, task = self.points[index], self.plan.settings[index].task
        return [
            {"model": None} | self.plan.marks(index) | row
            for row in (task.rows(point) if task else point.rows())
        ]

    def _text_at(self, index: int) -> str:
        return tables.as_text(pd.DataFrame(self._rows_at(index)))

    def _write_csv(self, folder: Path) -> None:
        write_text(folder / "results.csv", tables.as_csv(pd.DataFrame(self.rows(), dtype=object)))

    def figure(
        self, style: str | None = None, kind: str = "mean", *, x: str | None = None, y: str | None = None
    ) -> Figure:
        """Plot the results against the swept value.

        Args:
            style: ``None`` or ``"default"`` for the screen. ``"ieee"`` is one column of 3.5 inches, with
                8-point text and lines that differ in greyscale.
            kind: ``"mean"`` for the means with their 95% confidence intervals, ``"cdf"`` for the distribution
                at each point, or on tracks ``"time"`` for the mean rate in each frame.
            x: A column of :meth:`rows`, such as a metric. With ``x`` or ``y``, the figure shows one column
                against another. By default ``x`` is then the swept value.
            y: The column for the vertical axis of that figure, by default the rate.

        Returns:
            A Matplotlib figure.
        """
        title = self.plan.title(len(next(iter(point.rates.values()))) for point in self.points)
        if len({point.snr_db for point in self.points}) == 1:
            title += f", median SNR {self.points[0].snr_db:.0f} dB"
        points = {self.plan.heading(index): point for index, point in enumerate(self.points)}
        return results_figure(self.to_pandas(), points, self.plan.axis, title, style, kind, x, y)

    def save(
        self,
        folder: PathLike,
        style: str | None = None,
        kind: str = "mean",
        *,
        x: str | None = None,
        y: str | None = None,
    ) -> None:
        """Write ``results.csv``, ``results.tex``, the figure as PNG and PDF, and events for TensorBoard.

        On tracks it also writes the figure ``rate_over_time``, unless ``kind`` is ``"time"``.

        Args:
            folder: The output folder.
            style: The figure's style, as in :meth:`figure`.
            kind: The kind of figure, as in :meth:`figure`.
            x: The column for the horizontal axis, as in :meth:`figure`.
            y: The column for the vertical axis, as in :meth:`figure`.
        """
        folder, figure, table = (
            Path(folder).expanduser(),
            self.figure(style, kind, x=x, y=y),
            self.to_pandas(),
        )
        self._write_csv(folder)
        write_text(folder / "results.tex", self.latex())
        save_figure(figure, folder / (self.plan.name or "distribution"))
        if self.points[0].frame_rates and kind != "time":
            save_figure(self.figure(style, "time"), folder / "rate_over_time")
        rates = {} if self.plan.name else self.points[0].by_row(self.points[0].rates)
        write_events(
            folder / "tensorboard" / "results",
            figure,
            repr(self),
            table[~tables.marked(table, "quoted")],
            rates,
        )


def sweep(
    models: Models,
    source: ChannelSource,
    system: System,
    key: str | Sequence[str],
    values: Iterable[Any],
    samples: int | None = None,
    *,
    by: str | Sequence[str] | None = None,
    by_values: Iterable[Any] | None = None,
    name: str | None = None,
    label: str | None = None,
    scale: str = "linear",
    split: str = "test",
    batch_size: int | None = None,
    device: Device = "cpu",
    coherence_symbols: int = COHERENCE_SYMBOLS,
    progress: bool = False,
    objective: str | Objective | None = None,
    constraints: Sequence[Constraint] = (),
    metrics: Mapping[str, Metric] | None = None,
    baseline: str | None = None,
) -> SweepResult:
    """Run :func:`compare` at each value of a setting, on the same random draws.

    It warns if all values give exactly the same results.

    Args:
        models: The models by name. Each is an ``nn.Module`` that is called as ``model(channel, system)``, or
            a list of several training seeds.
        source: The channels, as :class:`irstorch.SyntheticChannels` or :class:`irstorch.StoredChannels`.
        system: The arrays, the noise, and one transmit power for all channels.
        key: The setting as on the command line, such as ``"system.power_dbm"``, ``"data.paths"``,
            ``"surface.floor"`` or ``"pilots.slots"``; or several keys that take the same values.
            ``"model.steps"`` is that argument of every model that has it, and ``"models.NAME.steps"`` of one.
        values: The values of ``key``.
        samples: The number of channels at each point. By default 1,000 generated channels, or a stored
            source's whole split.
        by: A second key, or several, for a two-dimensional grid.
        by_values: The values of ``by``.
        name: The name of the sweep in the rows and in the figure's file name. By default it is the key
            without its first part.
        label: The label of the horizontal axis. By default it follows from the key.
        scale: The scale of that axis: ``"linear"``, ``"log"`` or ``"category"``.
        split: ``"train"``, ``"validation"`` or ``"test"``. ``"all"`` takes every user of a stored source.
        batch_size: The samples in one batch. By default it is chosen to fit in memory.
        device: The device to compute on, such as ``"cpu"`` or ``"cuda"``.
        coherence_symbols: The coherence interval in symbols. The column ``net_rate`` is
            ``rate * max(0, 1 - pilot_symbols / coherence_symbols)``.
        progress: Show a progress bar for each point.
        objective: An objective to score by, as in :func:`compare`. If one of its fields is swept, the models
            that have this objective get the swept value too.
        constraints: Constraints to check, as in :func:`compare`. The key of the first one's bound is
            ``"constraints.0.bound"``. Models that have a swept constraint get the swept bound too.
        metrics: Further columns, as in :func:`compare`.
        baseline: The model that ``gain`` is paired with, as in :func:`compare`.

    Returns:
        A :class:`SweepResult`, which prints as a table.
    """
    each, seeds = each_seed(models)
    check_arguments(each, source, system)
    samples = 1000 if samples is None and source.size(split) is None else samples
    scored = None if objective is None else objective_of(objective)
    problem = scored, checked_constraints(constraints), checked_metrics(metrics)
    base = Setting(
        each,
        system,
        source,
        split,
        samples,
        batch_size,
        coherence_symbols,
        *problem,
        baseline=baseline,
        seeds=seeds,
    )
    plan = make_plan(base.changed, key, values, by, by_values, name, label, scale)
    result = SweepResult(
        plan,
        [
            run_setting(x, device, progress=plan.heading(i) if progress else None)
            for i, x in enumerate(plan.settings)
        ],
    )
    _warn_of_idle_keys(result)
    return result


def run_in_folder(plan: Plan, folder: Path, saving: Saving, device: torch.device, **figure: Any) -> None:
    """Evaluate and print every point that ``folder`` lacks. Only the first rank writes and prints."""
    result, first = SweepResult(plan, []), rank_and_world()[0] == 0
    for index, setting in enumerate(plan.settings):
        heading, path = (
            plan.heading(index) or plan.title([setting.samples]),
            folder / "points" / f"{index:03d}.pt",
        )
        if gather(path.exists())[0]:
            heading += " (kept from an earlier run; overwrite=true computes it again)"
        else:
            point = run_setting(setting, device, keep_designs=saving.needs_designs, progress=heading)
            if first:
                saving.export(point, setting, folder / "saved" / (f"point_{index}" if plan.name else ""))
                save_point(point, path)
        if first:
            result.points.append(load_point(path))
            result._write_csv(folder)
            print(f"\n{heading}\n{result._text_at(index)}", flush=True)
    if first:
        _warn_of_idle_keys(result)
        result.save(folder, **figure)


def _warn_of_idle_keys(result: SweepResult) -> None:
    """Name a swept key that nothing reads, whose flat curve would pass for a finding."""
    plan, count = result.plan, len(result.plan.axis.values)
    # As text, in which a NaN equals itself. The time is the one column that differs by itself.
    outcomes = [repr([row | {"seconds_per_channel": 0} for row in point.rows()]) for point in result.points]
    grid = [outcomes[start : start + count] for start in range(0, len(outcomes), count)]
    for key, values, lines in (
        (plan.name, plan.axis.values, grid),
        (plan.by, plan.by_values, zip(*grid, strict=True)),
    ):
        if len(set(values)) > 1 and all(len(set(line)) == 1 for line in lines):
            warn(f"{key} has no effect here: every value of the sweep gives exactly the same results")


def run_setting(setting: Setting, device: Device = "cpu", **options: Any) -> Comparison:
    """Compare the models of one point. Under a task with a published optimum, also find ours."""
    arguments = {
        name: value for name, value in vars(setting).items() if name not in ("task", "origin", "seeds")
    }
    arguments["models"] = setting.rows()
    result, task = compare(**arguments, device=device, **options), setting.task
    if task and not task.changed and task.benchmark["optimum"] is not None:
        arguments |= {"models": {"converged": Converged()}, "baseline": None}
        known = result if "converged" in setting.models else compare(**arguments, device=device)
        result.optimum = known.rates["converged"]
    return result
