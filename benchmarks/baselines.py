"""The best that the refiners' own stages do without learning, in a given time."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch

import irstorch
from irstorch import BoundChannel, Design, System
from irstorch.benchmark.timing import microseconds
from irstorch.optim.single_user import closed_form, quick_search, warm_start
from irstorch.optim.steps.ascent import improve
from irstorch.stages.gradient.point import design_from_phases


class Ascent(irstorch.Model):
    """The better of the closed form and a digital ascent, and then the steps of ``Converged``."""

    _values_per_phase = _native_values_per_phase = 12

    def __init__(self, warm_steps: int, steps: int, momentum: float = 0.6) -> None:
        super().__init__()
        self.warm_steps, self.steps, self.momentum = warm_steps, steps, momentum

    def design(self, bound: BoundChannel) -> Design:
        point = warm_start(bound, self.warm_steps) if self.warm_steps else closed_form(bound)
        return design_from_phases(bound, improve(point, self.steps, self.momentum).at)


class Search(Ascent):
    """The better of the closed form and of the search that ``UnfoldedRefiner`` adds on hard channels."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps, steps)

    def design(self, bound: BoundChannel) -> Design:
        return closed_form(bound).or_better(quick_search(bound, self.steps)).design()


@torch.inference_mode()
def steps_in_equal_time(
    learned: irstorch.Model, makers: Iterable[Callable[[int], irstorch.Model]], channel: Any, system: System
) -> list[int]:
    """For each baseline, the fewest steps that take as long as ``learned``; 0 if one step overruns."""
    models = [learned, *(make(steps) for make in makers for steps in (1, 11))]
    tasks = {n: (partial(model, channel, system), channel.samples) for n, model in enumerate(models)}
    budget, *times = microseconds(tasks, torch.device("cpu"), 5, pause=0).values()
    lines = zip(times[::2], times[1::2], strict=True)
    return [max(0, math.ceil(1 + 10 * (budget - one) / (eleven - one))) for one, eleven in lines]


@torch.inference_mode()
def best_baseline(learned: irstorch.Model, channel: Any, system: System) -> torch.Tensor:
    """The rates of the best division of the time and the best momentum, chosen on these very channels."""
    lengths = (0, 4, 10, 20)
    makers: list[Callable[[int], irstorch.Model]] = [Search, *(partial(Ascent, n) for n in lengths)]
    search_steps, *steps = steps_in_equal_time(learned, makers, channel.take(slice(512)), system)
    shapes = [shape for shape in zip(lengths, steps, strict=True) if shape[1]] or [(0, 1)]
    baselines = [Ascent(*shape, momentum) for shape in shapes for momentum in (0.4, 0.6, 0.8)]
    baselines += [Search(search_steps)] if search_steps else []
    return max(
        (baseline.rate(channel, system) for baseline in baselines), key=lambda values: float(values.mean())
    )
