"""What the designs from pilots reach: ``make study``. Every interval is paired and 95%."""

import math
import sys
from typing import Any

import numpy as np
import torch

import irstorch
from irstorch import System
from irstorch.benchmark.timing import print_table
from irstorch.channels.sources.base import ChannelSource
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.statistics import mean_and_ci95
from irstorch.evaluation.sweeps import sweep
from irstorch.models.checkpoints import untrained_like

from .measure import SEED, share

USERS = 500
LINKS: dict[str, dict[str, Any]] = {
    "Coherent": {},
    "Incoherent": {"feedback": "incoherent"},
    "Powers": {"feedback": "power"},
    "Powers, no `ti`": {"feedback": "power", "know_ti": False},
}


def shares(
    title: str,
    source: ChannelSource,
    system: System,
    models: dict[str, Any],
    links: dict[str, dict[str, Any]],
) -> None:
    perfect = compare({"": irstorch.Converged()}, source, system, USERS).rates[""]
    columns = [
        compare({name: model.with_pilots(**link) for name, model in models.items()}, source, system, USERS)
        for link in links.values()
    ]
    rows = [[name, *(share(column.rates[name], perfect, 1) for column in columns)] for name in models]
    print_table(f"{title}: percent of {perfect.mean():.2f} bit/s/Hz", ["Model", *links], rows)


def without_a_site(wrong: str) -> dict[str, Any]:
    return {
        "`greedy`": irstorch.Greedy(),
        "`beam_sweep`": irstorch.BeamSweep(),
        "`bayesian_pursuit`": irstorch.BayesianPursuit(),
        "`active`, untrained": irstorch.ActiveSensing(),
        f"`{wrong}`, the wrong site": irstorch.pretrained(wrong),
    }


def munich() -> None:
    site = irstorch.StoredChannels(irstorch.load_channels(irstorch.munich_site_path()), block_direct=True)
    system, links = System(power_dbm=30), list(LINKS.items())
    for slots in (8, 16):
        models = {f"`{name}`": irstorch.pretrained(name) for name in ("site_codebook", "active_munich")}
        own = {name: link | {"slots": slots} for name, link in links}
        shares(f"Munich, knowing the site, {slots} slots", site, system, models, own)
    own = {"8 slots": {"slots": 8}, "16": {}, "32": {"slots": 32}, "16, powers": LINKS["Powers"]}
    shares("Munich, not knowing it", site, system, without_a_site("active"), own)


def papers_model() -> None:
    models = without_a_site("active_munich") | {"`active`": irstorch.pretrained("active")}
    links: dict[str, dict[str, Any]] = {f"{slots} slots": {"slots": slots} for slots in (8, 16, 32)}
    shares("The paper's model, 40 dBm", irstorch.SyntheticChannels(seed=SEED), System(), models, links)


@torch.inference_mode()
def static_path() -> None:
    """Rician hops, and a static path of ten times one column, whose own SNR is 20 dB."""
    rows = []
    for shape, budgets in (((16, 1), (9, 17)), ((16, 16), (17, 33, 65, 289))):
        system = System((1, 1), (1, 1), shape, 1, 1, 1, power_dbm=0, noise_dbm=-20, irs_bits=1)
        drawn = irstorch.TwoHop().sample(100, system, torch.Generator().manual_seed(SEED))
        hop = drawn.ir * drawn.ti.mT
        hop = hop / hop.abs().mean(-1, keepdim=True) / shape[1]
        channel = irstorch.DenseChannel(10 + 0 * drawn.tr, torch.ones_like(drawn.ti), hop)
        best = irstorch.Converged().rate(channel, system).exp2() - 1
        for slots in budgets:
            cells = []
            for model in (irstorch.Greedy(slots, 1), irstorch.ActiveSensing(min(slots, 65), 1)):
                snr = model.with_pilots(feedback="power").rate(channel, system).exp2() - 1
                lost = 10 * (best / snr).log10()
                cells.append(f"{lost.mean():.2f}, {lost.max():.2f}" if model.slots == slots else "")
            rows.append(["{} x {}".format(*shape), str(slots), *cells])
    title = "Beside a static path: dB below Converged, mean and worst"
    print_table(title, ["Elements", "Readings", "`greedy`", "`active`, untrained"], rows)


@torch.inference_mode()
def published_setting() -> None:
    system = System((1, 1), (1, 1), (8, 8), 1, 1, 1, power_dbm=0, noise_dbm=0)
    source = irstorch.SyntheticChannels(irstorch.TwoHop(), seed=SEED, system=system)
    channel = source.draw("test", torch.arange(20_000))[0]
    perfect = (channel.ti.flatten(1) * channel.ir.flatten(1)).abs().sum(1).square().numpy()
    models = {
        "`beam_sweep`": irstorch.BeamSweep(symbols=1),
        "`bayesian_pursuit`": irstorch.BayesianPursuit(symbols=1),
        "`active_two_hop`, untrained": untrained_like(irstorch.pretrained("active_two_hop")),
        "`active_two_hop`": irstorch.pretrained("active_two_hop"),
    }

    def decibels(rates: np.ndarray) -> str:
        gain = 2**rates - 1
        ratio = gain.mean() / perfect.mean()
        half = mean_and_ci95(gain - ratio * perfect)[1] / gain.mean()
        return f"{10 * math.log10(ratio):.2f} ± {10 * math.log10(1 + half):.2f}"

    points = sweep(models, source, system, "pilots.slots", (3, 5, 9), channel.samples).points
    rows = [[name, *(decibels(point.rates[name]) for point in points)] for name in models]
    title = f"Two hops: mean gain in dB against perfect CSI, {10 * math.log10(perfect.mean()):.2f} dB"
    print_table(title, ["Model", "3 slots", "5", "9"], rows)


if __name__ == "__main__":
    for table in (munich, papers_model, static_path, published_setting):
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            table()
