"""What the designs from pilots reach: ``make study``. Every interval is paired and 95%."""

import math

import numpy as np
import torch
from torch import nn

import irstorch
from irstorch import System
from irstorch.channels.sources import ChannelSource
from irstorch.evaluation import compare, mean_and_ci95, sweep

from .measure import SEED, print_table, share


def shares(title: str, source: ChannelSource, system: System, own: str, other: str) -> None:
    models: dict[str, nn.Module] = {
        "`beam_sweep`": irstorch.BeamSweep(),
        "`omp`": irstorch.OMP(),
        "`active`, untrained": irstorch.ActiveSensing(),
        f"`{other}`, the wrong site": irstorch.pretrained(other),
        f"`{own}`": irstorch.pretrained(own),
    }
    perfect = compare({"": irstorch.Converged()}, source, system, 1000).rates[""]
    points = sweep(models, source, system, "pilots.slots", (8, 16, 32), 1000).points
    rows = [[name, *(share(point.rates[name], perfect, 1) for point in points)] for name in models]
    print_table(f"{title}: percent of {perfect.mean():.2f} bit/s/Hz", ["Model", "8 slots", "16", "32"], rows)


@torch.inference_mode()
def published_setting() -> None:
    system = System((1, 1), (1, 1), (8, 8), 1, 1, 1, power_dbm=0, noise_dbm=0)
    source = irstorch.SyntheticChannels(irstorch.TwoHop(), seed=SEED, system=system)
    channel = source.draw("test", torch.arange(20_000))[0]
    perfect = (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1).square().numpy()
    models = {
        "`beam_sweep`": irstorch.BeamSweep(symbols=1),
        "`omp`": irstorch.OMP(symbols=1),
        "`active_two_hop`, untrained": irstorch.ActiveSensing(9, 1, 9, "gain"),
        "`active_two_hop`": irstorch.pretrained("active_two_hop"),
    }

    def decibels(rates: np.ndarray) -> str:
        gain = 2**rates - 1
        ratio = gain.mean() / perfect.mean()
        half = mean_and_ci95(gain - ratio * perfect)[1] / gain.mean()
        return f"{10 * math.log10(ratio):.2f} ± {10 * math.log10(1 + half):.2f}"

    points = sweep(models, source, system, "pilots.slots", (3, 5, 9), channel.samples).points
    rows = [[name, *(decibels(point.rates[name]) for point in points)] for name in models]
    title = f"Two hops: mean gain in dB against perfect knowledge, {10 * math.log10(perfect.mean()):.2f} dB"
    print_table(title, ["Model", "3 slots", "5", "9"], rows)


if __name__ == "__main__":
    site = irstorch.StoredChannels(irstorch.load_channels(irstorch.munich_site_path()), block_direct=True)
    shares("Munich site, blocked, 30 dBm", site, System(power_dbm=30), "active_munich", "active")
    shares(
        "The paper's model, 40 dBm",
        irstorch.SyntheticChannels(seed=SEED),
        System(),
        "active",
        "active_munich",
    )
    published_setting()
