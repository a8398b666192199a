"""How near the searches come to independent optima on coupled channels: ``make study``."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

import irstorch as it
from irstorch.benchmark.timing import print_table
from irstorch.numerics.linalg import water_fill

from .measure import SEED

_SAMPLES, _STARTS, _STEPS = 64, 8, 400
_MIMO = it.System((4, 1), (2, 1), (6, 4), 4, 2, 2, power_dbm=-15, noise_dbm=0)
_SISO = it.System((1, 1), (1, 1), (4, 3), 1, 1, 1, power_dbm=-15, noise_dbm=0, irs_bits=1)


def cases(system: it.System) -> Iterator[tuple[str, it.CoupledChannel]]:
    """Yield links of unit power with each kind of channel between elements."""
    generator, count = torch.Generator().manual_seed(SEED), system.irs_elements
    tr, ti, ir = it.Rician(0).sample(_SAMPLES, system, generator)
    places = torch.cartesian_prod(*map(torch.arange, system.irs)).float()
    neighbours = (torch.cdist(places, places, p=1) == 1) * complex(0.15, 0.2)
    yield "Neighbours at -12 dB", it.CoupledChannel(tr, ti, ir, neighbours.expand(_SAMPLES, -1, -1)[:, None])
    later = torch.arange(count) >= count // 2
    between = 0.3 * torch.randn(_SAMPLES, 1, count, count, dtype=tr.dtype, generator=generator)
    between = between * (later[:, None] & ~later)
    yield "Two in series", it.CoupledChannel(0 * tr, ti * ~later[:, None], ir * later, between)
    for pitch in (0.5, 0.25, 0.125):
        own = replace(system, irs_spacing=(pitch, pitch))
        links = it.SalehValenzuela().sample(_SAMPLES, generator).dense(own)
        unit = it.DenseChannel(*(x / x.abs().square().mean((1, 2, 3), keepdim=True).sqrt() for x in links))
        yield f"Lossless dipoles, pitch {pitch}", it.DipoleCoupling()(unit, own)


def capacity(channel: it.CoupledChannel, irs: Tensor, system: it.System) -> Tensor:
    """Return the water-filled rate under ``[..., B, M]`` loads, from the formula itself."""
    tr, ti, ir, ii = (link[:, 0] for link in channel)
    leaving = torch.linalg.solve(torch.eye(irs.shape[-1]) - irs[..., None] * ii, irs[..., None] * ti)
    gains = torch.linalg.svdvals(tr + ir @ leaving).square() * 10 ** (system.power_dbm / 10)
    return (gains * water_fill(gains.detach())).log1p().sum(-1) / math.log(2)


def reference(channel: it.CoupledChannel, system: it.System) -> Tensor:
    """Return the best rates of an exhaustive search on one bit, and otherwise of Adam from random starts."""
    if system.irs_bits:
        patterns = torch.tensor(
            list(itertools.product([1, -1], repeat=system.irs_elements)), dtype=torch.cfloat
        )
        return torch.cat([capacity(channel, some[:, None], system) for some in patterns.split(256)]).amax(0)
    phases = (2 * math.pi * torch.rand(_STARTS, _SAMPLES, system.irs_elements)).requires_grad_()
    optimizer = torch.optim.Adam([phases], 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for _ in range(_STEPS):
        rates = capacity(channel, (1j * phases).exp(), system)
        optimizer.zero_grad()
        (-rates.sum()).backward()
        optimizer.step()
        schedule.step()
    return rates.detach().amax(0)


def rows(system: it.System) -> Iterator[list[str]]:
    for name, channel in cases(system):
        best = reference(channel, system)
        with torch.no_grad():
            models = it.Subspace(), it.pretrained("general"), it.Converged()
            rates = [it.spectral_efficiency(model(channel, system), channel, system) for model in models]
        yield [name, *(f"{100 * x.mean() / best.mean():.1f} ({100 * (x / best).min():.0f})" for x in rates)]


if __name__ == "__main__":
    torch.manual_seed(SEED)
    header = ["Channel between elements", "`subspace`", "`general`", "`converged`"]
    print_table(
        "Percent of multistart Adam (worst channel): 24 elements, 4 x 2 antennas", header, rows(_MIMO)
    )
    print_table("Percent of exhaustive search (worst channel): 12 one-bit elements", header, rows(_SISO))
