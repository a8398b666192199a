"""The generated channels on which the shipped refiners are trained. No stored channel is among them."""

import math
import random
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import irstorch
from benchmarks.settings import path_model
from irstorch import MultiUserChannel, System
from irstorch.objectives import ProportionalFair, RateObjective, SumRate
from irstorch.physics.propagation.channel import AnyChannel
from irstorch.surfaces import Lossy, varactor

SEED = 7001
KINDS = ["paper", "fading", "few_bit", "clusters", "fading", "few_bit", "rich", "paper", "fading", "few_bit"]
KINDS += ["blocked", "ofdm", "few_bit_hard"]
_BITS = ((1, 3), (2, 2), (1, 1), (3, 4), (1, 3))


def batch(split: str, step: int, size: int) -> tuple[AnyChannel, System]:
    """Batch number ``step``: one kind of channel under one system, with a power for each sample."""
    chance, kind = random.Random(f"{split} {step}"), KINDS[step % len(KINDS)]
    hardware: dict[str, Any] = {}
    if kind.startswith("few_bit"):
        hardware["irs_bits"], hardware["analog_bits"] = chance.choice(_BITS)
        kind = "paper" if kind == "few_bit" else chance.choice(("clusters", "rich", "blocked", "fading"))
    if kind == "ofdm":
        hardware["subcarriers"], kind = 4, chance.choice(("paper", "paper", "clusters", "rich"))
    if kind == "fading":
        hardware["tx"] = chance.choice(((8, 1), (12, 1), (4, 4), (8, 4)))
        hardware["rx"] = chance.choice(((4, 1), (6, 1), (4, 2), (4, 4)))
        hardware["irs"] = chance.choice(((6, 6), (8, 8), (10, 10)))
    elif kind != "paper" and chance.random() < 0.3:
        hardware |= chance.choice(({"irs": (10, 10)}, {"tx": (4, 4), "rx": (4, 2)}, {"streams": 2}))
    blocked = kind == "blocked" or (kind != "paper" and chance.random() < (0.3 if kind == "fading" else 0.7))
    system = System(**hardware)
    source = irstorch.SyntheticChannels(_model(kind, chance), seed=SEED, block_direct=blocked, system=system)
    channel = source.draw(split, torch.arange(step * size, (step + 1) * size))[0]
    levels = torch.tensor([chance.random() for _ in range(size)])
    if kind == "paper":
        return channel, replace(system, power_dbm=30 + 35 * levels)
    bound = irstorch.bind(channel, system)
    snr = (bound.strongest_pairs(1)[1][:, 0] + bound.direct_snr()).median()
    low, span = (2, 32) if kind == "fading" else (8, 37)
    return channel, replace(system, power_dbm=40 - 10 * snr.log10() + low + span * levels)


def _model(kind: str, chance: random.Random) -> Any:
    if kind == "fading":
        factor, correlation = chance.choice((0, 0, 0, 0.5, 2, 8)), chance.choice((0, 0, 0, 0.5))
        return irstorch.Rician(factor, (chance.uniform(-15, 5), 0, 0), correlation)
    return path_model(kind, chance)


def group_batch(split: str, step: int, size: int) -> tuple[MultiUserChannel, System]:
    """The like for groups: mostly users with one antenna, under a digital or a hybrid TX."""
    chance = random.Random(f"groups {split} {step}")
    users, kind = (
        chance.choice((2, 3, 4, 4, 4, 6)),
        ("paper", "fading", "paper", "fading", "paper", "other")[step % 6],
    )
    hardware: dict[str, Any] = {"rx": (1, 1), "rx_chains": 1, "streams": 1}
    if kind == "fading":
        antennas = chance.choice((3, 4, 6, 8))
        hardware |= {
            "tx": (antennas, 1),
            "tx_chains": antennas,
            "irs": chance.choice(((60, 1), (8, 8), (12, 10))),
        }
        factor = chance.choice((0, 3, 8, 20))
        model: Any = irstorch.Rician((0, factor, factor), (-chance.uniform(22, 42), 0, 0))
    elif kind == "other":
        hardware |= chance.choice(
            ({"rx": (2, 2), "rx_chains": 2}, {"rx": (2, 2), "rx_chains": 2, "streams": 2}, {})
        )
        model = _model(chance.choice(("paper", "clusters", "rich")), chance)
    else:
        hardware["tx_chains"], model = chance.choice((4, 4, 4, 6)), irstorch.SalehValenzuela()
    system = System(**hardware)
    source = irstorch.SyntheticChannels(model, seed=SEED, system=system)
    channel = source.draw(split, torch.arange(step * size * 6, step * size * 6 + size * users))[0]

    def uniform(*shape: int) -> torch.Tensor:
        return torch.tensor([chance.random() for _ in range(math.prod(shape))]).view(shape)

    if isinstance(channel, irstorch.DenseChannel):  # users at different distances
        near, far = (10 ** (-0.6 * uniform(size * users, 1, 1, 1)) for _ in range(2))
        channel = channel._replace(tr=channel.tr * far, ir=channel.ir * near)
    group = irstorch.group_users(
        channel, users, 0.2 + uniform(size, users) if chance.random() < 0.4 else None
    )
    if kind == "paper":
        return group, replace(system, power_dbm=45 + 33 * uniform(size))
    snr = irstorch.bind(channel, system).strongest_pairs(1)[1].median()
    return group, replace(system, power_dbm=40 - 10 * snr.log10() - 5 + 30 * uniform(size))


def problem_batch(split: str, step: int, size: int) -> tuple[Any, System, Any]:
    """One user or groups, on some surface, with some objective: what ``GeneralRefiner`` is trained on."""
    chance, grouped = random.Random(f"problems {split} {step}"), step % 5 in (1, 3)
    channel, system = group_batch(split, step, size // 2) if grouped else batch(split, step, size)
    lossy = Lossy(chance.uniform(0.1, 0.7), chance.uniform(1, 2.2), chance.uniform(0, math.pi))
    surface = chance.choice((Lossy(), lossy, lossy, varactor(), None))
    objectives: list[Any] = [SumRate(), SumRate(), SumRate(), _Efficiency(), _overheard]
    objective = chance.choice(
        [*objectives, ProportionalFair(), ProportionalFair()] if grouped else objectives
    )
    return channel, replace(system, surface=surface, irs_bits=None, analog_bits=None), objective


class _Efficiency(RateObjective):
    """The rate over the power, with circuits that take a fifth of the budget."""

    def of_rates(self, rates: Tensor, weights: Tensor, watts: Tensor, system: System) -> Tensor:
        budget = torch.as_tensor(10 ** (system.power_dbm / 10 - 3)).to(watts)
        return (weights * rates).sum(1) / (watts / budget + 0.2)


def _overheard(design: Any, channel: Any, system: System) -> Tensor:
    """An objective that the rates do not determine: less of the signal is to leave the TX at broadside."""
    sent = (design.analog_precoder[:, None] @ design.baseband_precoder).sum(2).abs().square().sum((1, 2))
    budget = torch.as_tensor(10 ** (system.power_dbm / 10 - 3)).to(sent)
    return irstorch.spectral_efficiency(design, channel, system) / (1 + sent / budget)
