"""Train the shipped refiners: ``python -m tools.train_refiners residual|unfolded|multiuser|general``.

Batches differ in their arrays and in their kind of channel, which ``train.py`` does not offer. The last
step is kept.
"""

import math
import random
import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

import irstorch
from benchmarks.settings import draw_setting
from irstorch.models.checkpoints import save_weights, shipped_weights
from irstorch.objectives import ProportionalFair
from irstorch.physics.objectives.loss import values_of

from .channel_mix import batch, problem_batch


def fit(
    parameters: Iterable[Tensor],
    rates: Callable[..., Tensor],
    steps: int,
    size: int,
    peak: float,
    draw: Callable[..., Any] = batch,
    largest_norm: float = 0.02,
) -> None:
    parameters = list(parameters)
    optimizer = torch.optim.Adam(parameters, peak)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = peak * min(
            (step + 1) / 50, (1 + math.cos(math.pi * step / steps)) / 2
        )
        channel, system, *more = draw("train", step, size)
        rate = rates(irstorch.bind(channel, system), *more)
        optimizer.zero_grad()
        if not rate.requires_grad:  # no step improved on its start
            continue
        (-rate.mean() / rate.mean().detach()).backward()  # every kind of channel counts alike
        if torch.nn.utils.clip_grad_norm_(parameters, largest_norm).isfinite():
            optimizer.step()
        if step % 100 == 0:
            print(f"step {step} of {steps}", flush=True)


def train_for_groups() -> None:
    """On the study's kind of settings. A shorter search leaves more to learn from."""
    model, chance = irstorch.MultiUserRefiner(), random.Random(0)

    def rates(group: Any) -> Tensor:
        model.search_steps = chance.choice((1, 1, 4))
        return model.rate(group, group.system)

    def draw(split: str, step: int, size: int) -> tuple[Any, ...]:
        return draw_setting(split, step, size, groups=True)[1:]

    fit(model.parameters(), rates, 1000, 6, 3e-3, draw, 0.005)
    save_weights(model, shipped_weights("multiuser"))


def train_for_any_problem() -> None:
    model = irstorch.GeneralRefiner()

    def values(bound: Any, objective: Any) -> Tensor:
        model.objective = objective
        found = values_of(objective, model(bound, bound.system), bound, bound.system)
        # A sum of logarithms may be negative, and its changes are relative already.
        return (found - found.detach()) / 4 + 1 if isinstance(objective, ProportionalFair) else found

    # A gradient through twelve steps has heavy tails, so nearly every one is clipped.
    fit(model.parameters(), values, 1200, 24, 1e-2, problem_batch, largest_norm=0.003)
    with torch.no_grad():  # the mix has no amplifiers, whose two parts step as the power does
        model.control.by_part[-2:] = model.control.by_part[-3]
    model.objective = "sum_rate"
    save_weights(model, shipped_weights("general"))


def train(name: str) -> None:
    torch.manual_seed(0)
    if name == "multiuser":
        return train_for_groups()
    if name == "general":
        return train_for_any_problem()
    model: Any = (
        irstorch.UnfoldedRefiner(search_steps=1) if name == "unfolded" else irstorch.ResidualRefiner()
    )
    model.update.dither = 0.1
    if name == "unfolded":  # the warm start learns from its own rate, at a fifth of the cost
        fit(model.sharing.parameters(), lambda bound: model.sharing.warm_start(bound).rate, 2600, 48, 4e-3)
        save_weights(model, shipped_weights(name))
        model.sharing.requires_grad_(False)
        fit(model.update.parameters(), lambda bound: model.rate(bound, bound.system), 3900, 32, 6e-3)
        model.arguments = irstorch.UnfoldedRefiner().arguments  # with the full search, which learns nothing
    else:
        with torch.no_grad():  # the aligned start is a saddle, at which the mix would get no gradient
            model.sharing.out.bias.fill_(1.2)
        fit(model.parameters(), lambda bound: model.rate(bound, bound.system), 3900, 48, 4e-3)
    save_weights(model, shipped_weights(name))


if __name__ == "__main__":
    train(sys.argv[1])
