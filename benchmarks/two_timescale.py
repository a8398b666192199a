"""Two timescales in the setting of Guo, Liang and Xiao: ``python -m benchmarks.two_timescale``."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import irstorch
from irstorch import DenseChannel, Streams, System, Tracks
from irstorch.benchmark.timing import print_table
from irstorch.evaluation.statistics import mean_and_ci95

from .measure import SEED, share

SYSTEM = System((4, 1), (1, 1), (40, 1), 4, 1, 1, power_dbm=-5, noise_dbm=0)
PAST, LATER = 100, 100


@dataclass(frozen=True)
class StatisticalSite(irstorch.ChannelModel):
    """Two lines of 20 elements, each with a Rician link to the TX and five paths to a user."""

    def draw(self, streams: Streams, system: System, dtype: torch.dtype) -> DenseChannel:
        def line(elements: int, label: str, *shape: int) -> Tensor:
            angles = 2 * math.pi * streams.uniform(label, *shape)
            return irstorch.array_response((elements, 1), angles, torch.full_like(angles, math.pi / 2))

        sight = line(20, "into", 2)[..., None] * line(4, "tx", 2).conj()[:, :, None]
        ti = 1.008 * (10**0.5 * sight + streams.complex_normal("ti", 2, 20, 4)) / 11**0.5
        powers = -streams.uniform("powers", 2, 5).log()
        gains = (2 * powers / powers.sum(2, keepdim=True)).sqrt() * streams.complex_normal("gains", 2, 5)
        ir = (gains[..., None] * line(20, "out", 2, 5)).sum(2)
        return DenseChannel(ir.new_zeros(len(ir), 1, 4), ti.flatten(1, 2), ir.flatten(1)[:, None])


def later_nats(irs: Tensor, later: Tracks) -> Tensor:
    """Each track's mean rate under this surface."""
    design = irstorch.TwoTimescale().design_under(irs, later, SYSTEM)
    return irstorch.spectral_efficiency(design, later, SYSTEM).mean(1) * math.log(2)


def sample_average_surface(past: Tracks, starts: int = 8, steps: int = 300) -> Tensor:
    """The best of several runs of ``torch.optim.Adam`` from random phases, in code of its own.

    Each frame's sum rate is that of MMSE receivers in the dual uplink, whose powers are optimised too.
    """
    links: Any = getattr(past.channel, "links", past.channel)
    ti, ir = (x.reshape(past.samples, past.frames, past.users or 1, *x.shape[-2:]) for x in links[1:])
    cascade = ir.mT * ti * 10 ** ((SYSTEM.power_dbm - SYSTEM.noise_dbm) / 20)
    phases = 2 * math.pi * torch.rand(past.samples, starts, 40, generator=torch.Generator().manual_seed(0))
    logits = torch.zeros(past.samples, starts, *cascade.shape[1:3])

    def nats() -> Tensor:
        rows = (
            torch.einsum("bsm,btumn->bstun", (1j * phases).exp(), cascade)
            * logits.softmax(3).sqrt()[..., None]
        )
        errors = torch.linalg.inv(rows @ rows.mH + torch.eye(rows.shape[3])).diagonal(dim1=3, dim2=4).real
        return -errors.log().sum(3).mean(2)

    optimizer = torch.optim.Adam([phases.requires_grad_(), logits.requires_grad_()], 0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (-nats().sum()).backward()
        optimizer.step()
        schedule.step()
    return (1j * phases.detach()[torch.arange(past.samples), nats().argmax(1)]).exp()


def main() -> None:
    rows = []
    for users, count in ((None, 300), (3, 40)):
        source = irstorch.SyntheticChannels(
            StatisticalSite(), system=SYSTEM, users=users, frames=PAST + LATER, seed=SEED
        )
        tracks = source.draw("test", torch.arange(count))[0]
        past, later, model = tracks.window(0, PAST), tracks.window(PAST), irstorch.TwoTimescale()
        few = later.window(0, 10)
        nats = {
            "Random": irstorch.RandomIRS(0).rate(few, SYSTEM).mean(1) * math.log(2),
            "For the last frame seen": later_nats(irstorch.Converged()(past.frame(-1), SYSTEM).irs, later),
            "`TwoTimescale`": later_nats(model.surface_for(past, SYSTEM), later),
            "Multistart Adam": later_nats(sample_average_surface(past), later),
            "For each frame": irstorch.Converged().rate(few, SYSTEM).mean(1) * math.log(2),
        }
        rows.append(["{:.2f} ± {:.2f}".format(*mean_and_ci95(x.numpy())) for x in nats.values()])
        ours, reference = nats["`TwoTimescale`"].numpy(), nats["Multistart Adam"].numpy()
        print(f"{users or 1} users: {share(ours, reference)}% of Adam; worst {(ours / reference).min():.1%}")
    print_table("Nats on later frames", ["Surface", "One user", "Three users"], zip(nats, *rows, strict=True))


if __name__ == "__main__":
    main()
