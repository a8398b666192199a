"""Settings drawn at random, so that a design is also measured where nobody thought of looking.

A setting follows from a split and a number. Work is done on ``"validation"`` and figures are reported from
``"test"``; the two share no setting and no channel. ``"train"`` has no stored channel.
"""

import random
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch

import irstorch
from irstorch import System
from irstorch.evaluation.comparison import median_snr_db

from .measure import SEED

_GENERATED = ("paper", "rich", "clusters", "rayleigh", "rayleigh", "rician", "rician")
_TX = ((2, 1), (4, 1), (4, 1), (8, 1), (4, 2), (4, 4), (8, 4), (8, 8))
_RX = {
    False: ((1, 1), (2, 1), (4, 1), (2, 2), (4, 2), (4, 4)),
    True: ((1, 1), (1, 1), (1, 1), (2, 1), (2, 2)),
}
_IRS = ((4, 4), (6, 6), (8, 8), (100, 1), (16, 8), (16, 16))
_BITS = ((None, None),) * 8 + (
    (1, None),
    (2, None),
    (1, 3),
    (2, 2),
    (3, 4),
    (1, 1),
)  # of the IRS and the beams
SNR_DB = (5, 70)


class Setting(NamedTuple):
    name: str
    channel: Any
    system: System


def draw_setting(split: str, number: int, samples: int, groups: bool) -> Setting:
    """``samples`` single users or groups, at the power that gives the median SNR which was drawn."""
    chance = random.Random(f"{split} {number} {groups}")
    kind = chance.choice(_GENERATED + ("munich",) * 2 * (split != "train"))
    users, blocked = chance.choice((2, 3, 4, 4, 6, 8)) if groups else None, chance.random() < 0.5
    system, snr_db = _system(chance, users), round(chance.uniform(*SNR_DB))
    options: dict[str, Any] = {"users": users, "block_direct": blocked}
    if users and chance.random() < 0.25:
        options["weights"] = [chance.uniform(0.3, 1.7) for _ in range(users)]
    if kind == "munich":
        source: Any = irstorch.StoredChannels(_munich(), **options)
        rows = torch.tensor(chance.sample(range(source.size(split)), samples))
    else:
        source = irstorch.SyntheticChannels(_model(kind, chance, system), seed=SEED, system=system, **options)
        rows = torch.arange(number * samples, (number + 1) * samples)
    channel = source.draw(split, rows)[0]
    found_db = median_snr_db(
        irstorch.StoredChannels(channel), system, "all", samples, samples, torch.device("cpu")
    )
    system = replace(system, power_dbm=float(system.power_dbm) + snr_db - found_db)
    name = f"{kind}{', blocked' * blocked}, {f'{users} users, ' * groups}{_described(system)}, {snr_db} dB"
    return Setting(name, channel, system)


def _system(chance: random.Random, users: int | None) -> System:
    tx, rx, (irs_bits, analog_bits) = (
        chance.choice(_TX),
        chance.choice(_RX[bool(users)]),
        chance.choice(_BITS),
    )
    tx_chains = min(tx[0] * tx[1], chance.choice((2, 4, 4, 8, users or 1, users or 4)))
    rx_chains = min(rx[0] * rx[1], chance.choice((1, 2, 2) if users else (1, 2, 4, 4)))
    most = min(tx_chains, rx_chains)
    streams = chance.choice((1, most, chance.randint(1, most)))
    subcarriers = chance.choice((1, 1, 1, 1, 4, 4, 8, 16))
    return System(
        tx, rx, chance.choice(_IRS), tx_chains, rx_chains, streams, subcarriers,
        irs_bits=irs_bits, analog_bits=analog_bits,
    )  # fmt: skip


def _model(kind: str, chance: random.Random, system: System) -> Any:
    if kind in ("rayleigh", "rician"):
        factor = 0 if kind == "rayleigh" else 10 ** chance.uniform(-0.3, 1.3)
        # The direct link is from 25 dB weaker than the aligned reflection to 5 dB stronger.
        direct_loss_db = -20 * torch.tensor(system.irs_elements).log10().item() + chance.uniform(-5, 25)
        factors = chance.choice((0, factor)), factor, factor
        return irstorch.Rician(factors, (direct_loss_db, 0, 0), chance.choice((0, 0, 0, 0.5)))
    return path_model(kind, chance, most_paths=24)


def path_model(kind: str, chance: random.Random, most_paths: int = 12) -> Any:
    """The paper's model, one with many paths of like strength (rich), or clusters around a geometry."""
    if kind == "clusters":
        return irstorch.Geometry(
            user_region_m=(40, 8, 0),
            extra_loss_db=(chance.uniform(-5, 35), 0, 0),
            k_factor=(1, 10 ** chance.uniform(-0.7, 1.2), 10 ** chance.uniform(-0.7, 1.2)),
            irs_orientation_deg=(-130, 0, 0),
            user_center_m=(30, -4, 1.5),
            paths=chance.randint(4, most_paths),
            angle_spread_deg=10 ** chance.uniform(0.4, 1.5),
        )
    if kind == "rich":
        shadowing = chance.uniform(0, 6)
        return irstorch.SalehValenzuela(
            paths=chance.randint(3, most_paths),
            los_shadowing_db=shadowing,
            nlos_intercept_db=61.4 + chance.uniform(0, 8),
            nlos_exponent=2,
            nlos_shadowing_db=shadowing,
            penetration_db=chance.uniform(35, 55),
        )
    return irstorch.SalehValenzuela()


@cache
def _munich() -> Any:
    return irstorch.load_channels(irstorch.munich_site_path())


def _described(system: System) -> str:
    def end(shape: tuple[int, int], chains: int) -> str:
        return f"{shape[0]} x {shape[1]} with {chains} chain{'s' * (chains > 1)}"

    parts = [f"TX {end(system.tx, system.tx_chains)}", f"RX {end(system.rx, system.rx_chains)}"]
    parts += [
        f"IRS {system.irs[0]} x {system.irs[1]}",
        f"{system.streams} stream{'s' * (system.streams > 1)}",
    ]
    parts += [f"{system.subcarriers} subcarriers"] * (system.subcarriers > 1)
    parts += [f"{system.irs_bits}-bit IRS"] * bool(system.irs_bits)
    return ", ".join(parts + [f"{system.analog_bits}-bit beams"] * bool(system.analog_bits))
